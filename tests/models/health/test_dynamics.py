"""The copula and the coefficients of equation 2, on simulated states."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import skew

import torchprog as tp
from torchprog.errors import OptionError
from torchprog.statespace.copulas import Clayton, Frank, Independence

READINGS, CHANGE = 900, 1e-5
PAPER = {"disturbance": False, "curvature": False}


def lever(x, *, level=1.0, tilt=0.0):
    return level + tilt * x


def precise(copula, seed=0):
    """A log that shows the drifts at nearly every reading, and the true drifts."""
    points = torch.stack(copula.sample(READINGS, torch.Generator().manual_seed(seed)))
    drifts = CHANGE * torch.special.ndtri(points).numpy().cumsum(1)
    (level, tilt), x = drifts.cumsum(1) - drifts / 2, (-1.0) ** np.arange(READINGS)
    y = 1 + level + tilt * x + CHANGE / 3 * np.random.default_rng(seed).normal(size=READINGS)
    frame = pd.DataFrame({"time": range(READINGS), "y": y, "x": x})
    return tp.HealthLog.from_frame(frame, response="y", conditions=["x"]), drifts


def fitted(copula):
    return tp.HealthModel(physics=lever, bounds=False, baseline=(0, 20), **PAPER).fit(precise(copula)[0])


def lower_tail_less_upper(copula):
    low, high = copula.cdf(*torch.tensor([[0.1, 0.9]] * 2, dtype=torch.float64)).unbind(-1)
    return float((low - (high - 0.8)).mean().detach() / 0.1)


@pytest.fixture(scope="module")
def clayton():
    return fitted(Clayton(2.0))


@pytest.mark.parametrize("truth", [Clayton(2.0), Frank(5.74), Independence()], ids=["clayton", "frank", "independent"])
def test_the_spline_finds_the_strength_and_the_tails(truth, clayton):
    found = (clayton if isinstance(truth, Clayton) else fitted(truth)).predict().copulas()
    assert float(found.kendall_tau().mean()) == pytest.approx(float(truth.kendall_tau().detach()), abs=0.1)
    assert lower_tail_less_upper(found) == pytest.approx(lower_tail_less_upper(truth), abs=0.2)


def with_covariance_alone(model):
    plain = copy.copy(model)
    plain._machines = {"": replace(model._machines[""], linked=False)}
    return plain


def test_the_copula_skews_the_forecast_where_its_covariance_alone_does_not(clayton):
    paths = (each.predict().forecast(horizon=200)._paths for each in (clayton, with_covariance_alone(clayton)))
    linked, plain = (skew(np.diff(each, 2), axis=None) for each in paths)
    assert linked < -0.1 and abs(plain) < 0.03


def test_the_weights_bring_hindsight_nearer_the_true_drifts_and_leave_what_was_known_alone(clayton):
    errors = np.zeros(2)
    for seed in range(1, 5):
        log, drifts = precise(Clayton(2.0), seed)
        both = [each.predict(log) for each in (clayton, with_covariance_alone(clayton))]
        found = np.array([each.states()[["level_drift", "tilt_drift"]].T for each in both])
        errors += np.square(np.diff(found - drifts)).sum((1, 2))
    assert errors[0] < 0.995 * errors[1]
    pd.testing.assert_frame_equal(*(each.to_frame(as_known=True) for each in both))


def reverting(coefficients, days=150):
    """A level that obeys equation 2, by small Euler steps, read every six hours."""
    rng, fine = np.random.default_rng(1), 0.01
    poles = 1 + fine * np.roots([1, *coefficients[::-1]])
    level = lfilter([1], np.poly(poles).real, rng.normal(size=round(days / fine)))[::25]
    level *= 0.02 / level.std()
    time, load = pd.date_range("2025-01-01", periods=len(level), freq="6h"), rng.uniform(1, 2, len(level))
    frame = pd.DataFrame({"time": time, "y": load * (1 + level + 0.002 * rng.normal(size=len(level))), "load": load})
    return tp.HealthLog.from_frame(frame, response="y", conditions=["load"]), level


def scaled(load, *, gain=1.0):
    return gain * load


@pytest.mark.parametrize("mu", [[0.4], [0.25, 0.4]], ids=["first order", "second order"])
def test_the_coefficients_of_a_reverting_state_are_learned(mu, tmp_path):
    log, level = reverting(mu)
    model = tp.HealthModel(physics=scaled, order=len(mu), mu="learn", **PAPER).fit(log)
    health = model.predict()
    draws = health.parameters()
    assert [draws.weight @ draws[f"mu_{j}"] for j in range(len(mu))] == pytest.approx(mu, rel=0.35)
    assert np.abs(health.to_frame().gain - 1 - level).mean() < 0.002
    assert list(health.residuals(1))[:3] == ["noise", "wander_level", "drift_level"]
    model.save(tmp_path / "model.pt")
    (loaded := tp.load(tmp_path / "model.pt")).physics = scaled
    pd.testing.assert_frame_equal(loaded.to_frame(), health.to_frame())


def test_with_given_coefficients_the_forecast_reverts_and_levels_off():
    log, _ = reverting([0.4], days=100)
    widths = []
    for mu in (0.4, None):
        frame = tp.HealthModel(physics=scaled, mu=mu, **PAPER).fit(log).predict().forecast(horizon=40).to_frame()
        widths.append((frame.excess_power_hi - frame.excess_power_lo).to_numpy()[[50, 200]])
    assert widths[0] == pytest.approx(2 * 1.96 * 0.02, rel=0.2) and widths[1][1] > 1.8 * widths[1][0]


@pytest.mark.parametrize(
    "options",
    [{"mu": -1}, {"mu": [1, 2]}, {"mu": "fit"}, {"mu": 1, "inference": "gibbs"}, {"mu": [9, 1, 1], "order": 3}],
    ids=str,
)
def test_coefficients_that_make_no_sense_are_refused(options):
    with pytest.raises(OptionError, match="mu"):
        tp.HealthModel(**options)
