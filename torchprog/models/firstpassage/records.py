"""One sensor's readings as wear, from 0 when new to 1 at the limit, with its jumps set apart."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Mask
from torchprog.data.fleet import Fleet
from torchprog.models.firstpassage.series import Series

_JUMPING = 0.15  # Jumps are modelled as such where they make this share of all wear,
_FEWEST_JUMPS = 3  # and where there are so many.


class Records(NamedTuple):
    """What is known of each unit's wear. After the bins of its readings comes one for a failure, where wear is 1.

    Attributes:
        times: Shape (units, bins + 1).
        wear: Without the jumps. The same shape.
        jumped: The sum of the jumps so far. The same shape.
        readings: How many are in each bin, which may be none. The same shape.
        sound: The greatest age at which the unit is known not to have failed, shape (units,).
        covariates: Shape (units, covariates).
        hidden: The variance of the jumps before the first reading, shape (units,).
        jump_drift: The wear that the unit's jumps add in a unit of time, shape (units,).
        jump_doubt: The standard deviation of its logarithm.
    """

    times: Tensor
    wear: Tensor
    jumped: Tensor
    readings: Tensor
    sound: Tensor
    covariates: Tensor
    hidden: Tensor
    jump_drift: Tensor
    jump_doubt: Tensor

    def to(self, device: torch.device) -> "Records":
        return Records(*(each.to(device) for each in self))


class Gauge(NamedTuple):
    """Turns a standardised sensor into wear. Jumps are a compound Poisson process, with a rate for each unit.

    Attributes:
        sensor: Its name.
        origin: Its value in a typical new unit.
        span: From there to the limit, negative where wear lowers the sensor.
        noise: Of one reading, roughly, as wear.
        given: Whether the limit is the user's, and not read off the failures.
        jump_drift: The wear that jumps add in a unit of time. Zero where wear does not jump.
        jump_size: The variance that they add for each unit of that wear.
        jump_spread: The squared coefficient of variation of a unit's rate of jumps.
    """

    sensor: str
    origin: float
    span: float
    noise: float
    given: bool
    jump_drift: float = 0.0
    jump_size: float = 0.0
    jump_spread: float = 1.0

    def series(self, fleet: Fleet) -> Series:
        series = Series.of(fleet, self.sensor)
        return series._replace(values=(series.values - self.origin) / self.span).without_spikes(self.noise)

    def with_jumps(self, fleet: Fleet, reached: Mask) -> "Gauge":
        """Learn the jumps, by moments, of a fleet in which the units marked in `reached` failed at this limit."""
        series, units = self.series(fleet), len(fleet)
        jumps, times = series.jumps(self.noise), series.per_unit(series.waits(), units)
        worn = np.diff(series.values)[np.diff(series.owner) == 0].sum()
        net = jumps.sum()
        if np.sign(jumps).sum() < _FEWEST_JUMPS or net < _JUMPING * max(worn, np.abs(jumps).sum()):
            return self
        size = np.square(jumps).sum() / net
        # The jump that ends a life is never read.
        last = series.binned(units)[1][:, -1]
        fatal = reached * (times > 0) * (1 - last > 3 * self.noise) * np.minimum(1 - last + size / 2, 2 * size)
        own = series.per_unit(jumps, units) + fatal
        drift, size = own.sum() / times.sum(), (np.square(jumps).sum() + fatal @ fatal) / own.sum()
        expected = drift * times
        between = (np.square(own - expected) - size * expected).sum() / (expected @ expected)
        # Few units cannot show that they differ, and few jumps leave the fleet's own rate in doubt.
        spread = (units * np.clip(between, 0, 1) + 5 * 0.15) / (units + 5) + size / own.sum()
        return self._replace(jump_drift=float(drift), jump_size=float(size), jump_spread=float(spread))

    def records(self, fleet: Fleet, reached: Mask | None = None) -> Records:
        """Where wear jumps, a failure says nothing of the wear between the jumps, and is left out."""
        series, units = self.series(fleet), len(fleet)
        failed = np.zeros(units) if reached is None or self.jump_drift else reached.astype(np.float64)
        times, wear, readings = series.binned(units)
        jumped, (hidden, drift, doubt) = np.zeros_like(wear), np.zeros((3, units))
        if self.jump_drift:
            jumps, watched = series.jumps(self.noise), series.per_unit(series.waits(), units)
            unwatched = series.per_unit(series.times * (np.diff(series.owner, prepend=-1) > 0), units)
            shape = 1 / self.jump_spread + series.per_unit(jumps, units).clip(0) / self.jump_size
            drift, doubt = shape / (1 / self.jump_spread / self.jump_drift + watched / self.jump_size), shape**-0.5
            before = drift * unwatched
            hidden = self.jump_size * before + (doubt * before) ** 2
            jumped = series._replace(values=series.running_total(jumps) + before[series.owner]).binned(units)[1]
        ends = failed * (fleet.age + fleet.sound) / 2, failed, 0 * failed, failed
        columns = map(np.column_stack, zip((times, wear - jumped, jumped, readings), ends, strict=True))
        return Records(*map(torch.tensor, (*columns, fleet.sound, fleet.covariate_values, hidden, drift, doubt)))
