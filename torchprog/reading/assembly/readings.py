"""The readings table as arrays: which columns are sensors, the long form, and rows that repeat."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers
from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import Label, find_name, fold, listed, suggestion, to_labels
from torchprog.reading.cells.numbers import finite_numbers, is_numeric, split_numbers
from torchprog.reading.formats.limits import check_cells
from torchprog.reading.layout import UNIT_ROLES, Columns

_BLOCK = 8192


def measurements(table: Columns, ignored: dict[str, str]) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The sensors and the conditions, by name, with a value for each row. Columns left out go into `ignored`."""
    layout = table.layout
    columns = {name: table.frame[name] for name in table.left}
    for name in layout.get("ignore", ()):
        if found := find_name(name, columns):
            ignored[found] = "named in ignore"
            del columns[found]
    conditions = _named(columns, "conditions", table)
    if "sensors" in layout:
        sensors = _named(columns, "sensors", table)
        ignored |= dict.fromkeys(columns, "not named in sensors")
        return sensors, conditions
    sensors = {}
    for name, column in columns.items():
        numbers, text = split_numbers(column)
        if is_numeric(numbers, text):
            sensors[name] = finite_numbers(name, numbers, text)
        else:
            ignored[name] = f"holds text, such as {listed([text[0].as_py()])}"
            message = f"The readings column {name!r} {ignored[name]}, so it is not a sensor."
            warnings.warn(message, DataWarning, stacklevel=2)
    return sensors, conditions


def side_by_side(columns: Sequence[Floats], rows: int) -> Floats:
    """Shape (rows, columns). Block by block, which stays in the processor's cache, is quicker."""
    values = np.empty((rows, len(columns)))
    for start in range(0, rows, _BLOCK):
        for i, column in enumerate(columns):
            values[start : start + _BLOCK, i] = column[start : start + _BLOCK]
    return values


def one_row_a_time(
    owner: Integers, times: Floats, values: Floats, names: Sequence[str], units: Sequence[Label], duplicates: str
) -> tuple[Integers, Floats, Floats]:
    """Sort the rows by unit and time, and merge those of one unit at one time."""
    step, gap = np.diff(owner), np.diff(times)
    if ((step < 0) | ((step == 0) & (gap < 0))).any():
        # Sorting 16-bit keys is a radix sort, in linear time.
        key = owner.astype(np.uint16) if len(units) <= 2**16 else owner
        order = np.argsort(times)
        order = order[np.argsort(key[order], kind="stable")]
        owner, times, values = owner[order], times[order], values.take(order, axis=0)
        step, gap = np.diff(owner), np.diff(times)
    fresh = (step != 0) | (gap != 0)
    if fresh.all():
        return owner, times, values
    starts = np.flatnonzero(np.concatenate([[True], fresh]))
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    clash = low < high
    if duplicates == "error" and clash.any():
        row, column = np.argwhere(clash)[0]
        raise DataError(
            f"Unit {units[owner[starts[row]]]!r} has two different values of {names[column]!r} at the age "
            f"{times[starts[row]]:.10g}: {low[row, column]} and {high[row, column]} ({clash.any(1).sum()} such times "
            "in all). Remove the wrong rows, or merge them with --duplicates mean, min or max (duplicates= in Python). "
            "If the unit's clock restarted after a repair, number its lives in a column 'life'."
        )
    merged = high if duplicates == "max" else low
    if duplicates == "mean":
        seen = ~np.isnan(values)
        total, count = np.add.reduceat(np.where(seen, values, 0), starts), np.add.reduceat(seen * 1, starts)
        merged = np.where(clash, total / np.maximum(count, 1), low)
    return owner[starts], times[starts], merged


def _named(columns: dict[str, pd.Series], kind: str, table: Columns) -> dict[str, Floats]:
    chosen, rows = {}, len(table)
    for name in table.layout.get(kind, ()):
        if found := find_name(name, columns):
            numbers, text = split_numbers(columns.pop(found))
            if len(text) and np.isnan(numbers).all() and not is_numeric(numbers, text) and kind == "conditions":
                raise DataError(f"The condition {name!r} holds text ({text[0]}). Give each of its states a number.")
            chosen[name] = finite_numbers(name, numbers, text)
        elif rows and not table.long:
            raise DataError(
                f"The readings have no column {name!r}, which is named in {kind}.{suggestion(name, columns)} "
                f"There are {listed(columns, 30) or 'no others'}. Add it, with empty cells if it was not measured."
            )
        else:
            chosen[name] = np.full(rows, np.nan)
            if rows:
                warnings.warn(f"No reading has the tag {name!r}, so it is empty.", DataWarning, stacklevel=2)
    return chosen


def widened(table: Columns, ignored: dict[str, str]) -> Columns:
    """The long form (unit, time, tag, value) with one column a tag. Any other table stays as it is."""
    layout = table.layout
    tag = table.find("tag") or find_name("sensor", table.left)
    if not table.names or not ((tag and table.find("value")) or "tag" in layout or "value" in layout):
        return table
    codes, tags = to_labels(table.pop(tag) if tag else table.require("tag"))
    value = table.require("value")
    keys = [name for role in ("unit", "time", "life") if (name := table.find(role))]
    if not keys:
        raise table.missing("unit")
    keys += [name for name in table.left if fold(name) == "date" and name not in keys]
    named = [*layout.get("covariates", ()), *layout.get("conditions", ())]
    kept = {*keys, *map(table.find, UNIT_ROLES), *(find_name(name, table.left) for name in named)}
    if others := [name for name in table.left if name not in kept]:
        ignored |= dict.fromkeys(others, "not part of the long form")
        warnings.warn(f"The readings are in long form, so {listed(others)} is not used.", DataWarning, stacklevel=2)
    # A tag that repeats at one time gets a row of its own, and is merged or refused like any repeated row.
    moment = table.frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    repeat = pd.Series(moment).groupby(moment * (len(tags) + 1) + codes).cumcount().to_numpy()
    _, first, row = np.unique(repeat * len(table) + moment, return_index=True, return_inverse=True)
    check_cells(len(first), len(tags))
    wide = table.frame[[name for name in table.left if name in kept]].iloc[first].reset_index(drop=True)
    source = np.full((len(tags) + 1, len(first)), -1, np.int32)
    source[codes, row] = np.arange(len(table))
    cells = value.astype(float).array if pd.api.types.is_numeric_dtype(value) else value.array
    columns = {str(name): cells.take(source[i], allow_fill=True) for i, name in enumerate(tags)}
    return Columns(pd.concat([wide, pd.DataFrame(columns)], axis=1), table.title, layout, long=True)
