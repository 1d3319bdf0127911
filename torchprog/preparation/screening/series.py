"""One sensor's readings without the empty cells, and the runs within them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchprog.arrays import Floats, Integers, Mask


class Runs(NamedTuple):
    """For each reading, the position at which its run begins, its place in that run, and the run's length."""

    begin: Integers
    place: Integers
    length: Integers

    @classmethod
    def of(cls, starts: Mask) -> Runs:
        begins, run = np.flatnonzero(starts), starts.cumsum() - 1
        return cls(begins[run], np.arange(len(run)) - begins[run], np.diff(begins, append=len(run))[run])

    @property
    def end(self) -> Integers:
        """The position of the run's last reading."""
        return self.begin + self.length - 1


class Series(NamedTuple):
    """Readings sorted by unit and then by time, with their `rows` in the table. All have the shape (readings,)."""

    values: Floats
    times: Floats
    unit: Integers
    rows: Integers

    @classmethod
    def of(cls, column: Floats, times: Floats, unit: Integers) -> Series:
        return cls(column, times, unit, np.arange(len(column))).where(~np.isnan(column))

    def where(self, kept: Mask) -> Series:
        return self if kept.all() else Series._make(field[kept] for field in self)

    @property
    def first(self) -> Mask:
        return changes(self.unit)

    @property
    def last(self) -> Mask:
        return np.roll(self.first, -1)

    def runs(self, labels: np.ndarray) -> Runs:
        """Of equal labels within a unit."""
        return Runs.of(self.first | changes(labels))

    def shifted(self, values: np.ndarray, lag: int, otherwise: np.ndarray | float) -> np.ndarray:
        """Each reading's entry from `lag` readings earlier in its unit, or later if that is negative."""
        shifted = np.array(np.broadcast_to(otherwise, values.shape), values.dtype)
        here, there = (slice(lag), slice(-lag, None)) if lag < 0 else (slice(lag, None), slice(-lag or None))
        np.copyto(shifted[here], values[there], where=self.unit[here] == self.unit[there])
        return shifted

    def of_units(self, caught: Mask) -> Series:
        """All the readings of the units that have one of these."""
        return self.where(np.bincount(self.unit, caught)[self.unit] > 0 if caught.any() else caught)

    def level(self, otherwise: Floats, direction: int = 1) -> Floats:
        """The median of the three readings before each one, or with the direction -1, after it."""
        a, b, c = (self.shifted(self.values, direction * lag, otherwise) for lag in (1, 2, 3))
        return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))

    def steps(self) -> Floats:
        """The sizes of the changes from one reading of a unit to its next."""
        return np.abs(np.diff(self.values))[~self.first[1:]]


def changes(labels: np.ndarray) -> Mask:
    """Where a label differs from the one before it, which the first does."""
    found = np.ones(len(labels), bool)
    found[1:] = labels[1:] != labels[:-1]
    return found


def median(values: Floats) -> float:
    """Zero, of nothing."""
    return float(np.median(values)) if len(values) else 0.0
