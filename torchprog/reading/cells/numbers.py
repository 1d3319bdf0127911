"""Numbers as people write them: decimal commas, thousands separators, and status text among the readings."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import EMPTY_WORDS, listed

_EXPONENT = r"([eE][+-]?\d+)?"
_PLAIN = rf"^[+-]?((\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))$"
_BOOLEAN = "(?i)^(true|false)$"
_SPACES = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_STATUS = (
    r"(?i)^(#.*|\?.*|bad.*|.*time ?d? ?out|.*fail(ed|ure)?|err(or)?|fault|no (data|sample|result|value)|shutdown|"
    r"off ?line|not connect.*|invalid.*|missing|(over|under) ?range|out of serv.*|scan off|pt created|intf shut)$"
)


def plain_numerals(columns: Mapping[str, pa.Array], decimal: str | None, delimiter: str = "") -> dict[str, pa.Array]:
    """Rewrite the numbers in columns of text with a decimal point and no grouping. Other cells stay as they are.

    A column is read by its own cells where they settle the decimal mark, else by the rest of its table.

    Returns:
        A column of nothing but numbers as float64, and any other as text.
    """
    floats = {name: _cast(cells) for name, cells in columns.items()}
    columns = {name: _signed(cells) if floats[name] is None else cells for name, cells in columns.items()}
    marks = {name: _decimal_mark(name, cells) for name, cells in columns.items() if floats[name] is None}
    if decimal is None and delimiter != ";" and not any(_has_comma_numbers(columns[name]) for name in marks):
        decimal = "."  # The usual file, whose columns of plain numbers need no second look.
    if decimal is None:
        marks |= {name: _decimal_mark(name, cells) for name, cells in columns.items() if name not in marks}
    settled = {mark for mark in marks.values() if mark}
    result = {}
    for name, cells in columns.items():
        mark = marks.get(name) or decimal or _likely_mark(name, cells, settled, delimiter)
        if (mark == "." or not _holds(cells, ".")) and floats[name] is not None:
            result[name] = floats[name]
            continue
        rewritten = _rewrite(cells, mark)
        numbers = None if rewritten is cells else _cast(rewritten)
        result[name] = rewritten if numbers is None else numbers
    return result


def split_numbers(column: pd.Series) -> tuple[NDArray[np.float64], pa.Array]:
    """A column's numbers, NaN where there is none, and the text of its other cells that are not empty."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(np.float64, na_value=np.nan), pa.array([], pa.string())
    cells = to_text(column)
    if _all(cells[:100], _BOOLEAN) and _all(cells, _BOOLEAN):
        cells = pc.cast(pc.starts_with(cells, "t", ignore_case=True), pa.float64())
    elif (split := _numbers_and_words(cells)) is not None:
        return split
    else:
        cells = plain_numerals({str(column.name): cells}, None)[str(column.name)]
    if pa.types.is_floating(cells.type):
        return cells.to_numpy(zero_copy_only=False), pa.array([], pa.string())
    numeric = pc.match_substring_regex(cells, _PLAIN).fill_null(False)
    numbers = pc.cast(pc.if_else(numeric, cells, None), pa.float64())
    text = cells.filter(pc.invert(numeric))
    return numbers.to_numpy(zero_copy_only=False), text.filter(~is_empty(text))


def is_numeric(numbers: NDArray[np.float64], text: pa.Array) -> bool:
    """Whether a column is one of numbers, where a historian may have put a few kinds of status text."""
    if not (words := count_words(text)):
        return True
    seen = numbers[~np.isnan(numbers)]
    return len(seen) > len(text) or len(np.unique(seen)) > words


def count_words(text: pa.Array) -> int:
    """The number of different cells that are not a historian's status."""
    kinds = pc.unique(text)
    return len(kinds) - (pc.sum(pc.match_substring_regex(kinds, _STATUS)).as_py() or 0)


def to_numbers(column: pd.Series) -> NDArray[np.float64]:
    """A column as floats. Text and infinite values become empty cells, and a warning counts them."""
    return finite_numbers(str(column.name), *split_numbers(column))


def finite_numbers(name: str, numbers: NDArray[np.float64], text: pa.Array) -> NDArray[np.float64]:
    """The second half of `to_numbers`, for a column that has been split already."""
    if len(text):
        kinds = listed(sorted(pc.unique(text).to_pylist()))
        message = f"The column {name!r} has text in {len(text)} of its cells ({kinds}), read as empty."
        warnings.warn(message, DataWarning, stacklevel=2)
    # Historians write the largest float for "no value", and its square would overflow.
    if (infinite := np.abs(numbers) >= 1e38).any():
        message = f"The column {name!r} has an infinite value in {infinite.sum()} of its cells, read as empty."
        warnings.warn(message, DataWarning, stacklevel=2)
        return np.where(infinite, np.nan, numbers)
    return numbers


def to_text(column: pd.Series) -> pa.Array:
    """Any column as trimmed text."""
    cells = pa.array(column.astype("string[pyarrow]"), from_pandas=True)
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return pc.utf8_trim_whitespace(cells)


def is_empty(cells: pa.Array) -> NDArray[np.bool_]:
    empty = pc.is_in(pc.utf8_lower(cells.fill_null("")), pa.array(sorted(EMPTY_WORDS), cells.type))
    return empty.to_numpy(zero_copy_only=False)


def _cast(cells: pa.Array) -> pa.Array | None:
    try:
        pc.cast(cells[:100], pa.float64())  # A cast that fails does so only after its whole work.
        return pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None


def _holds(cells: pa.Array, characters: str) -> bool:
    """Whether any cell may hold one of the characters. A search of the bytes is far quicker than one of each cell."""
    data = (cells.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
    wanted = filter(str.isascii, characters) if not characters.isascii() and data.isascii() else characters
    return any(character.encode() in data for character in wanted)


def _numbers_and_words(cells: pa.Array) -> tuple[NDArray[np.float64], pa.Array] | None:
    """`split_numbers` without regular expressions, for the usual mixture of plain numbers and status words."""
    plain = pc.equal(pc.binary_length(pc.ascii_ltrim(cells, "0123456789.+-eE")), 0)
    words = cells.filter(pc.invert(plain))
    if _any(pc.unique(words), r"(?i)^[^\pL?]*\pN[^\pL]*(e[+-]?\d+)?$|^[+-]?inf"):
        return None
    if (numbers := _cast(cells.filter(plain))) is None:
        return None
    values = np.full(len(cells), np.nan)
    values[plain.fill_null(False).to_numpy(zero_copy_only=False)] = numbers.to_numpy()
    return values, words.filter(~is_empty(words))


def _has_comma_numbers(cells: pa.Array) -> bool:
    return _holds(cells, ",") and _any(cells, r"^[^,]*\d,\d[^,]*$")


def _any(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _all(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _signed(cells: pa.Array) -> pa.Array:
    """Write ASCII digits, and a leading minus for (1.5) and 1.5- as ledgers have them."""
    if _holds(cells, "０１２３４５６７８９"):
        wide = pc.match_substring_regex(cells, "^[０-９．，－＋−0-9.,+-]+$")
        cells = pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)
    if _holds(cells, ")") or pc.any(pc.ends_with(cells, "-")).as_py():
        cells = pc.replace_substring_regex(cells, r"^(?:\((\d[\d.,]*)\)|(\d[\d.,]*)-)$", r"-\1\2")
    return cells


def _numeral(mark: str) -> str:
    """A number with this decimal mark, grouped or not. In India the groups before the last have two digits."""
    group = f"[{_OTHER[mark]}{_SPACES}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+" + (r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else "")
    return rf"^[+−-]?(({whole})([{mark}]\d*)?|[{mark}]\d+){_EXPONENT}$"


def _decimal_mark(name: str, cells: pa.Array) -> str | None:
    """The mark that some cell can only be read with."""
    commas, points = _holds(cells, ","), _holds(cells, ".")
    if not commas and not points:
        return None
    if commas != points and len(cells) > 1000 and (mark := _decimal_mark(name, cells[:1000])):
        return mark
    if not commas:
        return "." if _any(cells, r"^[+−-]?((\d{4,}|0?)\.\d+|[\d ']+\.(\d\d?|\d{4,})|[\d.]+[eE][+-]?\d+)$") else None
    point, comma = (pc.match_substring_regex(cells, _numeral(mark)) for mark in ".,")
    only_point, only_comma = cells.filter(pc.and_not(point, comma)), cells.filter(pc.and_not(comma, point))
    if len(only_point) and len(only_comma):
        if _any(cells.filter(pc.and_(point, comma)), "[.,]"):
            raise DataError(
                f"The column {name!r} mixes decimal points ({only_point[0]}) and decimal commas ({only_comma[0]}), "
                "so a number like 1,234 in it has two meanings. Write all its numbers in one way."
            )
        return "both"
    return "." if len(only_point) else "," if len(only_comma) else None


def _likely_mark(name: str, cells: pa.Array, settled: set[str], delimiter: str) -> str:
    """The mark of a column whose cells, like 1,234, can all be read in two ways."""
    doubtful = cells.filter(pc.match_substring_regex(cells, r"^[+−-]?[1-9]\d{0,2}[.,]\d{3}$"))
    if not len(doubtful):
        return "."
    example = doubtful[0].as_py()
    if len(settled) == 1:
        return next(iter(settled))
    if "." in example and (delimiter != ";" or settled):
        return "."
    if "," in example and delimiter == ";":
        return ","
    if "," in example and delimiter == "," and _any(cells, r"^[+−-]?\d{1,3}$"):
        return "."
    raise DataError(
        f"{example!r} in the column {name!r} may be a fraction or a number of thousands, and nothing else in the "
        "table settles it. Name the decimal mark: --decimal . or --decimal , (decimal= in Python)."
    )


def _rewrite(cells: pa.Array, mark: str) -> pa.Array:
    if _all(cells[:100], r"\d:\d"):
        return cells  # Time stamps.
    if mark == "both":
        return _respelt(_respelt(cells, "."), ",")
    if not _holds(cells, f"{_OTHER[mark]}−") and not (_holds(cells, _SPACES) and _grouped_by_spaces(cells)):
        if mark == "." or not _holds(cells, ","):
            return cells
        if (numbers := _cast(_with_points(cells))) is not None:
            return numbers
    return _respelt(cells, mark)


def _respelt(cells: pa.Array, mark: str) -> pa.Array:
    plain = pc.replace_substring_regex(cells, f"[{_OTHER[mark]}{_SPACES}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    return pc.if_else(pc.match_substring_regex(cells, _numeral(mark)), plain, cells)


def _grouped_by_spaces(cells: pa.Array) -> bool:
    odd = pc.ascii_ltrim(cells, "0123456789+-")
    return any(pc.any(pc.starts_with(odd, space)).as_py() for space in _SPACES)


def _with_points(cells: pa.Array) -> pa.Array:
    validity, offsets, data = cells.buffers()
    swapped = pa.py_buffer(data.to_pybytes().replace(b",", b"."))
    return pa.Array.from_buffers(cells.type, len(cells), [validity, offsets, swapped], offset=cells.offset)
