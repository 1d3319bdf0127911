import math

import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from scipy import stats
from sklearn.metrics import accuracy_score, log_loss

from torchprog import Fleet, Prognosis
from torchprog.curves import Curves, Draws
from torchprog.errors import DataError, DataWarning, NotAvailableError, OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.estimators import ordered_pairs, pit_distribution
from torchprog.evaluation.truth import Truth


def lognormal(mu, sigma=0.4, **extra):
    z = np.linspace(-6, 6, 1200 if len(mu) < 1000 else 100)
    grid = np.pad(np.exp(np.asarray(mu)[:, None] + sigma * z), ((0, 0), (1, 0)))
    survival = torch.tensor(np.append(1, stats.norm.sf(z))).expand(len(mu), 1, -1)
    return Prognosis(range(len(mu)), np.zeros(len(mu)), Curves(torch.tensor(grid), survival), **extra)


def point(rul, units=None, age=None, probs=None, **extra):
    curves = Curves(torch.tensor(rul).double()[:, None], None, None if probs is None else torch.tensor(probs))
    return Prognosis(units or range(len(rul)), np.zeros(len(rul)) if age is None else age, curves, **extra)


def sample(units, censoring_scale=80):
    random = np.random.default_rng(0)
    mu = random.normal(4, 0.4, units)
    life, end = random.lognormal(mu, 0.4), random.exponential(censoring_scale, units)
    return mu, life, Truth(np.minimum(life, end), life <= end)


def test_point_errors_and_nasas_score_by_hand():
    prognosis, truth = point([10.0, 60.0, 200.0]), [23, 50, 140]
    assert scores.mae(prognosis, truth) == pytest.approx(83 / 3)
    assert scores.rmse(prognosis, truth) == pytest.approx(math.sqrt((169 + 100 + 3600) / 3))
    assert scores.rmse(prognosis, truth, cap=125) == pytest.approx(math.sqrt(269 / 3))
    assert scores.nasa_score(prognosis, truth, cap=125) == pytest.approx(2 * (math.e - 1))
    assert scores.crps(prognosis, truth) == scores.mae(prognosis, truth)


def test_crps_is_that_of_scoringrules():
    mu, life, _ = sample(50)
    expected = scoringrules.crps_lognormal(life, mu, 0.4)
    np.testing.assert_allclose(scores.unit_crps(lognormal(mu), life), expected, rtol=2e-4)
    members = np.minimum(np.exp(mu[:, None] + 0.4 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)), 60)
    capped = scoringrules.crps_ensemble(np.minimum(life, 60), members, estimator="qd").mean()
    assert scores.crps(lognormal(mu), life, cap=60) == pytest.approx(capped, rel=1e-3)


def test_pit_coverage_and_width_follow_the_distribution():
    mu, life, _ = sample(300)
    law = stats.lognorm(0.4, scale=np.exp(mu))
    lower, upper = law.interval(0.8)
    np.testing.assert_allclose(scores.pit(lognormal(mu), life), law.cdf(life), atol=1e-5)
    assert scores.coverage(lognormal(mu), life, 0.8) == pytest.approx(((lower < life) & (life < upper)).mean())
    assert scores.width(lognormal(mu), 0.8) == pytest.approx((upper - lower).mean(), rel=1e-4)


def test_brier_scores_are_those_of_scikit_survival(sksurv):
    mu, _, truth = sample(200)
    prognosis, outcome, horizons = (
        lognormal(mu),
        sksurv.util.Surv.from_arrays(truth.failed, truth.rul),
        np.linspace(10, 90, 9),
    )
    survival = prognosis.survival(horizons).numpy()
    expected = sksurv.metrics.brier_score(outcome, outcome, survival, horizons)[1]
    np.testing.assert_allclose(scores.brier(prognosis, truth, horizons), expected, rtol=1e-9)
    integral = sksurv.metrics.integrated_brier_score(outcome, outcome, survival, horizons)
    assert scores.integrated_brier(prognosis, truth, horizons) == pytest.approx(integral)


@given(st.integers(0, 10_000))
def test_concordance_is_that_of_scikit_survival_with_ties(sksurv, seed):
    random = np.random.default_rng(seed)
    predicted, rul, failed = random.integers(0, 9, 40) * 1.0, random.integers(1, 8, 40), random.random(40) < 0.6
    expected = sksurv.metrics.concordance_index_censored(failed, rul, -predicted)[0]
    assert scores.concordance(point(predicted), Truth(rul, failed)) == pytest.approx(expected)


@given(st.integers(0, 10_000))
def test_counts_are_the_same_as_repeating_the_rows(seed):
    random = np.random.default_rng(seed)
    values, rul, failed = random.random(30).round(1), random.integers(1, 8, 30), random.random(30) < 0.6
    counts, points = random.integers(0, 4, 30), np.linspace(0.03, 0.97, 7)
    rows, weights = np.repeat(np.arange(30), counts), counts[None] * 1.0
    once = np.ones((1, len(rows)))
    repeated = ordered_pairs(values[rows], rul[rows], failed[rows], once)
    np.testing.assert_allclose(ordered_pairs(values, rul, failed, weights), repeated)
    repeated = pit_distribution(values[rows], failed[rows], points, once)
    np.testing.assert_allclose(pit_distribution(values, failed, points, weights), repeated, atol=1e-12)


def test_censoring_weights_reproduce_kaplan_meier_with_ties():
    random = np.random.default_rng(1)
    truth = Truth(random.integers(1, 12, 80), random.random(80) < 0.6)
    curve = KaplanMeierFitter().fit(truth.rul, truth.failed)
    for horizon in (3.0, 7.0, 9.5):
        assert (truth.weights() * (truth.rul <= horizon)).mean() == pytest.approx(1 - curve.predict(horizon))
        assert truth.weights(horizon).mean() == pytest.approx(1)
        assert truth.status_weights(np.array([horizon])).mean() == pytest.approx(1)


def test_censored_scores_estimate_the_uncensored_ones():
    mu, life, truth = sample(4000)
    prognosis = lognormal(mu)
    assert truth.failed.mean() < 0.55
    for each in (scores.rmse, scores.mae, scores.crps):
        assert each(prognosis, truth, 90) == pytest.approx(each(prognosis, life, 90), rel=0.04)
    narrow = lognormal(mu, sigma=0.25)
    assert scores.coverage(narrow, truth) == pytest.approx(scores.coverage(narrow, life), abs=0.03)


def test_a_short_follow_up_does_not_make_a_calibrated_model_look_overconfident():
    life = np.random.default_rng(0).lognormal(4, 0.4, 2000)
    prognosis, truth = lognormal(np.full(2000, 4.0)), Truth(life.clip(max=55), life < 55)
    found = scores.score(prognosis, truth)
    assert found["coverage"] == pytest.approx(0.9, abs=0.02)
    assert found["follow_up"] == 55
    assert found["rmse"] == pytest.approx(scores.rmse(prognosis, life, cap=55))
    with pytest.warns(DataWarning, match="favours short predictions"):
        scores.rmse(prognosis, truth)


def test_alpha_lambda_and_the_prognostic_horizon_by_hand():
    # Unit a lives 100, and its errors are 5, 30, 7 and 1. Unit b lives 50 and ends on a miss. Unit c is censored.
    units, age = list("aaaabbc"), np.array([20.0, 40, 60, 80, 10, 40, 10])
    truth = Truth([80, 60, 40, 20, 40, 10, 5], [1, 1, 1, 1, 1, 1, 0])
    prognosis = point([85.0, 90, 47, 21, 40, 20, 5], units, age)
    assert scores.alpha_lambda(prognosis, truth, alpha=0.2) == pytest.approx(4 / 6)
    assert scores.alpha_lambda(prognosis, truth, alpha=0.2, at=0.25) == 0.5
    assert scores.prognostic_horizon(prognosis, truth, alpha=0.1) == (40 + 0) / 2


def test_mode_scores_are_those_of_scikit_learn_on_the_labelled_units():
    random = np.random.default_rng(0)
    probs, labels = random.dirichlet([1, 1, 1], 30), random.choice(list("xyz"), 30).tolist()
    prognosis, truth = point([1.0] * 30, probs=probs, modes="xyz"), Truth([1] * 30, mode=[None, math.nan, *labels[2:]])
    chosen = np.array(list("xyz"))[probs.argmax(1)]
    assert scores.mode_log_loss(prognosis, truth) == pytest.approx(log_loss(labels[2:], probs[2:]))
    assert scores.mode_accuracy(prognosis, truth) == pytest.approx(accuracy_score(labels[2:], chosen[2:]))
    true = [row["xyz".index(label)] for row, label in zip(probs[2:], labels[2:], strict=True)]
    assert scores.mode_error(prognosis, truth) == pytest.approx(1 - np.mean(true))


def test_band_coverage_averages_within_each_unit_first():
    def draws(part, horizons):
        survival = torch.tensor([0.0, 0.6]).double()[:, None].expand(len(horizons), 1, 2, horizons.shape[1])
        return Draws(survival, torch.full_like(survival[..., 0], 0.5))

    true = [[0.5, 0.7, 0.9, 0.9], [0.3, 0.005, 0.0, 0.0]]
    assert scores.band_coverage(lognormal([0.0, 0.0], draws=draws), true, [5, 6, 7, 8]) == (1 / 4 + 1) / 2


def test_score_leaves_out_what_a_point_predictor_cannot_give():
    assert set(scores.score(point([1.0, 2.0]), [1, 3])) == {"rmse", "mae", "nasa_score", "crps", "concordance"}
    with pytest.raises(NotAvailableError):
        scores.coverage(point([1.0, 2.0]), [1, 3])


def test_the_truth_is_matched_by_id():
    events = pd.DataFrame({"unit": ["a", "b"], "time": [30, 50], "failed": [0, 1], "mode": [None, "wear"]})
    fleet = Fleet.from_frames(pd.DataFrame({"unit": ["a", "b"], "time": 1, "x": [1, 2]}), events)
    truth = Truth.from_fleet(fleet, point([1.0, 1.0], ["b", "a"], [10, 20]))
    assert (truth.rul.tolist(), truth.failed.tolist(), truth.mode) == ([40, 10], [True, False], ["wear", None])
    with pytest.raises(DataError, match="'c'"):
        Truth.from_fleet(fleet, point([1.0], ["c"]))
    with pytest.raises(DataError, match="'a' ends before"):
        Truth.from_fleet(fleet, point([1.0], ["a"], [31]))


@pytest.mark.parametrize(
    ("action", "error"),
    [
        (lambda p: scores.rmse(p, [1]), DataError),
        (lambda p: scores.rmse(p, [1, -1]), DataError),
        (lambda p: scores.rmse(p, [1, math.nan]), DataError),
        (lambda p: scores.rmse(p, Truth([1, 2], [0, 0])), DataError),
        (lambda p: Truth([1, 2], [1, 2]), DataError),
        (lambda p: scores.coverage(p, [1, 2], level=90), OptionError),
        (lambda p: scores.mode_error(p, Truth([1, 2], mode="xy")), NotAvailableError),
    ],
)
def test_bad_input_is_refused(action, error):
    with pytest.raises(error):
        action(lognormal([0.0, 1.0]))
