"""The one reader of users' tables."""

import os
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from torchprog.errors import DataError, OptionError
from torchprog.files import StrPath
from torchprog.reading.cells.labels import EMPTY_WORDS, find_name, fold
from torchprog.reading.cells.numbers import plain_numerals
from torchprog.reading.formats import limits
from torchprog.reading.formats.delimited import split_text
from torchprog.reading.formats.encoding import read_bounded, to_utf8, unpacked
from torchprog.reading.formats.header import cleaned
from torchprog.reading.formats.parquet import read_parquet
from torchprog.reading.formats.workbooks import is_workbook, split_workbook

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0)?")


def read_table(
    path: StrPath,
    *,
    labels: Collection[str] = (),
    texts: Collection[str] = (),
    numbers: Collection[str] | None = None,
    expected: Collection[str] = (),
    header: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    role: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, an Excel workbook or Parquet, compressed or not. The content decides, not the suffix.

    A column of nothing but numbers is float64. Any other stays text, with its numbers rewritten plainly, for
    `to_numbers` or `to_times` to finish.

    Args:
        path: A file, or "-" for standard input.
        labels: Columns of ids, which stay as they are written: whole numbers if all of them are, else text.
        texts: Columns that stay text.
        numbers: The only columns that may be numbers, where the others are known to be of no interest.
        expected: Other names that mark the header, where there is a title above it.
        header: The columns' names, for a file that has none.
        sheet: A workbook's sheet. By default the one that is named as `role`, or else its only table.
        encoding: By default what the file marks, else UTF-8, else Windows-1252.
        delimiter: One character, "tab", or "space" for any run of white space. By default it is detected.
        decimal: "." or ",", for a file whose numbers do not show it.
        role: What the table holds, such as "events".
    """
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Expected the path of a file, not a {type(path).__name__}. For frames, Fleet.from_frames.")
    if isinstance(header, str):
        raise OptionError(f"header must be a list of names, such as {header.split(',')}.")
    expected = {*labels, *expected}
    try:
        data = unpacked(_bytes(path))
        if data.startswith(b"PAR1"):
            return read_parquet(data)
        if not is_workbook(data):
            data = to_utf8(data, encoding)
        if is_workbook(data):
            names, columns = split_workbook(data, sheet, role, header, expected)
        else:
            names, columns, delimiter = split_text(data, delimiter, header, expected)
        del data
        table = cleaned(names, columns)
        plain = {find_name(name, table) for name in texts}
        if numbers is not None:
            plain |= set(table) - {find_name(name, table) for name in numbers}
        return _typed(table, {find_name(name, table) for name in labels}, plain, decimal, delimiter or "")
    except (MemoryError, pa.ArrowException) as error:
        raise DataError(f"Cannot hold {path} in memory. {limits.WAY_OUT}") from error
    except DataError as error:
        raise type(error)(f"Cannot read {path}. {error}") from error


def _bytes(path: StrPath) -> bytes:
    if path == "-":
        return read_bounded(sys.stdin.buffer)
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.check_bytes(size, limits.MAX_BYTES)
            return file.read() if size else read_bounded(file)
    except IsADirectoryError as error:
        raise DataError("It is a folder. Name its files.") from error
    except OSError as error:
        raise DataError(f"{error.strerror}. Check the path.") from error


def _typed(
    table: dict[str, pa.Array], labels: set[str | None], texts: set[str | None], decimal: str | None, delimiter: str
) -> pd.DataFrame:
    others = {name: cells for name, cells in table.items() if name not in labels and name not in texts}
    table = table | plain_numerals(others, decimal, delimiter)
    columns = {name: _labels(cells) if name in labels else _series(cells) for name, cells in table.items()}
    return pd.DataFrame(columns, copy=False)


def _series(cells: pa.Array) -> np.ndarray | pd.api.extensions.ExtensionArray:
    return (
        cells.to_numpy(zero_copy_only=False) if pa.types.is_floating(cells.type) else pd.array(cells, "string[pyarrow]")
    )


def _labels(cells: pa.Array) -> pd.Categorical:
    encoded = cells.dictionary_encode()
    texts = encoded.dictionary.to_pylist()
    # pandas writes 1.0 for 1 in a column with an empty cell.
    if all(_WHOLE.fullmatch(text) or fold(text) in EMPTY_WORDS for text in texts):
        texts = [int(match[1]) if (match := _WHOLE.fullmatch(text)) else text for text in texts]
    codes, values = pd.factorize(np.array(texts, dtype=object))
    rows = np.append(codes, -1)[encoded.indices.fill_null(-1).to_numpy()]
    return pd.Categorical.from_codes(rows, pd.Index(values, dtype=object), validate=False)
