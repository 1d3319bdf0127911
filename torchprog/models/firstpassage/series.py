"""One sensor's readings: their noise, spikes and jumps, and their means in a fixed number of bins a unit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet

BINS = 24
_SPIKE = 6.0  # Standard deviations of the noise.
_JUMP = 4.0  # Those of the difference of two readings.


class Series(NamedTuple):
    """The readings of one sensor that are not empty, sorted by unit and age. Each field has shape (readings,)."""

    owner: Integers
    times: Floats
    values: Floats

    @classmethod
    def of(cls, fleet: Fleet, sensor: str) -> "Series":
        values = fleet.values[:, fleet.sensors.index(sensor)]
        seen = ~np.isnan(values)
        return cls(fleet.owner[seen], fleet.times[seen], values[seen])

    def noise(self) -> float:
        """A rough and robust standard deviation of a reading, from second differences or from its resolution."""
        bends = np.diff(self.values, 2)[self.owner[2:] == self.owner[:-2]]
        if not len(bends):
            return 0.0
        levels = np.unique(self.values)
        step = np.diff(levels).min() if 1 < len(levels) < len(self.values) / 2 else 0
        return float(max(np.quantile(np.abs(bends), 0.75) / 1.15 / np.sqrt(6), step / np.sqrt(12)))

    def without_spikes(self, noise: float) -> "Series":
        """Drop what lies far from the median of its neighbours. A step is its own median, and so is a last reading."""
        index, (first, last) = np.arange(len(self.owner)), self._ends()
        reach = np.minimum(index - first, last - index)
        near = np.sort([self.values[index + np.clip(step, -reach, reach)] for step in range(-2, 3)], 0)
        kept = np.abs(self.values - near[2]) <= _SPIKE * noise
        return Series(self.owner[kept], self.times[kept], self.values[kept])

    def jumps(self, noise: float) -> Floats:
        """What each reading adds to the one before, beyond the local trend, where that is far more than both trend
        and noise. Zero elsewhere.
        """
        index, (first, last) = np.arange(len(self.owner)), self._ends()
        change, wait = (each - each[np.maximum(index - 1, first)] for each in (self.values, self.times))
        slope = change / wait.clip(1e-12)
        # Near an end of the record the window moves inwards, so that no slope counts more than the others.
        low = np.maximum(np.minimum(index - 3, last - 6), first + 1)
        near = low + np.arange(7)[:, None]
        near = np.sort(np.where(near <= last, slope[near.clip(max=last)], np.inf), 0)
        trend = np.where(last > first, near[(last - low).clip(0, 6) // 2, index], 0) * wait
        excess = change - trend
        return excess * (np.abs(excess) > np.maximum(_JUMP * np.sqrt(2) * noise, 3 * np.abs(trend)))

    def running_total(self, terms: Floats) -> Floats:
        """Of a term for each reading, within its unit."""
        return pd.Series(terms).groupby(self.owner).cumsum().to_numpy()

    def per_unit(self, terms: Floats, units: int) -> Floats:
        return np.bincount(self.owner, terms, units).astype(np.float64)

    def waits(self) -> Floats:
        """The time since the unit's reading before, or zero."""
        return self.times - self.times[np.maximum(np.arange(len(self.owner)) - 1, self._ends()[0])]

    def binned(self, units: int) -> tuple[Floats, Floats, Floats]:
        """Mean age, mean value and number of readings, each of shape (units, bins). The latest bins are smallest."""
        lengths = np.bincount(self.owner, minlength=units)
        back = lengths.cumsum()[self.owner] - 1 - np.arange(len(self.owner))
        back = np.minimum(back, (BINS * (back / lengths[self.owner]) ** 0.7 + 1e-9).astype(np.int64))
        cell = self.owner * BINS + BINS - 1 - back.clip(max=BINS - 1)
        count, times, values = (
            np.bincount(cell, each, units * BINS).reshape(units, BINS).astype(np.float64)
            for each in (None, self.times, self.values)
        )
        return times / count.clip(1), values / count.clip(1), count

    def _ends(self) -> tuple[Integers, Integers]:
        """For each reading, the positions of its unit's first and last one."""
        return np.searchsorted(self.owner, self.owner), np.searchsorted(self.owner, self.owner, "right") - 1
