"""Finding the header among a table's first rows, and clearing away what is not data."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import count_names, fold, listed, tidy

_NUMBER = re.compile(r"[+−-]?[.,]?\d[\d.,:/ eETZ+'’-]*")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean)\s*:?")
_INDEX_NAMES = re.compile(r"|unnamed: \d+(\.\d+)?|index|level_0|#|row|\.\.\.1|__index_level_\d+__")


class NoHeaderError(DataError):
    """A table begins with its data."""


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so unlike a column's name."""
    return len(cell) < 100 and _NUMBER.fullmatch(cell.strip()) is not None


def find_header(rows: Sequence[Sequence[str]], expected: Collection[str]) -> int:
    """The position of the header: the row with the most expected names, else the first full row of words."""
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    if not any(filled):
        raise DataError("It is empty. Check that the export is complete.")
    width = Counter(len(row) for row in filled[len(filled) // 2 :] if row).most_common(1) or [(1, 0)]
    known = [count_names(expected, row) if len(row) > 1 else 0 for row in filled]
    if max(known) > 1:
        return known.index(max(known))
    full = [i for i, row in enumerate(filled) if row and len(row) >= width[0][0] - (width[0][0] > 3)]
    numbers = [sum(map(is_number, row)) for row in filled]
    data = next((i for i in full if 2 * numbers[i] >= len(filled[i])), len(rows))
    words = [i for i in full if i < data]
    # A cell of the first row of data may well say "Failed".
    if max(known) and (first := known.index(1)) <= data and first in full:
        above = [i for i in words if i < first and not numbers[i] and len(filled[i]) >= len(filled[first])]
        return above[-1] if above and numbers[first] else first
    if words:
        return max(words, key=lambda i: (len(filled[i]), -i))
    if full and numbers[full[0]] < len(filled[full[0]]) and not is_number(filled[full[0]][0]) and max(known):
        return full[0]
    raise NoHeaderError(
        f"It has no header: its first row is {listed(filled[full[0]] if full else filled[0])}. Add a row of names, or "
        "give them with --header unit,time,... (header= in Python)."
    )


def cleaned(header: Sequence[str], columns: Sequence[pa.Array]) -> dict[str, pa.Array]:
    """Name columns of trimmed text, without empty rows and columns, repeated headers, or a saved index."""
    names = [tidy(name) for name in header]
    if not columns:
        return {}
    empty, repeated = np.ones(len(columns[0]), bool), np.ones(len(columns[0]), bool)
    for name, cells in zip(names, columns, strict=True):
        if empty.any():
            empty &= cells.is_null().to_numpy(zero_copy_only=False)
        if name and repeated.any():
            same = pc.equal(pc.utf8_lower(pc.utf8_ltrim(cells, "\ufeff")), name.lower())
            repeated &= same.fill_null(False).to_numpy(zero_copy_only=False)
    if (dropped := empty | (repeated & any(names))).any():
        columns = [cells.filter(~dropped) for cells in columns]
    return _named(names, _without_totals(_without_units_row(columns)))


def is_index(name: str) -> bool:
    return _INDEX_NAMES.fullmatch(fold(name)) is not None


def _without_units_row(columns: Sequence[pa.Array]) -> Sequence[pa.Array]:
    """Historians put a row of engineering units under the header."""
    if len(columns[0]) < 3:
        return columns
    first, *later = zip(*(cells[:3].fill_null("").to_pylist() for cells in columns), strict=True)
    numeric = [i for i in range(len(first)) if all(is_number(row[i]) for row in later)]
    if len(numeric) < 2 or any(is_number(cell) for cell in first):
        return columns
    if any(cell and i not in numeric and cell == later[0][i] for i, cell in enumerate(first)):
        return columns
    message = f"Leaving out the row under the header, which has no number in it: {listed(filter(None, first))}."
    warnings.warn(message, DataWarning, stacklevel=2)
    return [cells[1:] for cells in columns]


def _without_totals(columns: Sequence[pa.Array]) -> Sequence[pa.Array]:
    rows = len(columns[0])
    first = next((cells for cells in columns if rows and cells[rows - 1].is_valid), None)
    if first is None or not _TOTAL.fullmatch(fold(first[rows - 1])):
        return columns
    if pc.sum(pc.equal(first, first[rows - 1])).as_py() > 1:
        return columns
    warnings.warn(
        f"Leaving out the last row, which begins with {first[rows - 1].as_py()!r}.", DataWarning, stacklevel=2
    )
    return [cells[: rows - 1] for cells in columns]


def _named(names: list[str], columns: Sequence[pa.Array]) -> dict[str, pa.Array]:
    table: dict[str, pa.Array] = {}
    for i, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if is_index(name) and (cells.null_count == len(cells) or (i < 3 and _counts_rows(name, cells))):
            continue
        if not name:
            name = f"Unnamed: {i}"
            message = f"Column {i + 1} has no name in the header, so it is not used unless you call it {name!r}."
            warnings.warn(message, DataWarning, stacklevel=2)
        if name in table and not table[name].equals(cells):
            raise DataError(f"It has two different columns named {name!r}. Rename or remove one.")
        table[name] = cells
    return table


def _counts_rows(name: str, cells: pa.Array) -> bool:
    if not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return False
    # A column called "index" may be a health index, whose values would repeat.
    return fold(name) != "index" or 2 * pc.count_distinct(cells).as_py() > len(cells)
