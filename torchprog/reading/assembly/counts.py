"""Rows that stand for several like units."""

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.errors import DataError
from torchprog.reading.assembly.facts import Owners
from torchprog.reading.cells.labels import listed
from torchprog.reading.cells.numbers import split_numbers
from torchprog.reading.layout import flag
from torchprog.reading.lives import Lives

_MOST_SINGLE = 10_000
_SHARES = 2000  # In a larger fleet, about so many units stand for the failures, and as many for the rest.


def find_counts(owners: Owners) -> Floats | None:
    """How many units each life stands for."""
    records = owners.records
    if "count" not in records.layout:
        return None
    tables = records.events.table, records.readings.table
    if not (fact := records.fact("count", *tables)):
        raise tables[0].missing("count")
    numbers, rows = split_numbers(fact.column)[0], records.rows[fact.title]
    whole = (numbers >= 0) & (numbers < 1e15) & (numbers == numbers.round())
    if (wrong := ~whole & (rows.machine >= 0)).any():
        raise DataError(
            f"In {rows.table.place(wrong.argmax())}, the column {fact.column.name!r} of {flag('count')} holds "
            f"{listed([str(fact.column.iloc[wrong.argmax()])])}. Give a whole number of units, zero or more."
        )
    return np.nan_to_num(owners.once(fact, numbers), nan=1)


def dealt_out(lives: Lives) -> Lives:
    """Make each count single units or, in a large fleet, a few that share it, so that folds can divide them."""
    if lives.count is None:
        return lives
    count, copies = lives.count, lives.count.copy()
    if count.sum() > _MOST_SINGLE:
        for own in (lives.failed, ~lives.failed):
            fair = np.maximum(count[own] * (_SHARES / max(count[own].sum(), 1)), _SHARES / 2 / max(own.sum(), 1))
            copies[own] = np.minimum(count[own], fair.clip(1))
    index: Integers = np.arange(len(lives)).repeat(copies)
    if not len(index):
        raise DataError(f"Every row has the count 0 in the column that {flag('count')} names, so there is no unit.")
    number = np.arange(len(index)) - (copies.cumsum() - copies)[index]
    share = count[index] // copies[index] + (number < count[index] % copies[index])
    pairs = zip(index.tolist(), number.tolist(), strict=True)
    units = tuple(lives.units[i] if copies[i] == 1 else f"{lives.units[i]} #{k + 1}" for i, k in pairs)
    return lives.select(index).changed(units=units, count=share if (share > 1).any() else None)
