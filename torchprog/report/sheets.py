"""Writing a table of results, in which users' text stays text when a spreadsheet opens it."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from torchprog.files import StrPath, atomic_write

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_table(frame: pd.DataFrame, path: StrPath | None = None) -> None:
    """Write CSV to standard output, or a file whose suffix chooses the format: .xlsx, .parquet, .tsv, else CSV."""
    if path is None or path == "-":
        write_stdout(_as_text(frame).to_csv(index=False, lineterminator="\n"))
        return
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(frame, temporary)
        elif suffix == ".parquet":
            mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
            frame.astype(dict.fromkeys(mixed, str)).to_parquet(temporary, index=False)
        else:
            packing = "gzip" if suffix == ".gz" else None
            _as_text(frame).to_csv(temporary, index=False, sep="\t" if suffix == ".tsv" else ",", compression=packing)


def write_stdout(text: str) -> None:
    """Write as UTF-8 whatever the locale, which may have no way to spell a user's ids."""
    if not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
    sys.stdout.buffer.flush()


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """CSV has no types, so text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell

    text = frame.copy()
    for name in frame:
        if pd.api.types.is_object_dtype(frame[name]) or pd.api.types.is_string_dtype(frame[name]):
            text[name] = pd.Series([inert(cell) for cell in frame[name]], frame.index, dtype=object)
    return text.rename(columns=inert)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    import openpyxl

    def plain(cell: Any) -> Any:
        if isinstance(cell, str):
            return _CONTROL.sub("\ufffd", cell)
        return None if pd.isna(cell) else cell.tz_localize(None) if isinstance(cell, pd.Timestamp) else cell

    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([plain(cell) for cell in row])
    for column in sheet.columns:
        sheet.column_dimensions[column[0].column_letter].width = 20 if column[-1].is_date else 14
        for cell in column:
            if isinstance(cell.value, str):
                cell.data_type = "s"
    sheet.freeze_panes = "B2"
    book.save(path)
