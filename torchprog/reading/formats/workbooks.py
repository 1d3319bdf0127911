"""Excel's workbooks: xlsx, the binary xls, and the XML of 2003 that many programs save as xls."""

import datetime
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pyarrow as pa

from torchprog.errors import DataError, TorchprogError
from torchprog.reading.cells.labels import find_name, listed
from torchprog.reading.formats import limits
from torchprog.reading.formats.delimited import trimmed
from torchprog.reading.formats.header import find_header

_ZIP, _BINARY = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SPACE = "urn:schemas-microsoft-com:office:spreadsheet"
_SS = f"{{{_SPACE}}}"


class _Sheet(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterable[list[str]]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _BINARY)) or (data[:100].lstrip()[:1] == b"<" and _SPACE.encode() in data[:5000])


def split_workbook(
    data: bytes, sheet: str | None, role: str | None, header: Sequence[str] | None, expected: Collection[str]
) -> tuple[list[str], list[pa.Array]]:
    """The header and the columns of one sheet, as text."""
    limits.check_bytes(len(data), limits.MAX_WORKBOOK_BYTES)
    sheets = _xlsx if data.startswith(_ZIP) else _xls if data.startswith(_BINARY) else _xml
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = _filled(_chosen(sheets(data), sheet, role).rows())
    except (TorchprogError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Damage raises nearly anything, and a panic in Rust is no `Exception`.
        raise DataError(
            "It is not a whole Excel workbook, or it has a password. Save it again as .xlsx or CSV."
        ) from error
    width = max(map(len, rows), default=0)
    position = find_header(rows[:200], expected) if header is None else -1
    names = list(rows[position] if header is None else header)
    names += [""] * (width - len(names))
    body = rows[position + 1 :]
    columns = [pa.array([row[i] if i < len(row) else "" for row in body], pa.string()) for i in range(len(names))]
    return names, [trimmed(cells) for cells in columns]


def _chosen(sheets: list[_Sheet], name: str | None, role: str | None) -> _Sheet:
    titled = {sheet.title: sheet for sheet in sheets}
    if found := find_name(name or role, titled):
        return titled[found]
    if name is None:
        visible = [sheet for sheet in sheets if sheet.visible] or sheets
        tables = [sheet for sheet in visible if len(visible) > 1 and _holds_table(sheet)] or visible[:1]
        if len(tables) == 1:
            return tables[0]
    problem = "It has several sheets" if name is None else f"It has no sheet {name!r}, only these"
    flag = "events-sheet" if role == "events" else "sheet"
    remedy = f"Name one with --{flag} ({flag.replace('-', '_')}= in Python)."
    if role not in (None, "readings", "events"):
        remedy = f"Give the right one the name {role!r}."
    raise DataError(f"{problem}: {listed(titled, 20)}. {remedy}")


def _holds_table(sheet: _Sheet) -> bool:
    return sum(sum(map(bool, row)) > 1 for row in islice(sheet.rows(), 200)) > 1


def _filled(cells: Iterable[list[str]]) -> list[list[str]]:
    rows, width = [], 0
    for count, row in enumerate(cells, 1):
        while row and not row[-1]:
            row.pop()
        width = max(width, len(row))
        limits.check_cells(count, width)
        if row:
            rows.append(row)
    return rows


def _xlsx(data: bytes) -> list[_Sheet]:
    """By openpyxl, which streams the rows and tells a cell's format, such as the zeros before an id."""
    import openpyxl  # Only here, as it takes a third of a second.

    def rows(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # Many programs write a wrong size.
        return ([_text(cell.value, cell.number_format) for cell in cells] for cells in sheet.iter_rows())

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return [_Sheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet)) for sheet in book.worksheets]


def _xls(data: bytes) -> list[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    def rows(title: str) -> Iterator[list[str]]:
        for cells in book.get_sheet_by_name(title).to_python():
            yield [_text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in cells]

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return [
        _Sheet(each.name, each.visible == SheetVisibleEnum.Visible, partial(rows, each.name))
        for each in book.sheets_metadata
    ]


def _xml(data: bytes) -> list[_Sheet]:
    def rows(sheet: ElementTree.Element) -> Iterator[list[str]]:
        for row in sheet.iter(f"{_SS}Row"):
            texts: list[str] = []
            for cell in row.iterfind(f"{_SS}Cell"):
                # A cell may skip to a later column, and may span several.
                position = max(int(cell.get(f"{_SS}Index", 0)) - 1, len(texts))
                span = max(int(cell.get(f"{_SS}MergeAcross", 0)), 0)
                limits.check_cells(0, position + span)
                texts += [*[""] * (position - len(texts)), _xml_text(cell.find(f"{_SS}Data")), *[""] * span]
            yield texts

    if b"<!DOCTYPE" in data or b"<!ENTITY" in data:
        raise DataError("It declares XML entities, which no workbook does. Save it again as .xlsx or CSV.")
    book = ElementTree.fromstring(re.sub(rb"^\s*<\?xml[^>]*>", b"", data))  # The text is UTF-8 by now.
    return [
        _Sheet(each.get(f"{_SS}Name", ""), each.findtext("*/{*}Visible") is None, partial(rows, each))
        for each in book.iterfind(f"{_SS}Worksheet")
    ]


def _xml_text(data: ElementTree.Element | None) -> str:
    if data is None:
        return ""
    text, kind = "".join(data.itertext()), data.get(f"{_SS}Type")
    if kind == "DateTime":
        return text.removeprefix("1899-12-31T")  # A time of day.
    return _certain(text) if kind == "Number" else text


def _text(value: Any, number_format: str | None = None) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        return repr(value / datetime.timedelta(days=1))
    if type(value) is int and number_format and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    return _certain(repr(value)) if isinstance(value, float) else str(value)


def _certain(number: str) -> str:
    """A number cell is never in doubt, as the text 1.234 is."""
    return f"{number}0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", number) else number
