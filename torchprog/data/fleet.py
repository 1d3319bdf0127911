"""A fleet: every unit's readings and what became of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchprog.arrays import Integers
from torchprog.reading.assembly.build import assemble
from torchprog.reading.cells.labels import Label as Label
from torchprog.reading.files import Paths, read_tables
from torchprog.reading.layout import Layout, checked
from torchprog.reading.lives import Lives
from torchprog.reading.shared import BY_READING, window_rows
from torchprog.reading.update import updated

UNLABELLED = -1

_BY_UNIT = (
    *("age", "failed", "entry", "mode", "covariate_values", "installed"),
    *("replaced", "removed", "count", "last_good", "groups", "machines"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fleet(Lives):
    """Sensor histories and failure records. Build one with `from_frames` or `read`. Its fields are those of `Lives`."""

    @classmethod
    def from_frames(
        cls, readings: pd.DataFrame | None, events: pd.DataFrame | None = None, **layout: Unpack[Layout]
    ) -> Fleet:
        """Build a fleet from its two tables. Names are matched whatever their letter case and stray spaces.

        Args:
            readings: `unit`, `time` and a column for each sensor, or the long form `unit`, `time`, `tag`, `value`.
            events: One row a unit: `unit`, `time`, `failed`, and optionally `mode`, `entry`, `installed` and
                covariates. Without it, every unit is running at its last reading.

        Keyword Args:
            unit, time, failed, mode, entry, installed, tag, value: The column with that role, if it has another name.
            event_unit, event_time: Those two columns of the events, if they are not named as in the readings.
            sensors: By default, every other numeric column of the readings.
            conditions: Operating conditions among the readings.
            covariates: Numbers or text. By default, every other column of the events.
            ignore: Columns to leave out.
            run_to_failure: A unit whose outcome the events do not give failed at its last known time.
            repaired: Each events row ends a life, after which the unit is as new while its clock runs on.
            life: A column of both tables that numbers the lives, where the clock restarts with each.
            duplicates: For two different values at one time: "error", "mean", "min" or "max".
            day_first: Whether 01/02/2025 is in February, where no date shows it.
        """
        return cls(**vars(assemble(readings, events, layout)))

    @classmethod
    def read(
        cls,
        readings: Paths,
        events: Paths = None,
        *,
        header: Sequence[str] | None = None,
        sheet: str | None = None,
        events_sheet: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        **layout: Unpack[Layout],
    ) -> Fleet:
        """Build a fleet from files: CSV and other delimited text, xlsx or Parquet, compressed or not.

        Args:
            readings: A path, or a list of exports, which may overlap.
            events: The same.
            header: The names of the readings' columns, for a file that has none.
            sheet: The workbook's sheet that has the readings.
            events_sheet: The one that has the events.
            encoding: The code page of text that is neither UTF-8, UTF-16 nor Windows-1252.
            delimiter: One character, "tab" or "space", where it is not detected.
            decimal: "." or ",", where the numbers do not show it.
            layout: The keywords of `from_frames`.
        """
        dialect = {"header": header, "sheet": sheet, "events_sheet": events_sheet, "encoding": encoding}
        dialect |= {"delimiter": delimiter, "decimal": decimal}
        fleet = cls.from_frames(*read_tables(readings, events, checked(layout) | dialect), **layout)
        return replace(fleet, layout={**fleet.layout, "header": list(map(str, header))}) if header else fleet

    def updated(
        self, readings: pd.DataFrame | None, events: pd.DataFrame | None = None, **layout: Unpack[Layout]
    ) -> Fleet:
        """This fleet with the latest rows added, which are laid out as its own tables were and may overlap them.

        A running unit's age moves on to its last reading, new units join, and an events row sets its unit's time and
        outcome. What that row leaves empty stays as it was. `layout` overrides the fleet's own keywords.
        """
        lives = updated(self, readings, events, layout)
        return self if lives is self else self.changed(**vars(lives))

    def __repr__(self) -> str:
        return (
            f"Fleet({len(self)} units, {self.failed.sum()} failed, {len(self.times)} readings, "
            f"sensors={list(self.sensors)}, modes={list(self.modes)})"
        )

    def select(self, index: ArrayLike | slice) -> Fleet:
        """Take units by position, mask or slice. A position may repeat."""
        chosen = chosen_positions(len(self), index)
        offsets = np.concatenate([[0], np.cumsum(self.lengths[chosen])])
        changes = {name: None if (each := getattr(self, name)) is None else each[chosen] for name in _BY_UNIT} | {
            "offsets": offsets,
            "units": tuple(self.units[i] for i in chosen),
            "categories": {name: levels[chosen] for name, levels in self.categories.items()},
            "alarms": self.alarms and self.alarms.select(chosen),
        }
        if self.shared:
            return self.changed(**changes, **dict.fromkeys(BY_READING, self.shared.select(chosen)))
        return self._with_rows(window_rows(self.offsets[chosen], offsets), **changes)

    def at(self, age: ArrayLike) -> Fleet:
        """The fleet as it was known at an age (one for all, or one a unit): running, unlabelled, nothing later.

        A unit whose record ends sooner stays at its own last age. Drop those first, to score predictions:
        `fleet.select(fleet.age > 50).at(50)`.
        """
        now = np.minimum(self.age, np.asarray(age, dtype=np.float64))
        owner = self.owner
        rows = np.flatnonzero(self.times <= now[owner])
        return self._with_rows(
            rows,
            offsets=np.concatenate([[0], np.cumsum(np.bincount(owner[rows], minlength=len(self)))]),
            age=now,
            failed=np.zeros_like(self.failed),
            entry=np.minimum(self.entry, now),
            mode=np.full_like(self.mode, UNLABELLED),
            removed=None,
            last_good=None,
            alarms=self.alarms and self.alarms.until(now),
        )

    def running(self) -> Fleet:
        """The units that have neither failed, nor been replaced or removed."""
        ended = [each for each in (self.failed, self.replaced, self.removed) if each is not None]
        return self.select(~np.any(ended, 0))

    def renewed(self) -> Fleet:
        """The same units as new: at the age 0, with their covariates and no readings."""
        zero = np.zeros(len(self))
        bare = self.changed(offsets=np.zeros_like(self.offsets)) if self.shared else self
        return replace(bare.at(-1), age=zero, entry=zero)

    def _with_rows(self, rows: Integers, **changes: Any) -> Fleet:
        return self.changed(**changes, **{name: getattr(self, name).take(rows, axis=0) for name in BY_READING})


def chosen_positions(count: int, index: ArrayLike | slice) -> Integers:
    """Positions, a mask or a slice, as positions."""
    if isinstance(index, slice):
        return np.arange(count)[index]
    return np.arange(count)[np.asarray(index)] if np.size(index) else np.arange(0)
