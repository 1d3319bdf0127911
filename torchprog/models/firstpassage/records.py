"""One sensor's readings as wear, from 0 when new to 1 at the limit, in a fixed number of bins a unit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers, Mask
from torchprog.data.fleet import Fleet

BINS = 24
_SPIKE = 6.0  # Standard deviations of the noise.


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
        """A rough and robust standard deviation of a reading, from second differences."""
        bends = np.diff(self.values, 2)[self.owner[2:] == self.owner[:-2]]
        return float(np.quantile(np.abs(bends), 0.75) / 1.15 / np.sqrt(6)) if len(bends) else 0.0

    def without_spikes(self, noise: float) -> "Series":
        """Drop what lies far from the median of its neighbours. A step is its own median, and so is a last reading."""
        index = np.arange(len(self.owner))
        first, last = np.searchsorted(self.owner, self.owner), np.searchsorted(self.owner, self.owner, "right") - 1
        reach = np.minimum(index - first, last - index)
        near = np.sort([self.values[index + np.clip(step, -reach, reach)] for step in range(-2, 3)], 0)
        kept = np.abs(self.values - near[2]) <= _SPIKE * noise
        return Series(self.owner[kept], self.times[kept], self.values[kept])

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


class Records(NamedTuple):
    """What is known of each unit's wear. After the bins of its readings comes one for a failure, where wear is 1.

    Attributes:
        times: Shape (units, bins + 1).
        wear: The same shape.
        readings: How many are in each bin, which may be none. The same shape.
        sound: The greatest age at which the unit is known not to have failed, shape (units,).
        covariates: Shape (units, covariates).
    """

    times: Tensor
    wear: Tensor
    readings: Tensor
    sound: Tensor
    covariates: Tensor

    def to(self, device: torch.device) -> "Records":
        return Records(*(each.to(device) for each in self))


class Gauge(NamedTuple):
    """Turns a standardised sensor into wear.

    Attributes:
        sensor: Its name.
        origin: Its value in a typical new unit.
        span: From there to the limit, negative where wear lowers the sensor.
        noise: Of one reading, roughly, as wear.
        given: Whether the limit is the user's, and not read off the failures.
    """

    sensor: str
    origin: float
    span: float
    noise: float
    given: bool

    def series(self, fleet: Fleet) -> Series:
        series = Series.of(fleet, self.sensor)
        return series._replace(values=(series.values - self.origin) / self.span).without_spikes(self.noise)

    def records(self, fleet: Fleet, reached: Mask | None = None) -> Records:
        """Of a fleet in which the units marked in `reached` failed at this limit."""
        failed = np.zeros(len(fleet)) if reached is None else reached.astype(np.float64)
        ends = failed * (fleet.age + fleet.sound) / 2, failed, failed
        columns = (np.column_stack(each) for each in zip(self.series(fleet).binned(len(fleet)), ends, strict=True))
        return Records(*(torch.tensor(each) for each in (*columns, fleet.sound, fleet.covariate_values)))
