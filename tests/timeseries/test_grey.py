import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

from torchprog.errors import DataError
from torchprog.timeseries.grey import ARMA, grey_curve, grey_forecast, grey_parameters


def dense_grey(series, steps):
    total = series.cumsum()
    a, b = np.linalg.lstsq(np.c_[-(total[1:] + total[:-1]) / 2, np.ones(len(series) - 1)], series[1:])[0]
    return np.diff((series[0] - b / a) * np.exp(-a * np.arange(steps + 1)) + b / a)


def noisy(shape, phi=0.0, theta=0.0, seed=0):
    return lfilter([1, theta], [1, -phi], np.random.default_rng(seed).normal(size=shape))


def test_the_curve_solves_the_whitened_equation():
    series = 20 * 1.03 ** np.arange(15) + noisy((1, 15))
    assert_allclose(grey_curve(*grey_parameters(series), series[:, 0], 30)[0], dense_grey(series[0], 30))


@pytest.mark.parametrize("tested", [True, False])
def test_a_constant_series_is_the_limit_of_no_growth(tested):
    result = grey_forecast(np.full((1, 10), 3.0), 5, tested=tested)
    assert_allclose(result.mean, 3)
    assert_allclose(result.variance, 0, atol=1e-20)


def test_the_full_fourier_series_equals_least_squares_and_repeats_the_residuals():
    series = 20 + noisy((1, 21))
    trend, angles = dense_grey(series[0], 40), np.outer(np.arange(2, 42), np.arange(1, 10)) * 2 * np.pi / 20
    design = np.c_[np.full(40, 0.5), np.cos(angles), np.sin(angles)]
    curve = trend + design @ np.linalg.lstsq(design[:20], series[0, 1:] - trend[:20])[0]
    # One alternating term is left for the ARMA correction, which carries it on.
    rest = series[0, 1:] - curve[:20]
    assert_allclose(grey_forecast(series, 20, tested=False).mean[0], curve[20:] + rest, atol=0.1 * abs(rest[0]))


def test_arma_is_close_to_statsmodels():
    series = noisy((1, 1500), 0.7, 0.4)
    ours, peer = ARMA.fit(series), ARIMA(series[0], order=(1, 0, 1), trend="n").fit()
    assert_allclose(np.ravel(ours), peer.params, atol=0.05)
    same = ARIMA(series[0], order=(1, 0, 1), trend="n").filter(np.ravel(ours))
    assert_allclose(ours.innovations(series)[0, 50:], same.resid[50:], atol=1e-6)


def test_a_real_trend_and_cycle_are_carried_on_and_noise_is_not():
    steps = np.arange(161)
    truth = np.stack([20 * 1.004**steps + 3 * np.sin(2 * np.pi * steps / 12), np.full(161, 20.0)])
    result = grey_forecast(truth[:, :121] + 0.3 * noisy((2, 121)), 40)
    assert_allclose(result.mean, truth[:, 121:], atol=0.7)
    assert np.ptp(result.mean[1]) < 1e-9


@pytest.mark.parametrize(("phi", "theta"), [(0, 0), (0.7, 0.3)])
def test_forecast_intervals_cover(phi, theta):
    series = 30 + noisy((600, 230), phi, theta)
    result = grey_forecast(series[:, :200], 30)
    inside = np.abs(series[:, 200:] - result.mean) < 1.645 * np.sqrt(result.variance)
    assert_allclose(inside.mean(0)[[0, 2, 29]], 0.9, atol=0.04)


@pytest.mark.parametrize(("series", "cause"), [([1, 2, 3], "at least 4"), ([1, 0, 2, 3], "positive")])
def test_unfit_series_are_refused(series, cause):
    with pytest.raises(DataError, match=cause):
        grey_forecast(np.array([series], dtype=float), 3)
