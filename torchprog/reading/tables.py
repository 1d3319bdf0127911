"""The five tables, made ready to be joined: filtered, with their tags split, and with a column for each sensor."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.cells.labels import find_name, fold, listed, suggestion, to_labels, value_key
from torchprog.reading.cells.numbers import split_numbers
from torchprog.reading.columns import FILE, Columns
from torchprog.reading.formats.limits import check_cells
from torchprog.reading.layout import COLUMNS, LISTS, TABLES, UNIT_ROLES, flag
from torchprog.reading.rules import Rule
from torchprog.reading.tags import split_tags, stacked, untagged


class Frames(NamedTuple):
    """The tables as they were given."""

    readings: pd.DataFrame | None = None
    events: pd.DataFrame | None = None
    replacements: pd.DataFrame | None = None
    assets: pd.DataFrame | None = None
    alarms: pd.DataFrame | None = None


class Tables:
    """The tables, of which any may be empty.

    Args:
        frames: As they were given.
        layout: The keywords.
        strict: Whether a keyword that fits nothing is a mistake. It is not in one day's rows of a known plant.

    Attributes:
        ignored: The columns that are left out, each with the reason.
        unlisted: The ids that `where` took off the asset list, folded.
    """

    def __init__(self, frames: Frames, layout: dict[str, Any], strict: bool) -> None:
        self.layout, self.strict = layout, strict
        self.ignored: dict[str, str] = {}
        self.readings, self.events, self.replacements, self.assets, self.alarms = (
            Columns(frame, title, layout) for frame, title in zip(frames, TABLES, strict=True)
        )
        self._split_wide_tags()
        listed_before = self._listed()
        self._filter()
        self.unlisted = listed_before - self._listed()
        self.readings = _widened(self.readings, self.ignored)
        _blank_missing(self.readings)
        known = dict.fromkeys([*(name for table in self.all for name in table.names), *self.ignored])
        if absent := [name for name in layout.get("ignore", ()) if strict and not find_name(name, known)]:
            raise OptionError(f"Neither table has the column {listed(absent)}, which is named in ignore.")

    @property
    def all(self) -> tuple[Columns, ...]:
        return self.readings, self.events, self.replacements, self.assets, self.alarms

    def _split_wide_tags(self) -> None:
        table, layout = self.readings, self.layout
        if "tag_pattern" in layout and table.names and not _tag_column(table):
            if table.find("unit") and not self.strict:
                return
            own = {table.find("time"), *(find_name(name, table.left) for name in layout.get("ignore", ()))}
            tags = split_tags([name for name in table.left if name not in own], layout["tag_pattern"])
            self.readings = Columns(stacked(table.frame, tags, layout.get("unit", "unit")), table.title, layout)

    def _listed(self) -> set[str]:
        name = self.assets.find("unit") if "where" in self.layout else None
        return set(map(fold, to_labels(self.assets.frame[name])[1])) if name else set()

    def _filter(self) -> None:
        named = [*filter(None, map(self.layout.get, COLUMNS)), *self.layout.get("component", ())]
        named += [name for key in LISTS for name in self.layout.get(key, ())] + list(COLUMNS)
        kept = {table.title: np.ones(len(table), bool) for table in self.all}
        for name, wanted in self.layout.get("where", {}).items():
            keys = set(map(value_key, wanted))
            seen: dict[str, str] = {}
            columns = [(table, found) for table in self.all if (found := find_name(name, table.names))]
            for table, found in columns:
                codes, labels = to_labels(table.frame[found])
                seen |= {value_key(label): str(label) for label in labels}
                kept[table.title] &= np.array([*(value_key(label) in keys for label in labels), "" in keys])[codes]
                if not find_name(found, dict.fromkeys(named)) and (len(keys) == 1 or table is self.readings):
                    self.ignored[found] = "named in where"
                    table.take(found)
            if self.strict:
                self._check_filter(name, wanted, [table.title for table, _ in columns], seen)
        for table in self.all:
            if not kept[table.title].all():
                table.keep(kept[table.title])

    def _check_filter(self, name: str, wanted: list[str], titles: list[str], seen: dict[str, str]) -> None:
        if not titles:
            known = [name for table in self.all for name in table.names]
            raise DataError(f"No table has the column {name!r} of {flag('where')}.{suggestion(name, known)}")
        if absent := [value for value in wanted if value and value_key(value) not in seen]:
            problem = (
                f"No row of the {' or '.join(titles)} has {listed(absent)} in the column {name!r}, as {flag('where')} "
                f"asks.{suggestion(absent[0], seen.values())} It holds {listed(seen.values(), 10)}."
            )
            if len(absent) == len(wanted):
                raise DataError(problem)
            warnings.warn(problem, DataWarning, stacklevel=2)


def _tag_column(table: Columns) -> str | None:
    """Where the table is in the long form (unit, time, tag, value), the name of its column of tags."""
    tag = table.find("tag") or find_name("sensor", table.left)
    if not table.names or not ((tag and table.find("value")) or "tag" in table.layout or "value" in table.layout):
        return None
    if tag is None:
        raise table.missing("tag")
    return tag


def _widened(table: Columns, ignored: dict[str, str]) -> Columns:
    """The long form with one column a tag. Any other table stays as it is."""
    layout = table.layout
    if not (tag := _tag_column(table)):
        return table
    if "tag_pattern" in layout and len(table):
        frame = untagged(table.frame, tag, layout["tag_pattern"], table.find("unit") or layout.get("unit", "unit"))
        table = Columns(frame.drop(columns=list(ignored), errors="ignore"), table.title, layout)
    codes, tags = to_labels(table.pop(tag))
    value = table.require("value")
    if not (keys := [name for role in ("unit", "time", "life", "component") if (name := table.find(role))]):
        raise table.missing("unit")
    keys += [name for name in table.left if fold(name) == "date" and name not in keys]
    keys += [FILE] if FILE in table.frame and not table.find("unit") else []
    named = [*layout.get("covariates", ()), *layout.get("conditions", ()), *filter(None, [layout.get("group")])]
    named += [Rule.parse(text, "running_when").column for text in layout.get("running_when", ())]
    kept = {*keys, *map(table.find, UNIT_ROLES), *(find_name(name, table.left) for name in named)}
    if others := [name for name in table.left if name not in kept]:
        ignored |= dict.fromkeys(others, "not part of the long form")
        if others := [name for name in others if not find_name(name, layout.get("ignore", ()))]:
            message = f"The readings are in long form, so {listed(others)} is not used."
            warnings.warn(message, DataWarning, stacklevel=2)
    # A tag that repeats at one time gets a row of its own, and is merged or refused like any repeated row.
    moment = table.frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    repeat = pd.Series(moment).groupby(moment * (len(tags) + 1) + codes).cumcount().to_numpy()
    _, first, row = np.unique(repeat * len(table) + moment, return_index=True, return_inverse=True)
    check_cells(len(first), len(tags))
    wide = table.frame[[name for name in table.frame if name in kept]].iloc[first].reset_index(drop=True)
    source = np.full((len(tags) + 1, len(first)), -1, np.int32)
    source[codes, row] = np.arange(len(table))
    cells = value.astype(float).array if pd.api.types.is_numeric_dtype(value) else value.array
    columns = {str(name): cells.take(source[i], allow_fill=True) for i, name in enumerate(tags)}
    return Columns(pd.concat([wide, pd.DataFrame(columns)], axis=1), table.title, layout, long=True)


def _blank_missing(table: Columns) -> None:
    """Empty the cells that hold one of the values of `missing`."""
    layout: Mapping[str, Any] = table.layout
    if "missing" not in layout:
        return
    codes = pd.to_numeric(pd.Series(layout["missing"]), errors="coerce")
    words = [fold(word) for word, code in zip(layout["missing"], codes, strict=True) if pd.isna(code)]
    keys = set(map(table.find, ("unit", "time", "life", "component", *UNIT_ROLES)))
    for name in [name for name in table.left if name not in keys]:
        column = table.frame[name]
        numbers, text = split_numbers(column)
        blank = np.zeros(len(column), bool)
        for code in codes.dropna():
            # A logger may have stored the code in single precision.
            with np.errstate(over="ignore"):
                blank |= (numbers == code) | (numbers == float(np.float32(code)))
        if words and len(text):
            blank |= column.astype("string").str.strip().str.casefold().isin(words).to_numpy(bool)
        if blank.any():
            table.frame[name] = column.mask(blank)
