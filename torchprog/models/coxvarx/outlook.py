"""The operating conditions to come: forecast by the grey model, or planned by the user."""

from typing import NamedTuple

import numpy as np

from torchprog.timeseries.grey import LEAST_STEPS, GreyForecast, grey_forecast
from torchprog.timeseries.preparation import Floats, moving_average
from torchprog.timeseries.similarity import last_steps

_UNKNOWN_LEVEL = 0.25  # The standard error, in training ranges, of a condition that has hardly been read.


class Outlook(NamedTuple):
    """`GreyForecast` for a panel's conditions. Every field has the shape (units, steps, conditions)."""

    fitted: Floats
    mean: Floats
    shock: Floats
    offset: Floats

    @property
    def deviation(self) -> Floats:
        return np.sqrt((self.shock**2).cumsum(1) + self.offset**2)

    def planned(self, plan: Floats) -> "Outlook":
        """Follow a plan, which is NaN where it leaves things to the forecast. A condition with a plan is certain."""
        free = np.isnan(plan)
        forecast = free[:, -1:]
        return Outlook(self.fitted, np.where(free, self.mean, plan), self.shock * forecast, self.offset * forecast)

    def smoothed(self, past: Floats, window: int) -> "Outlook":
        """Pass the future through the moving average that the past went through."""
        recent = latest(past, window)

        def average(before: Floats, future: Floats) -> Floats:
            return moving_average(np.concatenate([before, future], 1), window)[:, window:]

        rest = np.zeros_like(recent)
        return Outlook(self.fitted, average(recent, self.mean), average(rest, self.shock), average(rest, self.offset))


def forecast_conditions(past: Floats, horizon: int, tested: bool) -> Outlook:
    """Forecast a panel of scaled conditions, within the range that the fleet and the unit itself have seen."""
    units, _, conditions = past.shape
    outlook = Outlook(past.copy(), *np.zeros((3, units, horizon, conditions)))
    known = np.isfinite(past).any(-1)
    lengths = known.sum(1)
    for length in np.unique(lengths[lengths > 0]):
        chosen = lengths == length
        cells = known & chosen[:, None]
        series = past[cells].reshape(-1, length, conditions).mT.reshape(-1, length)
        low, high = series.min(1, keepdims=True).clip(max=0), series.max(1, keepdims=True).clip(1)
        if length < LEAST_STEPS:
            ahead = np.ones((len(series), horizon))
            result = GreyForecast(series, series.mean(1, keepdims=True) * ahead, 0 * ahead, _UNKNOWN_LEVEL * ahead)
        else:
            shift = 1 - low
            result = grey_forecast(series + shift, horizon, tested=tested)
            result = result._replace(fitted=result.fitted - shift, mean=(result.mean - shift).clip(low, high))
        fitted, *future = (part.reshape(chosen.sum(), conditions, -1).mT for part in result)
        outlook.fitted[cells] = fitted.reshape(-1, conditions)
        for whole, part in zip(outlook[1:], future, strict=True):
            whole[chosen] = part
    return outlook


def latest(panel: Floats, count: int, now: np.ndarray | None = None) -> Floats:
    """Each unit's last `count` steps, oldest first, NaN where its record is shorter. Shape (units, count, columns)."""
    now = last_steps(panel.sum(-1)) if now is None else now
    steps = (now[:, None] + np.arange(1 - count, 1))[..., None]
    return np.where(steps >= 0, np.take_along_axis(panel, steps.clip(0), 1), np.nan)
