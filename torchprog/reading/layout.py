"""The keywords that say which column is which, and finding those columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

import pandas as pd

from torchprog.errors import DataError, OptionError
from torchprog.reading.cells.dates import with_time_of_day
from torchprog.reading.cells.labels import find_name, listed, suggestion, tidy


class Layout(TypedDict, total=False):
    """The keywords of `Fleet.from_frames`, which describes them."""

    unit: str | None
    time: str | None
    failed: str | None
    mode: str | None
    entry: str | None
    installed: str | None
    life: str | None
    tag: str | None
    value: str | None
    event_unit: str | None
    event_time: str | None
    sensors: Sequence[str] | None
    conditions: Sequence[str] | None
    covariates: Sequence[str] | None
    ignore: Sequence[str] | None
    run_to_failure: bool
    repaired: bool
    duplicates: Literal["error", "mean", "min", "max"]
    day_first: bool | None


UNIT_ROLES = ("failed", "mode", "entry", "installed")
LISTS = ("sensors", "conditions", "covariates", "ignore")
SWITCHES = ("run_to_failure", "repaired", "day_first")
DUPLICATES = ("error", "mean", "min", "max")


def checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that were given, as plain data."""
    layout: dict[str, Any] = {}
    for key, value in keywords.items():
        if key not in Layout.__annotations__:
            known = list(Layout.__annotations__)
            raise OptionError(f"There is no keyword {key!r}.{suggestion(key, known)} There are: {', '.join(known)}.")
        if value is None:
            continue
        if key in LISTS:
            layout[key] = list(dict.fromkeys(map(tidy, [value] if pd.api.types.is_scalar(value) else value)))
        elif key in SWITCHES:
            if value not in (True, False):
                raise OptionError(f"{key} must be True or False, not {value!r}.")
            layout[key] = bool(value)
        else:
            layout[key] = tidy(value)
    if layout.get("duplicates", "error") not in DUPLICATES:
        raise OptionError(f"duplicates must be one of {list(DUPLICATES)}, not {layout['duplicates']!r}.")
    return layout


class Columns:
    """A table whose columns are handed out by role, so that those with no role are left at the end."""

    def __init__(self, frame: pd.DataFrame | None, title: str, layout: Mapping[str, Any], long: bool = False) -> None:
        if frame is not None and not isinstance(frame, pd.DataFrame):
            raise DataError(f"The {title} must be a DataFrame, not a {type(frame).__name__}. For files, Fleet.read.")
        frame = pd.DataFrame() if frame is None else frame
        if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
            frame = frame.reset_index(named)
        self.names = [tidy(name) for name in frame.columns]
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise DataError(f"The {title} have two columns named {listed(repeated)}. Rename or remove one.")
        self.frame, self.title, self.layout = frame.copy(deep=False), title, layout
        self.frame.columns = pd.Index(self.names, dtype=object)
        self.long = long
        self.left = [name for name in self.names if not name.startswith("Unnamed: ")]

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, role: str) -> str | None:
        """The column that the keywords name for a role, or else the one that has the role's own name."""
        names = [self.layout.get(role, role)]
        if self.title == "events" and role in ("unit", "time"):
            names = [self.layout[f"event_{role}"]] if f"event_{role}" in self.layout else [*names, role]
        return next((found for name in names if (found := find_name(name, self.left))), None)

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

    def missing(self, role: str) -> DataError:
        key = f"event_{role}" if self.title == "events" and role in ("unit", "time") else role
        name = self.layout.get(key, self.layout.get(role, role))
        return DataError(
            f"The {self.title} have no column {name!r}.{suggestion(name, self.left)} Their columns are "
            f"{listed(self.names, 30)}. Add it, or name the right one with --{key.replace('_', '-')} "
            f"({key}= in Python)."
        )
