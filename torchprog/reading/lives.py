"""What reading gives: plain arrays, with an entry for each life."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.arrays import Floats, Integers
from torchprog.reading.cells.labels import Label


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Lives:
    """Each unit's readings, and what became of it.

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
        categories: Static covariates that are text, by name: shape (units,), "" where a cell is empty.
        installed: Where times were dates, the date at which each unit's age was zero. Ages are then days.
        replaced: Where units have several lives, whether a later life follows this one, shape (units,).
        layout: The keywords with which the tables were read.
        ignored: The tables' columns that were left out, each with the reason.
        standard: Whether a `Schema` has put it into the form in which models see it.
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
    categories: Mapping[str, NDArray[np.object_]] = field(default_factory=dict)
    installed: pd.DatetimeIndex | None = None
    replaced: NDArray[np.bool_] | None = None
    layout: Mapping[str, Any] = field(default_factory=dict)
    ignored: Mapping[str, str] = field(default_factory=dict)
    standard: bool = False

    def __len__(self) -> int:
        return len(self.units)

    @property
    def lengths(self) -> Integers:
        """Number of readings, shape (units,)."""
        return np.diff(self.offsets)

    @property
    def owner(self) -> Integers:
        """Index of each reading's unit, shape (readings,)."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def to_frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The readings and the events, which `from_frames(readings, events, conditions=fleet.conditions)` inverts."""
        ids, owner = pd.Series(self.units).to_numpy(), self.owner
        readings = {"unit": ids[owner], "time": self._moments(self.times, owner)}
        readings |= dict(zip(self.sensors, self.values.T, strict=True))
        readings |= dict(zip(self.conditions, self.condition_values.T, strict=True))
        events = {"unit": ids, "time": self._moments(self.age, np.arange(len(self))), "failed": self.failed.astype(int)}
        if self.modes:
            events["mode"] = np.array([*self.modes, None], dtype=object)[self.mode]
        if self.entry.any():
            events["entry"] = self.entry
        if self.installed is not None:
            events["installed"] = self.installed
        events |= dict(zip(self.covariates, self.covariate_values.T, strict=True)) | dict(self.categories)
        return pd.DataFrame(readings), pd.DataFrame(events)

    def _moments(self, ages: Floats, owner: Integers) -> Any:
        if self.installed is None:
            return ages
        return self.installed[owner] + np.round(ages * 86_400e6).astype("timedelta64[us]")
