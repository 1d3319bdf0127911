"""Any DataFrame as a plain one: one level of tidy names, no index that matters, and no Arrow types."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import find_name, fold, listed, tidy
from torchprog.reading.tags import stacked

_STATISTICS = {"mean", "min", "max", "std", "var", "sum", "median", "first", "last", "count"}


def plain_frame(frame: Any, title: str, layout: Mapping[str, Any]) -> pd.DataFrame:
    """A frame that shares the data of the user's, which stays as it is."""
    if frame is None:
        return pd.DataFrame()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"The {title} must be a DataFrame, not a {type(frame).__name__}. For files, Fleet.read.")
    frame, time = frame.copy(deep=False), layout.get("time", "time")
    tags: dict[str, tuple[str, str]] = {}
    if isinstance(frame.columns, pd.MultiIndex):
        names, tags = _one_level(frame, layout) if title == "readings" else (_joined(_parts(frame)), {})
        frame.columns = pd.Index(names, dtype=object)
    if frame.index.dtype.kind in "mM" and frame.index.name is None and not find_name(time, map(tidy, frame.columns)):
        frame.index = frame.index.rename(time)
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    frame.index, frame.columns = pd.RangeIndex(len(frame)), pd.Index(map(tidy, frame.columns), dtype=object)
    if repeated := [name for name, count in Counter(frame.columns).items() if count > 1]:
        raise DataError(f"The {title} have two columns named {listed(repeated)}. Rename or remove one.")
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.ArrowDtype):
            frame[name] = _from_arrow(pa.array(frame[name]))
    return stacked(frame, tags, layout.get("unit", "unit")) if tags else frame


def _from_arrow(cells: pa.Array) -> pd.Series:
    if pa.types.is_decimal(cells.type) and cells.type.scale:
        cells = cells.cast(pa.float64())
    return cells.to_pandas(date_as_object=False, integer_object_nulls=True)


def _parts(frame: pd.DataFrame) -> list[list[str]]:
    """Each column's names, without those that pandas makes up for an empty cell."""
    return [
        [text for name in names if not pd.isna(name) and not re.fullmatch(r"|Unnamed: .*", text := tidy(name))]
        for names in frame.columns
    ]


def _joined(parts: list[list[str]]) -> list[str]:
    """The first name where that is enough, as above a row of engineering units."""
    uses = Counter(each[0] for each in parts if each)
    return [" ".join(each[:1] if each and uses[each[0]] == 1 else each) for each in parts]


def _one_level(frame: pd.DataFrame, layout: Mapping[str, Any]) -> tuple[list[str], dict[str, tuple[str, str]]]:
    """Flat names and, where one level names machines, each such column's machine and sensor."""
    parts, unit = _parts(frame), layout.get("unit", "unit")
    if pattern := layout.get("tag_pattern"):
        between = re.search(r"\}(.+?)\{", pattern)
        return [(between[1] if between else ".").join(each) for each in parts], {}
    levels, names = [tidy(name) for name in frame.columns.names], _joined(parts)
    full = [each for each in parts if len(each) == len(levels)]
    if find_name(unit, [*names, *map(tidy, frame.index.names)]):
        return names, {}
    if found := find_name(unit, levels):
        level = levels.index(found)
    elif len(full) > len({each[0] for each in full}) > 1 and not {fold(each[-1]) for each in full} <= _STATISTICS:
        level = 0
        message = (
            f"Taking the first level of the columns for machines: {listed(dict.fromkeys(each[0] for each in full))}. "
            f"To say which level it is, give it the name {unit!r}."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    else:
        return names, {}
    tags = {" ".join(each): (each[level], " ".join(each[:level] + each[level + 1 :])) for each in full}
    return [" ".join(each) for each in parts], tags
