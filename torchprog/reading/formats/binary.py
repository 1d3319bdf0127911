"""Excel workbooks and Parquet files, whose cells come with types."""

import datetime
import io
import re
import warnings
from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa

from torchprog.errors import DataError, TorchprogError
from torchprog.reading.cells.labels import find_name, listed, tidy
from torchprog.reading.formats import limits
from torchprog.reading.formats.delimited import trimmed
from torchprog.reading.formats.header import find_header, is_index


def split_workbook(
    data: bytes, sheet: str | None, role: str | None, header: Sequence[str] | None, expected: Collection[str]
) -> tuple[list[str], list[pa.Array]]:
    """The header and the columns of one sheet, as text."""
    import openpyxl  # Only here, as it takes a third of a second.

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            rows = _cells(_chosen(book.worksheets, sheet, role))
    except TorchprogError:
        raise
    except Exception as error:  # Damaged XML raises nearly anything.
        raise DataError("It is not a whole Excel workbook. Save it again as .xlsx, or as CSV.") from error
    width = max(map(len, rows), default=0)
    position = find_header(rows[:200], expected) if header is None else -1
    names = list(rows[position] if header is None else header)
    names += [""] * (width - len(names))
    body = rows[position + 1 :]
    columns = [pa.array([row[i] if i < len(row) else "" for row in body], pa.string()) for i in range(len(names))]
    return names, [trimmed(cells) for cells in columns]


def read_parquet(data: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        limits.check_cells(file.metadata.num_rows, file.metadata.num_columns)
        groups = (file.metadata.row_group(i) for i in range(file.metadata.num_row_groups))
        limits.check_bytes(sum(group.total_byte_size for group in groups), limits.MAX_BYTES)
        table = file.read()
        table.validate(full=True)
        kept = [i for i, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
        frame = table.select(kept).replace_schema_metadata().to_pandas()
    except TorchprogError:
        raise
    except Exception as error:  # So do damaged pages and metadata.
        raise DataError("It is not a whole Parquet file. Copy or export it again.") from error
    frame.columns = pd.Index([tidy(name) for name in frame.columns])
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise DataError(f"It has two columns named {repeated[0]!r}. Rename or remove one.")
    saved_index = [name for name in frame if is_index(name) and name != "index" and frame[name].dtype.kind == "i"]
    return frame.drop(columns=saved_index).dropna(how="all").reset_index(drop=True)


def _chosen(sheets: list[Any], name: str | None, role: str | None) -> Any:
    titled = {sheet.title: sheet for sheet in sheets}
    if found := find_name(name or role, titled):
        return titled[found]
    if name is None:
        for sheet in sheets:
            sheet.reset_dimensions()
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        tables = [sheet for sheet in visible if _holds_table(sheet)] or visible or sheets
        if len(tables) == 1 or not _holds_table(tables[0]):
            return tables[0]
    problem = "It has several sheets" if name is None else f"It has no sheet {name!r}, only these"
    flag = "events-sheet" if role == "events" else "sheet"
    raise DataError(f"{problem}: {listed(titled, 20)}. Name one with --{flag} ({flag.replace('-', '_')}= in Python).")


def _holds_table(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), 200)
    return sum(sum(cell is not None for cell in row) > 1 for row in rows) > 1


def _cells(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # Many programs write a wrong size.
    rows, width = [], 0
    for count, cells in enumerate(sheet.iter_rows(), 1):
        row = [_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        width = max(width, len(row))
        limits.check_cells(count, width)
        if row:
            rows.append(row)
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        return repr(value / datetime.timedelta(days=1))
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)):
        return f"{value}0"  # A number cell is never in doubt, as the text 1.234 is.
    return str(value)
