"""From a raw log to steady running: no hours switched off, no start-ups, no glitches, and averages of what is left."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchprog.data.chiller_units import RANGES, carnot_share, check_efficiency
from torchprog.data.fleet import Floats
from torchprog.data.healthlog import Readings
from torchprog.errors import DataWarning

_OFF_SHARE = 0.05
_GLITCH_FACTOR = 2.0


@dataclass(frozen=True)
class SteadyState:
    """The rules for one machine, fixed by the log that it was fitted on. No rule looks at later readings.

    Attributes:
        floors: The machine is off unless its response, and a chiller's load too, exceed these.
        startup: Readings this soon after it was off are left out.
        silence: A gap in the log longer than this counts as off.
        interval: The length of the averages, or zero for none.
    """

    floors: list[float]
    startup: float
    silence: float
    interval: float

    @classmethod
    def fit(cls, readings: Readings, chiller: bool, startup: float, interval: float) -> SteadyState:
        """`startup` and `interval` are in the log's unit of time."""
        signs = [column[column > 0] for column in readings.values[:, : 1 + chiller].T]
        floors = [_OFF_SHARE * float(np.quantile(x, 0.99, method="lower")) if len(x) else 0.0 for x in signs]
        step = float(np.median(np.diff(readings.times))) if len(readings.times) > 1 else np.inf
        silence = max(startup, 6 * step) if step < 0.75 * startup else np.inf
        return cls(floors, startup, silence, interval if step < 0.75 * interval else 0.0)

    def check_units(self, readings: Readings, load_factor: float) -> None:
        """Refuse a chiller's readings if their COP makes no sense while it runs."""
        running = readings.values[~self._off(readings.values) & ~np.isnan(readings.values).any(1)]
        if len(running) >= 5:
            power, load, t_cond, t_evap = running.T
            check_efficiency(power, load, t_cond, t_evap, load_factor)

    def apply(self, readings: Readings, whose: str = "") -> tuple[Readings, dict[str, int]]:
        """The steady readings, each average at the time of its last one, and how many rows went for each reason."""
        times, values = readings
        off = self._off(values)
        stopped = off | (np.diff(times, prepend=times[:1]) > self.silence)
        starting = ~off & (times - np.maximum.accumulate(np.where(stopped, times, -np.inf)) <= self.startup)
        starting &= self.startup > 0
        incomplete = ~off & ~starting & np.isnan(values).any(1)
        kept = readings.select(~(off | starting | incomplete))
        glitches = _glitches(kept.values) if len(self.floors) > 1 else np.zeros(len(kept.times), bool)
        if glitches.any():
            message = (
                f"Left out {glitches.sum()} readings{whose} with an impossible temperature or COP, or a COP that is "
                "half or twice that of the readings just before."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        reasons = {"off": off, "starting": starting, "incomplete": incomplete, "glitches": glitches, "used": ~glitches}
        return self._averages(kept.select(~glitches)), {name: int(rows.sum()) for name, rows in reasons.items()}

    def _off(self, values: Floats) -> np.ndarray:
        return (values[:, : len(self.floors)] <= self.floors).any(1)

    def _averages(self, readings: Readings) -> Readings:
        times, values = readings
        if not self.interval or not len(times):
            return readings
        starts = np.flatnonzero(np.diff(np.floor(times / self.interval + 1e-9), prepend=-np.inf))
        ends = np.r_[starts[1:], len(times)]
        return Readings(times[ends - 1], np.add.reduceat(values, starts) / (ends - starts)[:, None])


def _glitches(values: Floats) -> np.ndarray:
    power, load, t_cond, t_evap = values.T
    wrong = carnot_share(power, load, t_cond, np.maximum(t_evap, 1)) >= 1
    for temperature, (low, high) in zip((t_cond, t_evap), RANGES.values(), strict=True):
        wrong |= (temperature < low - 10) | (temperature > high + 10)
    log_cop = pd.Series(np.log(load / power))
    return wrong | ((log_cop - log_cop.rolling(7, 3).median()).abs() > np.log(_GLITCH_FACTOR)).to_numpy()
