"""From a building system's export to the columns of a health log."""

import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.dates import to_times
from torchprog.reading.cells.labels import find_name, listed, suggestion
from torchprog.reading.cells.numbers import is_empty, to_text
from torchprog.reading.tags import split_tags, stacked

_FLAGGED = ("time", "unit", "power", "cop", "response", "load", "t_cond", "t_evap", "flow", "t_return")
_LONGEST_FOOTER = 40


def find_column(frame: pd.DataFrame, name: str, role: str, flagged: bool = True) -> str:
    """The table's own spelling of a column's name. `flagged` says whether the role has a flag of that name."""
    found = find_name(name, frame.columns)
    if found is None:
        remedy = f"Name it with --{role.replace('_', '-')} ({role}= in Python)."
        if role == "load":
            remedy += " With no load in the log, name the chilled water's return temperature with --t-return."
        if role == "power" and any(find_name("power", str(each).split(".")[1:]) for each in frame.columns):
            remedy += " For several machines as tags, pass --tag-pattern '{unit}.{sensor}'."
        raise DataError(
            f"The log has no column {name!r}.{suggestion(name, frame.columns)} It has {listed(frame.columns, 20)}. "
            + (remedy if flagged and role in _FLAGGED else "It is named among the conditions, or the physics takes it.")
        )
    if list(frame.columns).count(found) > 1:
        raise DataError(f"The log has two columns {found!r}. Rename or remove one.")
    return found


def constant(frame: pd.DataFrame, name: str | float) -> Floats | None:
    """A number that is given in place of a column, once for each row. None if it is a column's name."""
    try:
        value = float(name)
    except ValueError:
        return None
    return np.full(len(frame), value) if np.isfinite(value) and not find_name(name, frame.columns) else None


def without_footer(frame: pd.DataFrame, time: str, time_format: str | None) -> pd.DataFrame:
    """Drop the last rows if they have words in place of a time: averages, totals and remarks."""
    name = find_name(time, frame.columns)
    if name is None or not isinstance(column := frame[name], pd.Series) or column.dtype.kind in "iufmM":
        return frame
    cells = to_text(column)
    filled, words = np.flatnonzero(~is_empty(cells)), list[int]()
    for row in filled[: -_LONGEST_FOOTER - 1 : -1].tolist():
        try:
            to_times(column.iloc[[row]], True, time_format)
        except DataError:
            try:
                to_times(column.iloc[[row]], False, time_format)
            except DataError:
                words.insert(0, row)
                continue
        if not words:
            break
        found = listed(cells.take(words).to_pylist())
        message = f"Leaving out the last {len(frame) - row - 1} rows, which have {found} in place of a time."
        warnings.warn(message, DataWarning, stacklevel=3)
        return frame.iloc[: row + 1]
    return frame


def by_machine(frame: pd.DataFrame, pattern: str, named: Collection[str], unit: str, response: str) -> pd.DataFrame:
    """A wide table of tags as one with a row for each machine and time.

    Args:
        frame: The table.
        pattern: Such as "{unit}.{sensor}".
        named: The columns or sensors that are wanted. A whole tag among them holds for every machine.
        unit: The name for the column of machines.
        response: The sensor that marks a machine. Other equipment in the table is left out.
    """
    whole = [found for name in named if (found := find_name(name, frame.columns))]
    tags = split_tags([name for name in frame.columns if name not in whole], pattern)
    machines = [machine for machine, sensor in tags.values() if find_name(response, [sensor])]
    if not machines:
        sensors = list(dict.fromkeys(sensor for _, sensor in tags.values()))
        raise DataError(
            f"No tag has the sensor {response!r}.{suggestion(response, sensors)} They have {listed(sensors, 20)}. "
            "Name it with --power or --response, without the machine's part of the tag."
        )
    wanted = {tag: parts for tag, parts in tags.items() if find_name(parts[0], machines)}
    wanted = {tag: parts for tag, parts in wanted.items() if any(find_name(name, parts[1:]) for name in named)}
    return stacked(frame[list(dict.fromkeys([*whole, *wanted]))], wanted, unit)
