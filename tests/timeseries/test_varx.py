import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

from torchprog.timeseries.varx import Moments, fit_varx, information_criteria, lagged, least_squares

A = np.array([[[0.5, 0.2], [-0.1, 0.3]], [[-0.3, 0.0], [0.25, 0.2]]])
B = np.array([[[1.0], [0.0]], [[0.5], [-0.7]]])


def simulate(steps, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(steps, 1)), rng.normal(size=(steps, 2)) @ [[1, 0.5], [0, 1]] + 1
    for t in range(2, steps):
        y[t] += A[0] @ y[t - 1] + A[1] @ y[t - 2] + B[0] @ x[t] + B[1] @ x[t - 1]
    return y, x


def moments(y, x, p, q):
    return Moments.of(lagged(y[None], x[None], p, q))


@pytest.fixture(scope="module")
def pair():
    y, x = simulate(200)
    exog = np.c_[x, np.roll(x, 1)]
    return y, x, least_squares(moments(y, x, 2, 1), 2, 1, 2, 1, np.array([[2, 1]])), VAR(y, exog).fit(2)


def test_fit_equals_statsmodels(pair):
    y, x, ours, peer = pair
    assert_allclose(ours.ar[0], peer.coefs, atol=1e-7)
    assert_allclose(np.c_[ours.intercept[0], *ours.exogenous[0]], peer.coefs_exog, atol=1e-7)
    assert_allclose(ours.noise[0], peer.sigma_u, atol=1e-7)
    assert_allclose(ours.residuals(lagged(y[None], x[None], 2, 1))[0, 2:], peer.resid, atol=1e-7)
    assert ours.radius()[0] == pytest.approx(1 / np.abs(peer.roots).min())


def test_forecast_and_its_covariance_equal_statsmodels(pair):
    y, x, ours, peer = pair
    future = np.r_[x[-1:], np.linspace(0, 2, 9)[:, None]]
    expected = peer.forecast(y[-2:], 9, np.c_[future[1:], future[:-1]])
    assert_allclose(ours.forecast(y[None, -2:], future[None])[0], expected, atol=1e-7)
    assert_allclose(ours.covariance(ours.impulse(9))[0], peer.mse(9), atol=1e-7)
    assert_allclose(ours.impulse(9, slice(1))[0], peer.ma_rep(8)[:, :1], atol=1e-7)


def test_the_input_response_is_the_change_in_the_forecast(pair):
    y, _, ours, _ = pair
    pulse = np.eye(8)[None, :, [1]]
    change = ours.forecast(y[None, -2:], pulse) - ours.forecast(y[None, -2:], 0 * pulse)
    assert_allclose(ours.input_response(ours.impulse(7))[..., 0], change, atol=1e-12)


def test_aic_equals_statsmodels_on_a_common_sample():
    y, x = simulate(200)
    ours = information_criteria(moments(y, x, 4, 1), 2, 1, 4, 1)[0]
    for p in range(1, 5):
        for q, exog in enumerate([x, np.c_[x, np.roll(x, 1)]]):
            assert ours[p, q] == pytest.approx(VAR(y[4 - p :], exog[4 - p :]).fit(p).aic, abs=1e-7)


def test_aic_finds_each_models_own_orders():
    y, x = simulate(2000, seed=2)
    noise = np.random.default_rng(1).normal(size=y.shape)
    model = fit_varx(Moments.of(lagged(np.stack([y, noise]), np.stack([x, x]), 5, 2)), 2, 1, 5, 2)
    assert model.orders.tolist() == [[2, 1], [0, 0]]
    assert_allclose(model.ar[0, :2], A, atol=0.06)


def test_an_explosive_fit_is_passed_over():
    y = (1.05 ** np.arange(100) + np.random.default_rng(0).normal(0, 0.01, 100))[:, None]
    summary = moments(y, y[:, :0], 2, 0)
    assert least_squares(summary, 1, 0, 2, 0, np.array([[1, 0]])).radius() > 1
    assert fit_varx(summary, 1, 0, 2, 0).radius() < 1


def test_pooled_moments_equal_those_of_the_joined_rows():
    rows = np.random.default_rng(0).normal(size=(3, 20, 4)) + np.arange(3)[:, None, None]
    rows[0, :5, 1] = rows[2] = np.nan
    for ours, expected in zip(Moments.of(rows).pooled(), Moments.of(rows.reshape(1, -1, 4)), strict=True):
        assert_allclose(ours, expected)


def test_a_unit_whose_input_never_moved_borrows_its_effect_from_the_fleet():
    x = np.arange(4.0)[:, None, None] * np.ones((4, 50, 1))
    y = 2 * x + np.random.default_rng(0).normal(0, 0.1, x.shape)
    each = Moments.of(lagged(y, x, 0, 0))
    assert_allclose(fit_varx(each, 1, 1, 0, 0).exogenous, 0, atol=1e-6)
    assert_allclose(fit_varx(each.borrowing(each.pooled(), 20), 1, 1, 0, 0).exogenous, 2, atol=0.03)
