"""What is said once for each unit: its mode, dates, group and covariates, from whichever table has them."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataError, DataWarning
from torchprog.reading.assembly.clock import Fact
from torchprog.reading.assembly.outcomes import CENSORED, FAILURE, MEANINGS, REMOVAL
from torchprog.reading.assembly.records import Records
from torchprog.reading.assembly.spans import Spans
from torchprog.reading.cells.labels import EMPTY_WORDS, Label, find_name, listed, suggestion, to_labels
from torchprog.reading.cells.numbers import count_words, finite_numbers, is_numeric, split_numbers

_MOST_CODES = 8  # A few numbers among words, such as 100, 200 and X, are names of types.
_NO_MODE = EMPTY_WORDS | {"unknown"} | {w for w, kind in MEANINGS.items() if kind in (CENSORED, REMOVAL) and len(w) > 6}


class Owners:
    """Gives each life the value that its rows have in a column.

    Args:
        records: The rows.
        spans: The lives.
        lives: By a table's title, the life of each row, or -1. The rows of any other table speak of whole machines.
    """

    def __init__(self, records: Records, spans: Spans, lives: dict[str, Integers]) -> None:
        self.records, self.spans, self.lives = records, spans, lives

    @cached_property
    def names(self) -> list[Label]:
        return self.spans.names(self.records.ids, [] if self.records.rowwise else self.records.parts)

    def once(self, fact: Fact, values: Floats, remedy: str = "", of_life: bool = False) -> Floats:
        """One value a life, NaN where it has none. Rows that disagree are an error, but in a log the first counts.

        What a log says alike in all of a machine's rows holds for its running lives too, unless it is `of_life`.
        """
        machine, loose = self.records.rows[fact.title].machine, self.records.log and fact.title != "assets"
        if fact.title not in self.lives or (loose and not of_life):
            result, clash = _gathered(machine, values, len(self.records.ids))
            if clash is None or fact.title not in self.lives:
                self._refuse_clash(fact, machine, clash, self.records.ids, remedy)
                return result[self.spans.machine]
        result, clash = _gathered(self.lives[fact.title], values, len(self.spans))
        if clash is not None and not loose:
            self._refuse_clash(fact, self.lives[fact.title], clash, self.names, remedy)
        return result

    def labels(self, fact: Fact, empty: frozenset[str], rows: Mask | None = None) -> tuple[Integers, list[Label]]:
        """Each life's index into a column's labels, or -1. With `rows`, from those of its own alone."""
        codes, labels = to_labels(fact.column, empty)
        values = np.where((codes < 0) if rows is None else (codes < 0) | ~rows, np.nan, codes)
        return np.nan_to_num(self.once(fact, values, of_life=rows is not None), nan=-1).astype(np.int64), labels

    def texts(self, fact: Fact) -> np.ndarray:
        """Each life's cell as text, or ""."""
        codes, labels = self.labels(fact, EMPTY_WORDS - {"na", "none"})
        return np.array([*map(str, labels), ""], dtype=object)[codes]

    def installation(self) -> Floats:
        """The tick at which each life began, or NaN."""
        fact = self.records.installed
        return self.once(fact, installation_ticks(self.records)) if fact else np.full(len(self.spans), np.nan)

    def listed(self, chosen: Mask) -> str:
        return listed(self.names[i] for i in np.flatnonzero(chosen).tolist())

    def refuse(self, wrong: Mask, problem: str) -> None:
        if wrong.any():
            rows = np.flatnonzero(self.spans.of_event == wrong.argmax())
            place = f" The first is in {self.records.events.table.place(rows[-1])}." if len(rows) else ""
            raise DataError(f"Units {self.listed(wrong)} {problem}{place}")

    def _refuse_clash(self, fact: Fact, owner: Integers, row: int | None, names: list[Label], remedy: str) -> None:
        if row is not None:
            cells = fact.column[owner == owner[row]].dropna().astype(str).unique()
            raise DataError(
                f"Unit {names[owner[row]]!r} has several values of {fact.column.name!r} in the {fact.title}: "
                f"{listed(cells)}. Keep the right one.{remedy}"
            )


def installation_ticks(records: Records) -> Floats:
    """Of each row of the table that has them. Dates are of no use where the times are ages."""
    assert records.installed
    if records.clock.holds_dates(records.installed) and not records.clock.calendar:
        records.ignored[str(records.installed.column.name)] = "holds dates, while the times are ages"
        return np.full(len(records.installed.column), np.nan)
    return records.clock.ticks(records.installed)


def modes(owners: Owners, failed: Mask) -> dict[str, Any]:
    records = owners.records
    if records.mode is None:
        return {"modes": (), "mode": np.full(len(failed), -1)}
    rows = records.rows[records.mode.title]
    told = np.ones(len(rows.kind), bool) if np.isnan(records.as_of) else rows.tick < records.as_of
    if records.log and records.failed and records.failed.title != records.mode.title:
        codes, labels = owners.labels(records.mode, _NO_MODE, told)
    else:
        codes, labels = owners.labels(records.mode, _NO_MODE, (rows.kind == FAILURE) | (told & (not records.log)))
    used = np.unique(codes[(codes >= 0) & (failed | ~failed.any())])
    if idle := [labels[code] for code in np.setdiff1d(codes[codes >= 0], used)]:
        message = f"No failed unit has the mode {listed(idle)}, so the units that carry it count as unlabelled."
        warnings.warn(message, DataWarning, stacklevel=2)
    mode = np.where(np.isin(codes, used), np.searchsorted(used, codes), -1)
    return {"modes": tuple(labels[code] for code in used), "mode": mode}


def covariates(owners: Owners) -> dict[str, Any]:
    """Those that are named, or else every column that is left of the assets and, if they are no log, of the events."""
    records = owners.records
    numeric, text = {}, {}
    for name, fact in _covariate_columns(records).items():
        if pd.api.types.is_datetime64_any_dtype(fact.column):
            fact = fact._replace(column=fact.column.astype(str))
        numbers, words = split_numbers(fact.column)
        if not count_words(words) or (is_numeric(numbers, words) and len(np.unique(numbers)) > _MOST_CODES):
            numeric[name] = owners.once(fact, finite_numbers(name, numbers, words))
        else:
            text[name] = owners.texts(fact)
    if records.component:
        text[records.component] = np.array([*map(str, records.parts), ""], dtype=object)[owners.spans.part]
    values = np.array(list(numeric.values())).reshape(len(numeric), len(owners.spans)).T
    return {"covariates": tuple(numeric), "covariate_values": values, "categories": text}


def _covariate_columns(records: Records) -> dict[str, Fact]:
    layout, ignored = records.layout, records.ignored
    readings, events, replacements, assets, alarms = records.tables.all
    for name in layout.get("ignore", ()):
        for table in (events, assets):
            if (column := table.take(name)) is not None:
                ignored[str(column.name)] = "named in ignore"
    # Where only failures have a row, what is in it would give them away.
    describes = records.log or (layout.get("all_failed") and (readings.names or assets.names))
    facts, own = {}, [records.component, *layout.get("component", ())]
    for name in layout.get("covariates", dict.fromkeys(assets.left + ([] if describes else events.left))):
        if holders := [each for each in (assets, events, readings) if find_name(name, each.left)]:
            facts[name] = Fact(holders[0].take(name), holders[0].title)
        elif not find_name(name, dict.fromkeys(filter(None, own))):
            raise DataError(
                f"Neither table has the column {name!r}, which is named in covariates."
                f"{suggestion(name, assets.left + events.left + readings.left)} Add it, with empty cells where it "
                "is unknown."
            )
    ignored |= dict.fromkeys(assets.left + events.left, "not named in covariates")
    ignored |= dict.fromkeys(replacements.left + alarms.left + events.left * bool(describes), "describes the event")
    for name in facts:
        ignored.pop(name, None)
    return facts


def _gathered(owner: Integers, values: Floats, count: int) -> tuple[Floats, int | None]:
    """Each owner's first value, and a row that disagrees with it, if there is one."""
    rows = np.flatnonzero((owner >= 0) & ~np.isnan(values))[::-1]
    result = np.full(count, np.nan)
    result[owner[rows]] = values[rows]
    clash = rows[result[owner[rows]] != values[rows]]
    return result, int(clash[-1]) if len(clash) else None
