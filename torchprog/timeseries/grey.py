"""The grey model GM(1,1), with Fourier and ARMA corrections of its residuals (Zhu 2021, equations 13 to 19)."""

from typing import NamedTuple

import numpy as np
from scipy import signal, special

from torchprog.errors import DataError
from torchprog.timeseries.preparation import Floats

LEAST_STEPS = 4
_THETAS = np.linspace(-0.9, 0.9, 19)
_MOST_PHI = 0.995
_TREND_Z = 3.0
_FALSE_HARMONIC = 0.005  # The chance, for a series with no cycle, that one is kept.


class ARMA(NamedTuple):
    """r[t] = phi r[t-1] + e[t] + theta e[t-1], each field of shape (series,).

    statsmodels' ARIMA takes tens of milliseconds a series, and a calibration fits thousands.
    """

    phi: Floats
    theta: Floats
    variance: Floats

    @classmethod
    def fit(cls, series: Floats) -> "ARMA":
        """The best by BIC of white noise, AR(1) and ARMA(1,1), by conditional least squares on (series, steps)."""
        steps = series.shape[1]
        filtered = np.stack([signal.lfilter([1], [1, theta], series) for theta in _THETAS])
        now, before = filtered[..., 1:], filtered[..., :-1]
        phi = ((now * before).sum(-1) / (before**2).sum(-1).clip(1e-300)).clip(-_MOST_PHI, _MOST_PHI)
        variance = np.vstack([(series[:, 1:] ** 2).mean(-1), ((now - phi[..., None] * before) ** 2).mean(-1)])
        terms = np.r_[0, 1 + (np.abs(_THETAS) > 1e-9)]
        best = (steps * np.log(variance.clip(1e-24)) + terms[:, None] * np.log(steps)).argmin(0)
        each = np.arange(len(series))
        return cls(np.where(best > 0, phi[best - 1, each], 0), np.r_[0, _THETAS][best], variance[best, each])

    def innovations(self, series: Floats) -> Floats:
        errors = series.copy()
        errors[:, 1:] -= self.phi[:, None] * series[:, :-1]
        for theta in np.unique(self.theta):
            errors[self.theta == theta] = signal.lfilter([1], [1, theta], errors[self.theta == theta])
        return errors

    def spectrum(self, frequencies: Floats) -> Floats:
        """The expected periodogram at angular frequencies. Shape (series, frequencies)."""
        shift = np.exp(-1j * frequencies)
        gain = np.abs((1 + self.theta[:, None] * shift) / (1 - self.phi[:, None] * shift))
        return self.variance[:, None] * gain**2


class GreyForecast(NamedTuple):
    """Forecasts of series, and what their errors are made of.

    Attributes:
        fitted: One-step values on the steps that were given, shape (series, steps).
        mean: Shape (series, horizon).
        shock: The response to one standard innovation, 0 steps later and on, shape (series, horizon).
        offset: The response to one standard error of the series' level, shape (series, horizon).
    """

    fitted: Floats
    mean: Floats
    shock: Floats
    offset: Floats

    @property
    def variance(self) -> Floats:
        return (self.shock**2).cumsum(-1) + self.offset**2


def grey_parameters(series: Floats) -> tuple[Floats, Floats]:
    """The least-squares a and b of s[k] + a z[k] = b, for positive series of shape (series, steps)."""
    if not (series > 0).all():
        raise DataError("The grey model needs positive values with no gaps. Add a constant to the series.")
    later = series[:, 1:]
    z = series.cumsum(1)[:, 1:] - later / 2
    centred = z - z.mean(1, keepdims=True)
    a = -(centred * later).sum(1) / (centred**2).sum(1)
    return a, later.mean(1) + a * z.mean(1)


def grey_curve(a: Floats, b: Floats, first: Floats, steps: int) -> Floats:
    """The model's values after the first, shape (series, steps). `exprel` takes the limit as a goes to 0."""
    growth = np.exp((-a[:, None] * np.arange(steps)).clip(max=50))
    return ((b - a * first) * special.exprel(-a))[:, None] * growth


def grey_forecast(series: Floats, horizon: int, *, tested: bool = True) -> GreyForecast:
    """Forecast positive series of one length.

    Args:
        series: Shape (series, steps), with at least `LEAST_STEPS` steps.
        horizon: The number of steps to forecast.
        tested: Keep only a trend and harmonics that stand out from the ARMA noise. Otherwise keep all, as the paper
            does: its (steps - 3) / 2 harmonics nearly interpolate the residuals, so the forecast repeats them.
    """
    if series.shape[1] < LEAST_STEPS:
        raise DataError(f"The grey model needs at least {LEAST_STEPS} values, not {series.shape[1]}.")
    later, n = series[:, 1:], series.shape[1] - 1
    a, b = grey_parameters(series)
    trend = grey_curve(a, b, series[:, 0], n + horizon)
    noise = ARMA.fit(later - trend[:, :n])
    if tested:
        level = later.mean(1, keepdims=True)
        # The standard error of a slope in noise of this long-run variance.
        error = np.sqrt(12 * noise.spectrum(np.zeros(1)) / n**3)
        trend = np.where(np.abs(a[:, None] * level) > _TREND_Z * error + 1e-12, trend, level)
        noise = ARMA.fit(later - trend[:, :n])

    # With the frequency 2π / (steps - 1) the regressors are orthogonal, and least squares is a Fourier transform.
    transform = np.fft.rfft(later - trend[:, :n])
    harmonic = np.arange(transform.shape[1])
    kept = harmonic <= (n - 2) // 2
    if tested:
        threshold = np.log(n / 2 / _FALSE_HARMONIC) * noise.spectrum(2 * np.pi * harmonic / n)
        kept = kept & ((np.abs(transform) ** 2 / n > threshold) | (harmonic == 0))
    curve = trend + np.fft.irfft(transform * kept, n)[:, np.arange(n + horizon) % n]

    rest = later - curve[:, :n]
    noise = ARMA.fit(rest)
    errors, decay = noise.innovations(rest), noise.phi[:, None] ** np.arange(horizon)
    response = np.hstack([np.ones((len(series), 1)), (noise.phi + noise.theta)[:, None] * decay[:, :-1]])
    level_variance = np.minimum(noise.spectrum(np.zeros(1)) / n, rest.var(1, keepdims=True))
    return GreyForecast(
        np.hstack([series[:, :1], later - errors]),
        curve[:, n:] + (noise.phi * rest[:, -1] + noise.theta * errors[:, -1])[:, None] * decay,
        np.sqrt(noise.variance)[:, None] * response,
        np.sqrt(level_variance) * (1 - noise.phi[:, None] * decay),
    )
