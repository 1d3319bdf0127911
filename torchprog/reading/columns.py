"""A table whose columns are handed out by role, and whose rows are accounted for."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from torchprog.arrays import Integers, Mask
from torchprog.errors import DataError
from torchprog.reading.cells.dates import with_time_of_day
from torchprog.reading.cells.labels import find_name, listed, suggestion
from torchprog.reading.frames import plain_frame
from torchprog.reading.layout import TABLES, flag

FILE = "(file)"  # A column that `Fleet.read` adds to the readings: the stem of each row's file.


class Fate(IntEnum):
    """What became of a row of the events or of the replacements."""

    LEFT_OUT = 0
    FAILURES = 1
    RENEWALS = 2
    REMOVALS = 3
    STILL_RUNNING = 4
    STARTED_A_CLOCK = 5
    MERGED = 6
    ENDED_NO_LIFE = 7
    FILTERED = 8
    TOO_EARLY = 9
    TOO_LATE = 10


class Columns:
    """One of the tables. The columns with no role are `left` at the end.

    Attributes:
        rows: The position of each row in the table as it was given.
        fates: The `Fate` of each row of that table.
        long: Whether it was in the long form.
    """

    def __init__(self, frame: pd.DataFrame | None, title: str, layout: Mapping[str, Any], long: bool = False) -> None:
        self.frame, self.title, self.layout, self.long = plain_frame(frame, title, layout), title, layout, long
        self.names = [name for name in self.frame.columns if name != FILE]
        self.left = [name for name in self.names if not name.startswith("Unnamed: ")]
        self.rows = np.arange(len(self.frame))
        self.fates = np.zeros(len(self.frame), np.int8)

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, role: str) -> str | None:
        """The column that the keywords name for a role, or else the one that has the role's own name."""
        return next((found for name in self._candidates(role) if (found := find_name(name, self.left))), None)

    def take(self, name: str | None) -> pd.Series | None:
        found = None if name is None else find_name(name, self.left)
        return None if found is None else self.pop(found)

    def pop(self, name: str) -> pd.Series:
        self.left.remove(name)
        return self.frame[name]

    def require(self, role: str) -> pd.Series:
        if (found := self.find(role)) is None:
            raise self.missing(role)
        return self.pop(found)

    def times(self) -> pd.Series:
        """The column of times, joined with the column "date" if it has only the time of day."""
        times, name = self.require("time"), find_name("date", self.left)
        if name and (joined := with_time_of_day(self.frame[name], times)) is not None:
            self.pop(name)
            return joined
        return times

    def keep(self, rows: Mask) -> None:
        """Filter the table."""
        self.note(~rows, Fate.FILTERED)
        self.frame, self.rows = self.frame[rows].reset_index(drop=True), self.rows[rows]

    def note(self, rows: Mask | Integers, fate: Fate | Integers) -> None:
        self.fates[self.rows[rows]] = fate

    def place(self, row: int | np.integer) -> str:
        """Where a row is, for a message. The one under the header is the first."""
        return f"row {self.rows[row] + 1} of the {self.title}"

    def missing(self, role: str) -> DataError:
        name, key = self._candidates(role)[0], TABLES[self.title] + role if role in ("unit", "time") else role
        own = f" or --{role}" * (key != role and key not in self.layout)
        return DataError(
            f"The {self.title} have no column {name!r}.{suggestion(name, self.left)} Their columns are "
            f"{listed(self.names, 30)}. Add it, or name the right one with {flag(key)}{own}."
        )

    def _candidates(self, role: str) -> list[str]:
        named = self.layout.get(role, role)
        if role not in ("unit", "time") or self.title == "readings":
            return named if isinstance(named, list) else [named]
        if own := self.layout.get(TABLES[self.title] + role):
            return [own]
        return list(filter(None, [self.layout.get(f"event_{role}"), named, role]))
