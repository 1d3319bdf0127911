"""A fleet: every unit's readings and what became of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Label = str | int | float
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

UNLABELLED = -1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fleet:
    """Sensor histories and failure records. Build one with `from_frames` or `read`.

    Readings are stored flat, sorted by unit and then by time, so that a long record pads no other.

    Attributes:
        units: The user's ids, sorted.
        offsets: Unit i has the readings `offsets[i]:offsets[i + 1]`, shape (units + 1,).
        times: The unit's age at each reading, shape (readings,).
        sensors: Names of the columns of `values`.
        values: Shape (readings, sensors), NaN where a cell is empty.
        conditions: Names of the columns of `condition_values`.
        condition_values: Operating conditions, shape (readings, conditions).
        age: Latest known age, which for a failed unit is its lifetime, shape (units,).
        failed: Shape (units,).
        entry: Age at which observation began, shape (units,).
        modes: The user's mode labels, sorted.
        mode: Index into `modes`, or -1 where unlabelled, shape (units,).
        covariates: Names of the columns of `covariate_values`.
        covariate_values: Static covariates, shape (units, covariates).
    """

    units: tuple[Label, ...]
    offsets: Integers
    times: Floats
    sensors: tuple[str, ...]
    values: Floats
    conditions: tuple[str, ...]
    condition_values: Floats
    age: Floats
    failed: NDArray[np.bool_]
    entry: Floats
    modes: tuple[Label, ...]
    mode: Integers
    covariates: tuple[str, ...]
    covariate_values: Floats

    def __len__(self) -> int:
        return len(self.units)

    def __repr__(self) -> str:
        return (
            f"Fleet({len(self)} units, {self.failed.sum()} failed, {len(self.times)} readings, "
            f"sensors={list(self.sensors)}, modes={list(self.modes)})"
        )

    @property
    def lengths(self) -> Integers:
        """Number of readings, shape (units,)."""
        return np.diff(self.offsets)

    @property
    def owner(self) -> Integers:
        """Index of each reading's unit, shape (readings,)."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def select(self, index: ArrayLike | slice) -> Fleet:
        """Take units by position, mask or slice. A position may repeat."""
        chosen = np.arange(len(self))[index if isinstance(index, slice) else np.asarray(index)]
        lengths = self.lengths[chosen]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[chosen] - offsets[:-1], lengths)
        return self._with_rows(
            rows,
            offsets=offsets,
            units=tuple(self.units[i] for i in chosen),
            age=self.age[chosen],
            failed=self.failed[chosen],
            entry=self.entry[chosen],
            mode=self.mode[chosen],
            covariate_values=self.covariate_values[chosen],
        )

    def at(self, age: ArrayLike) -> Fleet:
        """The fleet as it was known at an age (one for all, or one a unit): running, unlabelled, nothing later.

        A unit whose record ends sooner stays at its own last age. Drop those first, to score predictions:
        `fleet.select(fleet.age > 50).at(50)`.
        """
        now = np.minimum(self.age, np.asarray(age, dtype=np.float64))
        owner = self.owner
        rows = self.times <= now[owner]
        return self._with_rows(
            rows,
            offsets=np.concatenate([[0], np.cumsum(np.bincount(owner[rows], minlength=len(self)))]),
            age=now,
            failed=np.zeros_like(self.failed),
            entry=np.minimum(self.entry, now),
            mode=np.full_like(self.mode, UNLABELLED),
        )

    def _with_rows(self, rows: NDArray[Any], **changes: Any) -> Fleet:
        return replace(
            self,
            times=self.times[rows],
            values=self.values[rows],
            condition_values=self.condition_values[rows],
            **changes,
        )
