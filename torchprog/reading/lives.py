"""What reading gives: plain arrays, with an entry for each life."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from torchprog.arrays import Floats, Integers, Mask
from torchprog.reading.alarms import Alarms
from torchprog.reading.cells.labels import Label
from torchprog.reading.rules import Limit
from torchprog.reading.shared import BY_READING, Shared, gathering, window_rows

_BY_UNIT = (
    *("age", "failed", "entry", "mode", "covariate_values", "installed"),
    *("replaced", "removed", "count", "last_good", "groups", "machines", "heard"),
)


@gathering
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Lives:
    """Each unit's readings, and what became of it.

    Readings are stored flat, sorted by unit and then by time, so that a long record pads no other. Where the
    parts of a machine share them, `times`, `values` and `condition_values` are gathered each time that they are read.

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
        removed: Where some units are gone for good, whether this one is, shape (units,).
        count: Where a row stands for several like units, how many, shape (units,). See `weight`.
        last_good: Where failures were found at inspection, the age at which the unit was last seen sound. It failed
            after that and by `age`. For any other unit it is `age`. Shape (units,). See `sound`.
        groups: Each unit's batch or site, as text, where whole groups are to be held out. Shape (units,).
        machines: Where a machine may have several lives or parts, the id of each one's machine, shape (units,).
        component: Where units are parts, the name of the one among `categories` that holds the kind of part.
        heard: Where `as_of` has moved ages on, each unit's age at its last sign of life, shape (units,).
        today: Where times were dates, `as_of`, or else the latest date in the tables.
        alarms: The times of the alarms behind those `sensors` that are alarm signals.
        limits: The values of sensors at which a unit has failed.
        layout: The keywords with which the tables were read.
        ignored: The tables' columns that were left out, each with the reason.
        ledger: For the events and the replacements, how many rows met each fate.
        source: What `updated` needs of the tables, where the lives alone do not tell it.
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
    removed: Mask | None = None
    count: Integers | None = None
    last_good: Floats | None = None
    groups: NDArray[np.object_] | None = None
    machines: NDArray[np.object_] | None = None
    component: str | None = None
    heard: Floats | None = None
    today: pd.Timestamp | None = None
    alarms: Alarms | None = None
    limits: tuple[Limit, ...] = ()
    layout: Mapping[str, Any] = field(default_factory=dict)
    ignored: Mapping[str, str] = field(default_factory=dict)
    ledger: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    source: Any = None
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

    @property
    def weight(self) -> Floats:
        """How many like units each stands for, shape (units,)."""
        return np.ones(len(self)) if self.count is None else self.count.astype(np.float64)

    @property
    def sound(self) -> Floats:
        """The greatest age at which each unit is known not to have failed, shape (units,)."""
        return self.age if self.last_good is None else self.last_good

    @property
    def shared(self) -> Shared | None:
        """The machines' readings, where the lives hold none of their own."""
        held = vars(self)["values"]
        return held if isinstance(held, Shared) else None

    def changed(self, **changes: Any) -> Self:
        """`dataclasses.replace`, but shared readings stay shared."""
        return type(self)(**vars(self) | changes)

    def select(self, index: ArrayLike | slice) -> Self:
        """Take units by position, mask or slice. A position may repeat."""
        chosen = chosen_positions(len(self), index)
        offsets = np.concatenate([[0], np.cumsum(self.lengths[chosen])])
        changes = {name: None if (each := getattr(self, name)) is None else each[chosen] for name in _BY_UNIT} | {
            "source": None,
            "offsets": offsets,
            "units": tuple(self.units[i] for i in chosen),
            "categories": {name: levels[chosen] for name, levels in self.categories.items()},
            "alarms": self.alarms and self.alarms.select(chosen),
        }
        if self.shared:
            return self.changed(**changes, **dict.fromkeys(BY_READING, self.shared.select(chosen)))
        return self._with_rows(window_rows(self.offsets[chosen], offsets), **changes)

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
        extras = {"last_good": self.last_good, "count": self.count, "group": self.groups, "removed": self.removed}
        events |= {name: column for name, column in extras.items() if column is not None}
        if self.installed is not None:
            if self.last_good is not None:
                events["last_good"] = self._moments(self.last_good, np.arange(len(self)))
            events["installed"] = self.installed
        events |= dict(zip(self.covariates, self.covariate_values.T, strict=True)) | dict(self.categories)
        return pd.DataFrame(readings), pd.DataFrame(events)

    def _moments(self, ages: Floats, owner: Integers) -> Any:
        if self.installed is None:
            return ages
        return self.installed[owner] + np.round(ages * 86_400e6).astype("timedelta64[us]")

    def _with_rows(self, rows: Integers, **changes: Any) -> Self:
        return self.changed(**changes, **{name: getattr(self, name).take(rows, axis=0) for name in BY_READING})


def chosen_positions(count: int, index: ArrayLike | slice) -> Integers:
    """Positions, a mask or a slice, as positions."""
    if isinstance(index, slice):
        return np.arange(count)[index]
    return np.arange(count)[np.asarray(index)] if np.size(index) else np.arange(0)
