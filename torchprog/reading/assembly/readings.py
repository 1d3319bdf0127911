"""The readings table as arrays: which columns are sensors, rows that repeat, and each life's window."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataError, DataWarning
from torchprog.reading.assembly.outcomes import FAILURE
from torchprog.reading.assembly.records import Records
from torchprog.reading.assembly.spans import Spans, in_order, paired
from torchprog.reading.cells.labels import find_name, listed, suggestion
from torchprog.reading.cells.numbers import finite_numbers, is_numeric, split_numbers
from torchprog.reading.columns import Columns

_BLOCK = 8192


class Measured(NamedTuple):
    """The readings, sorted by holder and tick. `values` has the sensors and then the conditions."""

    holder: Integers
    tick: Floats
    values: Floats
    sensors: list[str]
    conditions: list[str]


def measure(records: Records, spans: Spans) -> Measured:
    """The rows at which a machine ran, one for each time."""
    rows = records.readings
    sensors, conditions = measurements(rows.table, records.ignored)
    names = [*sensors, *conditions]
    values = side_by_side([*sensors.values(), *conditions.values()], len(rows.table))
    kept = np.flatnonzero((spans.of_reading >= 0) & records.running)
    step, gap = np.diff(spans.of_reading[kept]), np.diff(rows.tick[kept])
    if shuffled := ((step < 0) | ((step == 0) & (gap < 0))).any():
        kept = kept[in_order(spans.of_reading[kept], rows.tick[kept], stable=False)]
    if shuffled or len(kept) < len(values):
        values = values.take(kept, axis=0)
    holder, tick = spans.of_reading[kept], rows.tick[kept]

    def clash(row: int, column: int) -> str:
        when = f"{'' if records.clock.calendar else 'the age '}{records.clock.show(tick[row])}"
        return f"Unit {records.ids[rows.machine[kept[row]]]!r} has two different values of {names[column]!r} at {when}"

    starts = np.flatnonzero((np.diff(holder, prepend=-1) != 0) | (np.diff(tick, prepend=0) != 0))
    if len(starts) < len(tick):
        values = _merged(values, starts, rows.kind[kept] == FAILURE, records.layout.get("duplicates", "error"), clash)
        holder, tick = holder[starts], tick[starts]
    return Measured(holder, tick, values, list(sensors), list(conditions))


def windows(measured: Measured, spans: Spans) -> tuple[Integers, Integers]:
    """The first row of each life's readings, and the offsets of windows laid end to end."""
    if not len(measured.tick):
        return np.zeros(len(spans), np.int64), np.zeros(len(spans) + 1, np.int64)
    keys = paired(measured.holder, measured.tick)
    start = np.where(spans.follows, np.nextafter(spans.start, np.inf), spans.start)
    first = np.searchsorted(keys, paired(spans.holder, start))
    stop = np.searchsorted(keys, paired(spans.holder, spans.stop), side="right")
    return first, np.concatenate([[0], np.cumsum((stop - first).clip(0))])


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
            if not find_name(layout.get("unit", "unit"), table.names):
                message += " If it names machines, say so with --unit."
            warnings.warn(message, DataWarning, stacklevel=2)
    return sensors, conditions


def side_by_side(columns: Sequence[Floats], rows: int) -> Floats:
    """Shape (rows, columns). Block by block, which stays in the processor's cache, is quicker."""
    values = np.empty((rows, len(columns)))
    for start in range(0, rows, _BLOCK):
        for i, column in enumerate(columns):
            values[start : start + _BLOCK, i] = column[start : start + _BLOCK]
    return values


def _merged(values: Floats, starts: Integers, failure: Mask, how: str, clash: Callable[[int, int], str]) -> Floats:
    """One row for each run that begins at `starts`. A failure's row supersedes the others: the meter stalled."""
    if failure.any():
        final = np.logical_or.reduceat(failure[:, None] & ~np.isnan(values), starts)
        values = np.where(final.repeat(np.diff(starts, append=len(values)), 0) & ~failure[:, None], np.nan, values)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    differ = low < high
    if how == "error" and differ.any():
        row, column = np.argwhere(differ)[0]
        raise DataError(
            f"{clash(starts[row], column)}: {low[row, column]} and {high[row, column]} ({differ.any(1).sum()} such "
            "times in all). Remove the wrong rows, or if a meter stalled, merge them with --duplicates mean, min or "
            "max (duplicates= in Python). If the rows are of several machines, name their ids with --unit; if the "
            "clock restarted after a repair, number the lives in a column 'life'."
        )
    if how != "mean":
        return high if how == "max" else low
    seen = ~np.isnan(values)
    total, count = np.add.reduceat(np.where(seen, values, 0), starts), np.add.reduceat(seen * 1, starts)
    return np.where(differ, total / np.maximum(count, 1), low)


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
