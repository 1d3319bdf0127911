"""The screen for one machine's long log, whose readings follow the weather: stuck sensors and impossible values."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.preparation.screening.gauge import Gauge, Reason
from torchprog.preparation.screening.screen import Screen
from torchprog.preparation.screening.series import Series

# A screen is learned from at most so many of the first rows.
_MOST_ROWS = 20_000
# A coarse sensor is stuck after so many times its long runs, if there are enough runs to know them.
_LONG_RUNS, _ENOUGH_RUNS = 20, 100
_LOOK_BACK, _ENOUGH_STAYS = 30, 3


class Meters(NamedTuple):
    """What one machine's sensors read when they work. A new season may take them far, so only a little is ruled out.

    Attributes:
        names: Of the sensors.
        gauges: For each, the arguments of its `Gauge`.
        driven: The columns that a controller may hold at the end of their range.
    """

    names: list[str]
    gauges: list[dict[str, Any]]
    driven: list[int]

    @classmethod
    def fit(cls, times: Floats, values: Floats, names: list[str], driven: list[int]) -> Meters:
        """From the rows in which the machine runs."""
        ages, first = times[:_MOST_ROWS] - times[0], values[:_MOST_ROWS]
        gauges = []
        for column, learned in zip(values.T, Screen.fit(ages, first, np.array([0, len(ages)])).gauges, strict=True):
            series = _series(column)
            runs = series.runs(series.values)
            lengths, repeats = runs.length[runs.place == 0], learned.repeats
            if len(lengths) >= _ENOUGH_RUNS:
                # One long freeze in the log must not pass for the sensor's habit.
                repeats = min(repeats, _LONG_RUNS * math.ceil(np.quantile(lengths, 0.99)))
            reach = 5 * float(np.median(np.abs(series.values))) if len(lengths) else 0.0
            bounds = {"least": min(learned.least, learned.low - reach), "most": max(learned.most, learned.high + reach)}
            # A value at which it froze once is common too, and it passes through that value at other times.
            stays = series.values[(runs.place == 0) & (runs.length >= repeats)]
            rests = [value for value in learned.rests if (stays == value).sum() >= _ENOUGH_STAYS]
            fields = {"low": learned.low, "high": learned.high, "rests": rests, "codes": learned.codes}
            gauges.append(fields | bounds | {"repeats": repeats})
        return cls(names, gauges, driven)

    @property
    def revisable(self) -> int:
        """How many of the last rows may yet turn out to be the start of a stuck run."""
        return int(max((each["repeats"] for each in self.gauges if each["repeats"] < math.inf), default=0))

    def judge(self, values: Floats) -> tuple[Mask, Mask]:
        """Which cells of the running rows are stuck, and which are impossible."""
        reasons = np.zeros(values.shape, np.int8)
        for column, fields in enumerate(self.gauges):
            series, gauge = _series(values[:, column]), Gauge(**fields)
            if not len(series.values):
                continue
            found = gauge.judge(series, hindsight=True)[0]
            if column in self.driven:
                found[_saturated(series, gauge, found == Reason.STUCK)] = Reason.KEPT
            reasons[series.rows, column] = found
        return reasons == Reason.STUCK, reasons == Reason.IMPOSSIBLE


def _series(column: Floats) -> Series:
    return Series.of(column, np.zeros(len(column)), np.zeros(len(column), np.int64))


def _saturated(series: Series, gauge: Gauge, stuck: Mask) -> Mask:
    """The stuck runs that lie at or past the end of the known range, and were reached from within it: full speed."""
    runs, found = series.runs(series.values), np.zeros_like(stuck)
    for start in np.flatnonzero(stuck & (runs.place == 0)):
        value, before = series.values[start], series.values[max(start - _LOOK_BACK, 0) : start + 1]
        at_end = value >= max(gauge.high, before.max()) or value <= min(gauge.low, before.min())
        found[start : start + runs.length[start]] = at_end
    return found
