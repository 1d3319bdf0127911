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
    """Write CSV to standard output, or a file whose suffix chooses the format: .xlsx, .parquet, .tsv, else CSV.

    A terminal and a workbook are for people, and get short numbers. All else keeps every digit.
    """
    if path is None or path == "-":
        write_stdout(for_terminal(frame) + "\n" if sys.stdout.isatty() else as_csv(frame))
        return
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(_shortened(frame), temporary)
        elif suffix == ".parquet":
            mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
            frame.astype(dict.fromkeys(mixed, str)).to_parquet(temporary, index=False)
        else:
            packing = "gzip" if suffix == ".gz" else None
            _as_text(frame).to_csv(temporary, index=False, sep="\t" if suffix == ".tsv" else ",", compression=packing)


def as_csv(frame: pd.DataFrame) -> str:
    return _as_text(frame).to_csv(index=False, lineterminator="\n")


def for_terminal(frame: pd.DataFrame) -> str:
    """In aligned columns, and without the control characters by which text could steer a terminal."""

    def shown(cell: Any) -> str:
        if isinstance(cell, pd.Timestamp):
            return f"{cell:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
        return "" if pd.isna(cell) else f"{cell:.15g}" if isinstance(cell, float) else _CONTROL.sub("\ufffd", str(cell))

    return _shortened(frame).astype(object).map(shown).rename(columns=shown).to_string(index=False)


def write_stdout(text: str) -> None:
    """Write as UTF-8 whatever the locale, which may have no way to spell a user's ids."""
    if not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
    sys.stdout.buffer.flush()


def _shortened(frame: pd.DataFrame) -> pd.DataFrame:
    """Four digits, or all before the point. Ids and times tell rows apart, and stay whole."""

    def short(value: float) -> float:
        return round(value, 0) if abs(value) >= 1000 else float(f"{value:.4g}")

    names = [name for name in frame.select_dtypes("float") if name not in ("unit", "machine", "time")]
    return frame.assign(**{name: frame[name].map(short) for name in names})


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
