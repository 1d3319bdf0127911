"""Cutting delimited text into columns: with pyarrow where the rows are regular, and line by line where not."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.cells.labels import count_names
from torchprog.reading.formats import limits
from torchprog.reading.formats.header import find_header, is_number

_DELIMITERS = "\t;,| "
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_HEAD_ROWS = 200


def split_text(
    data: bytes, delimiter: str | None, header: Sequence[str] | None, expected: Collection[str]
) -> tuple[list[str], list[pa.Array], str]:
    """The header, the columns as trimmed text with nulls for empty cells, and the delimiter."""
    if declared := re.match(rb'"?sep=([ -~\t])"?\n', data):
        data, delimiter = b"\n" + data[declared.end() :], delimiter or declared[1].decode()
    if delimiter is None:
        delimiter = _sniffed(data, expected)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\n\r\0':
        raise OptionError(f"The delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if delimiter == " ":
        data = _single_spaced(data)
    head = list(islice(_rows(data, delimiter), _HEAD_ROWS))
    limits.check_cells(0, max((len(row) for _, row in head), default=0))
    if header is None:
        position = find_header([row for _, row in head], expected)
        skipped, names = head[position]
        names = _with_row_names(names, [row for _, row in head[position + 1 :]])
    else:
        skipped, names = 0, list(header)
    if len(data) > min(limits.MAX_ROWS, limits.MAX_CELLS // max(len(names), 1)):  # Else it cannot have so many lines.
        limits.check_cells(data.count(b"\n") - skipped, len(names))
    columns = _regular(data, skipped, len(names), delimiter) or _ragged(data, skipped, len(names), delimiter)
    return names, [trimmed(columns.pop(0)) for _ in names], delimiter


def trimmed(cells: pa.Array) -> pa.Array:
    text = (cells.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
    if not text.isascii() or any(space in text for space in b" \t\n\v\f"):
        cells = pc.utf8_trim_whitespace(cells)
    lengths = pc.min_max(pc.binary_length(cells)).as_py()
    limits.check_cell_length(lengths["max"] or 0)
    return pc.if_else(pc.equal(cells, ""), None, cells) if lengths["min"] == 0 else cells


def _rows(data: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank or a comment, with the number of its last line."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield reader.line_num, row
    except csv.Error as error:
        limits.check_cell_length(csv.field_size_limit() if "limit" in str(error) else 0)
        raise DataError(f"Line {reader.line_num} cannot be cut into cells ({error}).") from error


def _sniffed(data: bytes, expected: Collection[str]) -> str:
    """The delimiter under which a row of names heads rows of its own width."""

    def merit(delimiter: str) -> tuple[float, ...]:
        head = data[: 2**20] if delimiter != " " else _single_spaced(data[: 2**17])
        try:
            rows = [row for _, row in islice(_rows(head, delimiter), _HEAD_ROWS)]
        except DataError:
            return (0,)
        width, count = (Counter(len(row) for row in rows if len(row) > 1).most_common(1) or [(0, 0)])[0]
        known = max((count_names(expected, row) for row in rows[:30]), default=0)
        names = any(len(row) in (width, width - 1) and not all(map(is_number, row)) for row in rows)
        return bool(width), min(known, 2), count > len(rows) / 2, delimiter != " ", names, count

    return max(_DELIMITERS, key=merit) if re.search(rb"[\t;,| ]", data) else ","


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    if b"  " in data:
        data = re.sub(rb"  +", b" ", data)
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _with_row_names(names: list[str], rows: list[list[str]]) -> list[str]:
    """R writes row names with no name above them; other programs end each row but the header with a delimiter."""
    if not rows or any(len(row) != len(names) + 1 for row in rows):
        return names
    if not any(row[-1].strip() for row in rows):
        return [*names, ""]
    return ["", *names] if all(row[0] == str(i) for i, row in enumerate(rows, 1)) else names


def _regular(data: bytes, skipped: int, width: int, delimiter: str) -> list[pa.Array] | None:
    start = 0
    for _ in range(skipped):
        start = data.find(b"\n", start) + 1 or len(data)
    quoted = data.find(b'"', start) >= 0
    if quoted and (data.count(b'"', start) % 2 or (delimiter != " " and f'{delimiter} "'.encode() in data)):
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = table.columns
    del table
    return [columns.pop(0).combine_chunks() for _ in names]


def _ragged(data: bytes, skipped: int, width: int, delimiter: str) -> list[pa.Array]:
    chunks: list[list[pa.Array]] = []
    short, previous = [], skipped
    rows = ((line, row) for line, row in _rows(data, delimiter) if line > skipped)
    while batch := list(islice(rows, 50_000)):
        kept = []
        for line, row in batch:
            if any(cell.count("\n") and cell.count(delimiter) >= max(width - 1, 1) for cell in row[-1:]):
                raise DataError(f"A quotation mark after line {previous} is never closed. Close or remove it.")
            previous = line
            if row[0].startswith("#") and len(row) != width:
                continue
            if any(cell.strip() for cell in row[width:]):
                raise DataError(
                    f"Line {line} has {len(row)} cells, and the header has {width}. Put quotes around any cell that "
                    f"holds {delimiter!r}, or name the right delimiter with --delimiter (delimiter= in Python)."
                )
            if len(row) < width:
                if delimiter == " " and len(row) > 1 and any(map(is_number, row[1:])):
                    raise DataError(
                        f"Line {line} has {len(row)} cells, and the header has {width}. With spaces for delimiters "
                        "nothing shows which are missing: write NaN for them, or save the table as CSV."
                    )
                short.append(line)
            kept.append((row + [""] * width)[:width])
        if kept:
            chunks.append([pa.array(cells, pa.string()) for cells in zip(*kept, strict=True)])
    if short:
        message = f"{len(short)} rows have fewer cells than the header, first at line {short[0]}; the rest are empty."
        warnings.warn(message, DataWarning, stacklevel=2)
    return [pa.chunked_array([chunk[i] for chunk in chunks], pa.string()).combine_chunks() for i in range(width)]
