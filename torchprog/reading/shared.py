"""Readings that several lives share, as the parts of one machine do. They are held once, and gathered when wanted."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from torchprog.arrays import Floats, Integers

BY_READING = ("times", "values", "condition_values")
_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True, eq=False)
class Shared:
    """The machines' readings, sorted by machine and time, and where each life's own begin.

    Attributes:
        times: On the machine's clock, in ticks, shape (readings,).
        values: Shape (readings, sensors).
        condition_values: Shape (readings, conditions).
        first: Each life's first row, shape (units,).
        origin: The tick at which its age was zero, shape (units,).
        ticks_per_unit: Of age.
    """

    times: Floats
    values: Floats
    condition_values: Floats
    first: Integers
    origin: Floats
    ticks_per_unit: float

    def select(self, index: Integers) -> Self:
        return replace(self, first=self.first[index], origin=self.origin[index])

    def gather(self, name: str, offsets: Integers) -> Floats:
        """One of the three arrays, with a row for each reading of each life."""
        gathered = getattr(self, name)
        if offsets[-1] != len(gathered) or not np.array_equal(self.first, offsets[:-1]):
            gathered = gathered.take(window_rows(self.first, offsets), axis=0)
        if name == "times":
            return (gathered - np.repeat(self.origin, np.diff(offsets))) / self.ticks_per_unit
        return gathered


def gathering(cls: _Class) -> _Class:
    """Let a dataclass's fields of readings hold an array or a `Shared`, and always read as an array."""
    for name in BY_READING:
        setattr(cls, name, _gathered(name))
    return cls


def _gathered(name: str) -> property:
    def read(lives: Any) -> Floats:
        held = vars(lives)[name]
        return held.gather(name, lives.offsets) if isinstance(held, Shared) else held

    return property(read, lambda lives, held: vars(lives).update({name: held}))


def window_rows(first: Integers, offsets: Integers) -> Integers:
    """The rows of windows that begin at `first`, and are as long as the steps of `offsets`."""
    return np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], np.diff(offsets))
