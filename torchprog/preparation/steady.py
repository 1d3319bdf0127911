"""From a raw log to steady running: no hours switched off, no start-ups, no glitches, and averages of what is left."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.arrays import Floats, Mask
from torchprog.data.healthlog import Readings
from torchprog.preparation.screening.meters import Meters
from torchprog.reading.chiller_units import RANGES, carnot_share, check_efficiency

KINDS = ("off", "starting", "incomplete", "glitches", "used", "frozen")
OFF, STARTING, INCOMPLETE, GLITCH, USED, FROZEN = range(len(KINDS))

_OFF_SHARE = 0.05
_GLITCH_FACTOR = 2.0
_LEAST_JUMP = 0.1
_FEWEST_FOR_SLOPES = 20
_INTERVALS, _ENOUGH_AVERAGES = (60, 30, 15, 10, 5, 2, 1, 1 / 2, 1 / 6, 1 / 60), 72


@dataclass(frozen=True)
class SteadyState:
    """The rules for one machine, fixed by the log that it was fitted on. No rule looks at later readings.

    Attributes:
        floors: The machine is off unless its response, and a chiller's load too, exceed these.
        startup: Readings this soon after it was off are left out.
        silence: A gap in the log longer than this counts as off.
        interval: The length of the averages, or zero for none.
        slopes: Of the response in each condition, from one reading to the next.
        tolerance: A reading is a glitch if it jumps by more than this beyond what the slopes explain.
        typical: The response at which the tolerance holds. Above it, and where the conditions jump too, it is wider.
        idle: For each condition, the size up to which it shows a standstill. Empty if none does.
        meters: The fields of the `Meters` that find stuck sensors, or None.
        sources: How many further columns follow the conditions, only to be screened.
    """

    floors: list[float]
    startup: float
    silence: float
    interval: float
    slopes: list[float]
    tolerance: float
    typical: float | None = None
    idle: list[float] = field(default_factory=list)
    meters: tuple[Any, ...] | None = None
    sources: int = 0

    @classmethod
    def fit(
        cls, readings: Readings, chiller: bool, startup: float, interval: float, names: Sequence[str] = ()
    ) -> SteadyState:
        """`startup` and `interval` are in the log's unit of time, and `names` are those of the columns."""
        signs = [_without_codes(column[column > 0]) for column in readings.values[:, : 1 + chiller].T]
        floors = [_OFF_SHARE * float(np.quantile(x, 0.99, method="lower")) if len(x) else 0.0 for x in signs]
        if not chiller and _signed(readings.values[:, 0]):
            floors = [-np.inf]
        idle = [] if chiller else [_standstill(column) for column in readings.values[:, 1:].T]
        step = usual_gap(readings.times)
        silence = max(startup, 6 * step) if step < 0.75 * startup else np.inf
        rules = cls(floors, startup, silence, interval if step < 0.75 * interval else 0.0, [], np.inf, None, idle)
        rules = replace(rules, sources=max(readings.values.shape[1] - 4, 0) * chiller)
        if (running := ~rules.off(readings.values)).sum() >= _FEWEST_FOR_SLOPES:
            names = [*names] or [f"column {i + 1}" for i in range(readings.values.shape[1])]
            driven = [] if chiller else list(range(1, len(names)))
            rules = replace(rules, meters=tuple(Meters.fit(*readings.select(running), names, driven)))
        values = rules.bare(readings.values[rules.kinds(readings) == USED])
        if len(values) < _FEWEST_FOR_SLOPES:
            return rules
        changes = np.diff(values, axis=0)
        slopes = np.linalg.lstsq(changes[:, 1:], changes[:, 0])[0].tolist()
        usual = np.quantile(np.abs(_jumps(values[:, 0] - values[:, 1:] @ slopes)), 0.9)
        typical = float(np.median(np.abs(values[:, 0])))
        tolerance = float(max(5 * usual, _LEAST_JUMP * typical))
        return replace(rules, slopes=slopes, tolerance=tolerance, typical=typical)

    @property
    def signed(self) -> bool:
        """Whether the response may be zero or negative while the machine runs."""
        return self.floors[0] < 0

    @property
    def revisable(self) -> int:
        """How many of the last used rows a later one may still set aside."""
        return Meters(*self.meters).revisable if self.meters else 0

    def shortened(self, readings: Readings, minute: float) -> SteadyState:
        """The same with the longest round interval that gives a short log enough averages to show its changes."""
        used, step = readings.select(self.kinds(readings) == USED), usual_gap(readings.times)
        for minutes in _INTERVALS:
            rules = replace(self, interval=minutes * minute if step < 0.75 * minutes * minute else 0.0)
            if not rules.interval or len(rules.averages(used)[1]) >= _ENOUGH_AVERAGES:
                break
        return rules

    def check_units(self, readings: Readings, load_factor: float) -> None:
        """Refuse a chiller's readings if their COP makes no sense while it runs."""
        values = self.bare(readings.values)
        running = values[~self.off(values) & ~np.isnan(values).any(1)]
        if len(running) >= 5:
            power, load, t_cond, t_evap = running.T
            check_efficiency(power, load, t_cond, t_evap, load_factor, by_flow=self.sources > 0)

    def apply(self, readings: Readings) -> tuple[Readings, dict[str, int]]:
        """The steady readings, each average at the time of its last one, and how many rows went for each reason."""
        kinds = self.kinds(readings)
        return self.averages(readings.select(kinds == USED))[0], count_kinds(kinds)

    def kinds(self, readings: Readings) -> NDArray[np.int8]:
        """For each row, its place in `KINDS`."""
        times, values = readings.times, self.bare(readings.values)
        off = self.off(values)
        stopped = off | (np.diff(times, prepend=times[:1]) > self.silence)
        starting = (times - np.maximum.accumulate(np.where(stopped, times, -np.inf)) <= self.startup) & (
            self.startup > 0
        )
        kinds = np.select([off, starting, np.isnan(values).any(1)], [OFF, STARTING, INCOMPLETE], USED).astype(np.int8)
        stuck, impossible = self._judged(readings.values)
        kinds[(kinds == USED) & impossible.any(1)] = GLITCH
        kinds[np.isin(kinds, (USED, GLITCH)) & stuck.any(1)] = FROZEN
        if len(self.floors) > 1:
            rows = np.flatnonzero(kinds == USED)
            kinds[rows[_impossible(values[rows])]] = GLITCH
        if self.slopes:
            rows = np.flatnonzero(kinds == USED)
            kinds[rows[self._jumped(values[rows])]] = GLITCH
        return kinds

    def averages(self, readings: Readings) -> tuple[Readings, Floats]:
        """The averages of steady rows, and the number of rows in each."""
        times, values = readings.times, self.bare(readings.values)
        if not self.interval or not len(times):
            return Readings(times, values), np.ones(len(times))
        starts = np.flatnonzero(np.diff(self.periods(times), prepend=-np.inf))
        sizes = np.diff(starts, append=len(times))
        return Readings(times[starts + sizes - 1], np.add.reduceat(values, starts) / sizes[:, None]), 1.0 * sizes

    def periods(self, times: Floats) -> Floats:
        """Rising numbers, of which the times of one average share one."""
        return np.floor(times / self.interval + 1e-9) if self.interval else times

    def frozen(self, readings: Readings, kinds: NDArray[np.int8]) -> list[tuple[str, float, float, int]]:
        """Each stretch in which a sensor was stuck: its name, the first and last time, and the rows set aside."""
        if not self.meters or not (lost := kinds == FROZEN).any():
            return []
        stretches, stuck = [], self._judged(readings.values)[0] & lost[:, None]
        for column, name in enumerate(Meters(*self.meters).names):
            rows = np.flatnonzero(stuck[:, column])
            ended = (np.diff(readings.values[rows, column]) != 0) | (np.diff((kinds == USED).cumsum()[rows]) > 0)
            for part in np.split(readings.times[rows], np.flatnonzero(ended) + 1) if len(rows) else []:
                stretches.append((name, float(part[0]), float(part[-1]), len(part)))
        return sorted(stretches, key=lambda stretch: stretch[1])

    def _judged(self, values: Floats) -> tuple[Mask, Mask]:
        stuck, impossible = np.zeros((2, *values.shape), bool)
        if self.meters:
            running = ~self.off(values)
            stuck[running], impossible[running] = Meters(*self.meters).judge(values[running])
        return stuck, impossible

    def bare(self, values: Floats) -> Floats:
        """The response and the conditions, without the sources."""
        return values[:, : values.shape[1] - self.sources]

    def off(self, values: Floats) -> Mask:
        """The rows in which the machine stands still."""
        off = (values[:, : len(self.floors)] <= self.floors).any(1)
        return np.asarray(off | (np.abs(values[:, 1 : 1 + len(self.idle)]) <= self.idle).any(1))

    def _jumped(self, values: Floats) -> Mask:
        explained = values[:, 1:] @ self.slopes
        jumps = _jumps(values[:, 0] - explained)
        if not self.typical:
            return np.abs(jumps) > self.tolerance
        # The slopes are those of the fitted season, and hold only roughly in another.
        size = np.maximum(np.abs(values[:, 0] - jumps) / self.typical, 1)
        return np.abs(jumps) > size * (self.tolerance + np.abs(_jumps(explained)) / 2)


def count_kinds(kinds: NDArray[np.int8]) -> dict[str, int]:
    """How many rows there are of each kind. `frozen` is listed only if there are any."""
    counts = dict(zip(KINDS, np.bincount(kinds, minlength=len(KINDS)).tolist(), strict=True))
    return {name: count for name, count in counts.items() if count or name != "frozen"}


def usual_gap(times: Floats) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else np.inf


def _jumps(values: Floats) -> Floats:
    series = pd.Series(values)
    return (series - series.rolling(5, 3).median()).fillna(0).to_numpy()


def _without_codes(positive: Floats) -> Floats:
    """A code such as 65535 may fill more than one row in a hundred, and is still one value among many."""
    distinct = np.unique(positive)
    return positive[positive <= 20 * np.quantile(distinct, 0.98)] if len(distinct) >= 100 else positive


def _signed(response: Floats) -> bool:
    """Whether it is too often too far below zero for that to be a stopped machine's offset, or a code."""
    seen = response[~np.isnan(response)]
    if not len(seen):
        return False
    negative = seen[seen < -_OFF_SHARE / 2 * max(np.quantile(seen, 0.99), 0)]
    return len(negative) > 0.002 * len(seen) and len(np.unique(negative)) > 2


def _standstill(condition: Floats) -> float:
    """The size that parts a speed's or a flow's rows at rest from the others, or -1 if no gap does."""
    sizes = np.abs(condition[~np.isnan(condition)])
    top = float(np.quantile(sizes, 0.99)) if len(sizes) else 0.0
    resting, running = sizes <= 0.02 * top, sizes > 0.1 * top
    # A switch is at zero as often, and has no more than a few values.
    if len(np.unique(sizes[running])) > 10 and (~resting & ~running).sum() < 0.2 * resting.sum():
        return 0.02 * top
    return -1.0


def _impossible(values: Floats) -> np.ndarray:
    power, load, t_cond, t_evap = values.T
    wrong = carnot_share(power, load, t_cond, np.maximum(t_evap, 1)) >= 1
    for temperature, (low, high) in zip((t_cond, t_evap), RANGES.values(), strict=True):
        wrong |= (temperature < low - 10) | (temperature > high + 10)
    log_cop = pd.Series(np.log(load / power))
    return wrong | ((log_cop - log_cop.rolling(5, 3).median()).abs() > np.log(_GLITCH_FACTOR)).to_numpy()
