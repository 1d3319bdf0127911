"""A log of coded alarms, held once for each machine, and what it says of a life at any age."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.reading.cells.labels import value_key


@dataclass(frozen=True, eq=False)
class Alarms:
    """The exact times behind the alarm signals. A life sees its machine's alarms from before its own start too.

    Attributes:
        codes: The names of the signals, which are among the fleet's sensors.
        slots: Where each code lies among a machine's series, or -1 if it never came. Shape (codes,).
        keys: Each alarm as series + i·tick, sorted. Complex numbers sort by their real and then imaginary part.
        series: The first series of each life's machine, shape (units,).
        origin: The tick at which its age was zero, shape (units,).
        known: The tick after which nothing is known of it, shape (units,).
        ticks_per_unit: Of age.
    """

    codes: tuple[str, ...]
    slots: Integers
    keys: np.ndarray
    series: Integers
    origin: Floats
    known: Floats
    ticks_per_unit: float

    def select(self, index: Integers) -> Self:
        return replace(self, series=self.series[index], origin=self.origin[index], known=self.known[index])

    def until(self, age: Floats) -> Self:
        """Without what came after each unit's age. A negative age hides all."""
        return replace(self, known=np.where(age < 0, -np.inf, np.minimum(self.known, self._ticks(slice(None), age))))

    def rescaled(self, time_scale: float) -> Self:
        """For ages that are counted in units of `time_scale`."""
        return replace(self, ticks_per_unit=self.ticks_per_unit * time_scale)

    def with_codes(self, codes: Sequence[str]) -> Self:
        """With just these codes, in this order."""
        slot = dict(zip(map(value_key, self.codes), self.slots.tolist(), strict=True))
        return replace(
            self, codes=tuple(codes), slots=np.array([slot.get(value_key(code), -1) for code in codes], np.int64)
        )

    def since(self, index: Integers, age: Floats) -> Floats:
        """The time since each code last came, or infinity, for units at ages. Shape (rows, codes)."""
        series, now = self._series(index), self._ticks(index, age)
        last = np.append(self.keys, -2)[self._position(index, now) - 1]
        return np.where(last.real == series, (now[:, None] - last.imag) / self.ticks_per_unit, np.inf)

    def within(self, index: Integers, age: Floats, window: float) -> Integers:
        """How often each code came in the `window` up to each age. Shape (rows, codes)."""
        now = self._ticks(index, age)
        return self._position(index, now) - self._position(index, now - window * self.ticks_per_unit)

    def _ticks(self, index: Integers | slice, age: Floats) -> Floats:
        # Ages in standard form are rounded, which must not hide an alarm at that very moment.
        return self.origin[index] + (age + 1e-9) * self.ticks_per_unit

    def _series(self, index: Integers) -> Integers:
        return np.where(self.slots < 0, -1, self.series[index, None] + self.slots)

    def _position(self, index: Integers, ticks: Floats) -> Integers:
        probes = self._series(index).astype(complex)
        probes.imag = np.minimum(ticks, self.known[index])[:, None]
        return np.searchsorted(self.keys, probes, side="right")
