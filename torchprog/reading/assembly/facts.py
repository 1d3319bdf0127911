"""What is said once for each unit: its outcome, mode, dates and covariates, from whichever table has them."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.arrays import Floats, Integers
from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import EMPTY_WORDS, Label, find_name, listed, suggestion, to_labels
from torchprog.reading.cells.numbers import count_words, finite_numbers, is_numeric, split_numbers
from torchprog.reading.layout import Columns

_MOST_CODES = 8  # A few numbers among words, such as 100, 200 and X, are names of types.
_NO_MODE = EMPTY_WORDS | {"unknown"}


class Fact(NamedTuple):
    """A column, and whether it is one of the events."""

    column: pd.Series
    logged: bool


class Owners(NamedTuple):
    """The unit of each row of the readings and of the events, or -1 for a row that is left out."""

    units: Sequence[Label]
    read: Integers
    logged: Integers

    def once(self, fact: Fact, values: Floats, remedy: str = "") -> Floats:
        """One value a unit, NaN where it has none. Rows that disagree are an error."""
        owner = self.logged if fact.logged else self.read
        rows = np.flatnonzero((owner >= 0) & ~np.isnan(values))
        result = np.full(len(self.units), np.nan)
        result[owner[rows]] = values[rows]
        if len(clash := rows[result[owner[rows]] != values[rows]]):
            cells = fact.column.iloc[rows[owner[rows] == owner[clash[0]]]].astype(str).unique()
            raise DataError(
                f"Unit {self.units[owner[clash[0]]]!r} has several values of {fact.column.name!r} in the "
                f"{'events' if fact.logged else 'readings'}: {listed(cells)}. Keep the right one.{remedy}"
            )
        return result

    def labels(self, fact: Fact, empty: frozenset[str]) -> tuple[Integers, list[Label]]:
        codes, labels = to_labels(fact.column, empty)
        return np.nan_to_num(self.once(fact, np.where(codes < 0, np.nan, codes)), nan=-1).astype(np.int64), labels


def find_fact(role: str, readings: Columns, events: Columns, unit: pd.Series) -> Fact | None:
    """The column with a role. One among the readings must be named for it, or else be constant within each unit."""
    if name := events.find(role):
        return Fact(events.pop(name), True)
    if name := readings.find(role):
        named = find_name(readings.layout.get(role), [name])
        if named or role == "failed" or readings.frame[name].groupby(pd.factorize(unit)[0]).nunique().max() <= 1:
            return Fact(readings.pop(name), False)
    elif role in events.layout and events.layout[role] != role:
        raise (events if events.names else readings).missing(role)
    return None


def modes(fact: Fact | None, owners: Owners, failed: NDArray[np.bool_]) -> dict[str, Any]:
    if fact is None:
        return {"modes": (), "mode": np.full(len(failed), -1)}
    codes, labels = owners.labels(fact, _NO_MODE)
    used = np.unique(codes[(codes >= 0) & (failed | ~failed.any())])
    if idle := [labels[code] for code in np.setdiff1d(codes[codes >= 0], used)]:
        message = f"No failed unit has the mode {listed(idle)}, so the units that carry it count as unlabelled."
        warnings.warn(message, DataWarning, stacklevel=2)
    mode = np.where(np.isin(codes, used), np.searchsorted(used, codes), -1)
    return {"modes": tuple(labels[code] for code in used), "mode": mode}


def covariates(readings: Columns, events: Columns, owners: Owners, ignored: dict[str, str]) -> dict[str, Any]:
    """The covariates that are named, or else every events column that is left."""
    facts = {}
    for name in events.layout.get("ignore", ()):
        if (column := events.take(name)) is not None:
            ignored[str(column.name)] = "named in ignore"
    for name in events.layout.get("covariates", list(events.left)):
        table = events if find_name(name, events.left) else readings
        if (column := table.take(name)) is None:
            raise DataError(
                f"Neither table has the column {name!r}, which is named in covariates."
                f"{suggestion(name, events.left + readings.left)} Add it, with empty cells where it is unknown."
            )
        facts[name] = Fact(column, table is events)
    ignored |= dict.fromkeys(events.left, "not named in covariates")
    numeric, text = {}, {}
    for name, fact in facts.items():
        if pd.api.types.is_datetime64_any_dtype(fact.column):
            fact = fact._replace(column=fact.column.astype(str))
        numbers, words = split_numbers(fact.column)
        if not count_words(words) or (is_numeric(numbers, words) and len(np.unique(numbers)) > _MOST_CODES):
            numeric[name] = owners.once(fact, finite_numbers(name, numbers, words))
        else:
            codes, labels = owners.labels(fact, EMPTY_WORDS - {"na", "none"})
            text[name] = np.array([*map(str, labels), ""], dtype=object)[codes]
    values = np.array(list(numeric.values())).reshape(len(numeric), len(owners.units)).T
    return {"covariates": tuple(numeric), "covariate_values": values, "categories": text}
