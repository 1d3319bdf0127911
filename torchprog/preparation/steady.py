"""From a raw log to steady running: no hours switched off, no start-ups, no glitches, and averages of what is left."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.data.healthlog import Readings
from torchprog.errors import DataWarning
from torchprog.reading.chiller_units import RANGES, carnot_share, check_efficiency

_OFF_SHARE = 0.05
_GLITCH_FACTOR = 2.0
_LEAST_JUMP = 0.1
_FEWEST_FOR_SLOPES = 20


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
    """

    floors: list[float]
    startup: float
    silence: float
    interval: float
    slopes: list[float]
    tolerance: float

    @classmethod
    def fit(cls, readings: Readings, chiller: bool, startup: float, interval: float) -> SteadyState:
        """`startup` and `interval` are in the log's unit of time."""
        signs = [column[column > 0] for column in readings.values[:, : 1 + chiller].T]
        floors = [_OFF_SHARE * float(np.quantile(x, 0.99, method="lower")) if len(x) else 0.0 for x in signs]
        step = float(np.median(np.diff(readings.times))) if len(readings.times) > 1 else np.inf
        silence = max(startup, 6 * step) if step < 0.75 * startup else np.inf
        rules = cls(floors, startup, silence, interval if step < 0.75 * interval else 0.0, [], np.inf)
        values = rules._steady(readings)[0].values
        if len(values) < _FEWEST_FOR_SLOPES:
            return rules
        changes = np.diff(values, axis=0)
        slopes = np.linalg.lstsq(changes[:, 1:], changes[:, 0])[0].tolist()
        usual = np.quantile(np.abs(_jumps(values, slopes)), 0.9)
        return replace(rules, slopes=slopes, tolerance=float(max(5 * usual, _LEAST_JUMP * np.median(values[:, 0]))))

    def check_units(self, readings: Readings, load_factor: float) -> None:
        """Refuse a chiller's readings if their COP makes no sense while it runs."""
        running = readings.values[~self._off(readings.values) & ~np.isnan(readings.values).any(1)]
        if len(running) >= 5:
            power, load, t_cond, t_evap = running.T
            check_efficiency(power, load, t_cond, t_evap, load_factor)

    def apply(self, readings: Readings) -> tuple[Readings, dict[str, int]]:
        """The steady readings, each average at the time of its last one, and how many rows went for each reason."""
        kept, rows = self._steady(readings)
        return self._averages(kept), rows

    def _steady(self, readings: Readings) -> tuple[Readings, dict[str, int]]:
        times, values = readings
        off = self._off(values)
        stopped = off | (np.diff(times, prepend=times[:1]) > self.silence)
        starting = ~off & (times - np.maximum.accumulate(np.where(stopped, times, -np.inf)) <= self.startup)
        starting &= self.startup > 0
        incomplete = ~off & ~starting & np.isnan(values).any(1)
        kept = readings.select(~(off | starting | incomplete))
        glitches = _impossible(kept.values) if len(self.floors) > 1 else np.zeros(len(kept.times), bool)
        if self.slopes:
            glitches[~glitches] = np.abs(_jumps(kept.values[~glitches], self.slopes)) > self.tolerance
        reasons = {"off": off, "starting": starting, "incomplete": incomplete, "glitches": glitches, "used": ~glitches}
        return kept.select(~glitches), {name: int(rows.sum()) for name, rows in reasons.items()}

    def _off(self, values: Floats) -> np.ndarray:
        return np.asarray((values[:, : len(self.floors)] <= self.floors).any(1))

    def _averages(self, readings: Readings) -> Readings:
        times, values = readings
        if not self.interval or not len(times):
            return readings
        starts = np.flatnonzero(np.diff(np.floor(times / self.interval + 1e-9), prepend=-np.inf))
        ends = np.r_[starts[1:], len(times)]
        return Readings(times[ends - 1], np.add.reduceat(values, starts) / (ends - starts)[:, None])


def warn_of_glitches(count: int, whose: str) -> None:
    if count > 0:
        message = (
            f"Left out {count} readings{whose} that are impossible, or far from the readings just before them. "
            "A jump that lasts counts after a few readings."
        )
        warnings.warn(message, DataWarning, stacklevel=3)


def _jumps(values: Floats, slopes: list[float]) -> Floats:
    rest = pd.Series(values[:, 0] - values[:, 1:] @ slopes)
    return (rest - rest.rolling(5, 3).median()).fillna(0).to_numpy()


def _impossible(values: Floats) -> np.ndarray:
    power, load, t_cond, t_evap = values.T
    wrong = carnot_share(power, load, t_cond, np.maximum(t_evap, 1)) >= 1
    for temperature, (low, high) in zip((t_cond, t_evap), RANGES.values(), strict=True):
        wrong |= (temperature < low - 10) | (temperature > high + 10)
    log_cop = pd.Series(np.log(load / power))
    return wrong | ((log_cop - log_cop.rolling(5, 3).median()).abs() > np.log(_GLITCH_FACTOR)).to_numpy()
