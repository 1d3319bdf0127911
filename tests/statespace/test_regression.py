"""The regression with moving states, and the tracker, against one dense Gaussian calculation."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from torchprog.statespace.regression import Hindsight, Jump, Moves, Rows, whiten
from torchprog.statespace.smoother import sample_paths
from torchprog.statespace.surface import Surface
from torchprog.statespace.tracker import Tracker, Watch

STEPS, FEATURES, STEP_AT = 60, 4, 30
TIMES, BASELINE = np.arange(STEPS) / STEPS, np.arange(STEPS) < 8
WATCH = Watch(np.array([1.0, 0, 0]), np.array([0, 0, 1.0]), rate=1, lasting=6 / STEPS, readings=6)
TRANSITION = np.array([[1, 1 / STEPS, 0], [0, 1, 0], [0, 0, 0.5]])
MOVES = Moves(
    np.diag([0.04, 0.01, 1e-5])[None],
    TRANSITION[None, None],
    np.diag([1e-7, 1e-6, 1e-5])[None, None],
    np.zeros(STEPS, int),
    np.array([2.5e-5]),
)


def readings(step=0.0):
    rng = np.random.default_rng(0)
    features = 0.1 * rng.normal(size=(STEPS, FEATURES))
    y = features @ rng.normal(size=FEATURES) + 0.005 * rng.normal(size=STEPS) + step * (np.arange(STEPS) >= STEP_AT)
    return Rows(y, features, np.tile([1.0, 0, 1], (STEPS, 1)), rng.uniform(1, 2, STEPS))


def dense(rows, jumps=(), seen=STEPS):
    """The log-likelihood, and the mean and variance of the level less its mean in the baseline."""
    noises = [MOVES.state_noise[0, 0].copy() for _ in range(STEPS)]
    noises[0] += TRANSITION @ MOVES.first[0] @ TRANSITION.T
    for step, state, variance in jumps:
        noises[step][state, state] += variance
    carry = np.block(
        [[np.linalg.matrix_power(TRANSITION, max(t - s, 0)) * (s <= t) for s in range(STEPS)] for t in range(STEPS)]
    )
    states = carry @ torch.block_diag(*map(torch.tensor, noises)).numpy() @ carry.T
    design, level = (np.kron(np.eye(STEPS), x) for x in (rows.design[0], WATCH.slope))
    cov = design @ states @ design.T + rows.features @ rows.features.T + np.diag(rows.spread * MOVES.noise)
    contrast = level - level[BASELINE].mean(0)
    cov, cross, y = cov[:seen, :seen], (contrast @ states @ design.T)[:, :seen], rows.y[:seen]
    variance = np.diag(contrast @ states @ contrast.T - cross @ np.linalg.solve(cov, cross.T))
    return multivariate_normal(cov=cov).logpdf(y), cross @ np.linalg.solve(cov, y), variance


def tracked(rows):
    return Tracker.start(MOVES.first[0], FEATURES, WATCH).after(MOVES, rows, TIMES, BASELINE, WATCH)


@pytest.mark.parametrize("jumps", [[], [Jump(STEP_AT, 0, 0.02), Jump(10, 1, 0.1)]])
def test_the_likelihood_and_hindsight_are_the_dense_ones(jumps):
    rows = readings(0.05)
    likelihood, mean, variance = dense(rows, jumps)
    assert whiten(MOVES, rows, jumps).marginal()[0][0] == pytest.approx(likelihood, rel=1e-8)
    found = Hindsight(MOVES, rows, jumps).contrast(torch.tensor(WATCH.slope), torch.tensor(BASELINE / 8))
    np.testing.assert_allclose(found, [mean, variance], rtol=1e-5, atol=1e-10)


def test_drawn_paths_have_the_moments_of_hindsight():
    hindsight, generator = Hindsight(MOVES, readings(), []), torch.Generator().manual_seed(0)
    paths = sample_paths(hindsight.drawn(1000, generator)[0], 1, generator)[0]
    np.testing.assert_allclose(paths.var(0), hindsight.cov.diagonal(dim1=-2, dim2=-1), rtol=0.2)


def test_the_tracker_knows_what_the_readings_so_far_tell():
    tracker, known = tracked(rows := readings())
    assert not tracker.jumps
    for seen in (10, 35, STEPS):
        np.testing.assert_allclose(known.change[seen - 1], [x[seen - 1] for x in dense(rows, seen=seen)[1:]], rtol=1e-6)


def test_a_step_that_is_found_late_is_as_good_as_one_known_in_advance():
    tracker, known = tracked(rows := readings(0.06))
    assert [jump[:2] for jump in tracker.jumps] == [(STEP_AT, 0)]
    assert tracker.sizes[0][0] == pytest.approx(0.06, abs=2 * tracker.sizes[0][1] ** 0.5)
    shocks = [Jump(t, 2, x) for t, x in enumerate(known.shock)]
    _, mean, variance = dense(rows._replace(spread=known.spread), tracker.jumps + shocks)
    np.testing.assert_allclose(known.change[-1], [mean[-1], variance[-1]], rtol=1e-6)


def test_a_change_that_passes_is_no_step():
    rows = readings()
    rows.y[STEP_AT : STEP_AT + 4] += 0.1
    tracker, known = tracked(rows)
    assert not tracker.jumps and np.abs(known.change[:, 0]).max() < 0.015


def test_readings_in_one_region_leave_the_surface_unsure_of_another():
    seen = np.linspace(-1, 1, 200)[:, None]
    surface = Surface.of(seen, np.zeros(1))
    features, elsewhere = surface.features(seen), surface.features(np.array([[0.0], [0.5], [3.0]]))
    cov = np.linalg.inv(features.T @ features / 1e-6 + np.eye(features.shape[1]))
    at_reference, within, beyond = np.sqrt(np.diag(elsewhere @ cov @ elsewhere.T))
    assert at_reference == 0 and within < 0.001 and beyond > 0.01
