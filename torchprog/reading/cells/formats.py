"""Times in a form that the user names, and durations written as text."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from torchprog.arrays import Floats
from torchprog.errors import DataError, OptionError
from torchprog.reading.cells.labels import listed
from torchprog.reading.cells.numbers import is_empty, split_numbers, to_text

_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3, "excel": 86_400e6}
_EXCEL_1970 = 25_569
_CODED_DATES = {
    "excel": ("a spreadsheet's day numbers", 36_526, 54_789),
    "%Y%m%d": ("dates written as YYYYMMDD", 19_900_101, 20_500_101),
    "s": ("seconds since 1970", 9e8, 2.5e9),
    "ms": ("milliseconds since 1970", 9e11, 2.5e12),
    "us": ("microseconds since 1970", 9e14, 2.5e15),
    "ns": ("nanoseconds since 1970", 9e17, 2.5e18),
}
_DURATION = r"(?i)^(\d+ days?\b|P\d+D(T|$)|PT\d|(2[4-9]|[3-9]\d|\d{3,}):\d\d(:\d\d(\.\d+)?)?$)"


def check_time_format(form: str) -> None:
    try:
        if form not in _MICROSECONDS:
            if "%" not in form:
                raise ValueError(form)
            pd.to_datetime(["0"], format=form, errors="coerce")
    except Exception as error:  # pandas turns the pattern into a regular expression, which has errors of its own.
        raise OptionError(
            f"--time-format (time_format= in Python) is one of {', '.join(_MICROSECONDS)}, or a strptime pattern such "
            f"as '%d.%m.%Y %H:%M', not {form!r}."
        ) from error


def coded_as(numbers: Floats) -> tuple[str, str] | None:
    """The `time_format` under which all the numbers would be recent dates, and its name in words."""
    if len(numbers := numbers[~np.isnan(numbers)]):
        for form, (what, low, high) in _CODED_DATES.items():
            if low <= numbers.min() and numbers.max() <= high:
                return form, what
    return None


def formatted_dates(column: pd.Series, form: str) -> pd.DatetimeIndex | None:
    """A column's dates under a `time_format`. None where no cell is of that form, as in a table of plain dates."""
    if column.dtype.kind in "mM":
        return None
    return _counted(column, form) if form in _MICROSECONDS else _patterned(column, form)


def durations(column: pd.Series) -> Floats | None:
    """Days, from text such as "2 days 12:00:00", "P2DT12H" or "60:00:00". None for any other column."""
    cells = pc.replace_substring_regex(to_text(column), "[\u00a0\u202f]", " ")
    if not pc.any(pc.match_substring_regex(cells, _DURATION)).as_py():
        return None
    text = pc.replace_substring_regex(cells, r"^(\d+:\d\d)$", r"\1:00").to_pandas().mask(empty := is_empty(cells))
    try:
        days = (pd.to_timedelta(text, errors="coerce") / pd.Timedelta(days=1)).to_numpy(np.float64, na_value=np.nan)
    except (ValueError, OverflowError):
        return None
    # pandas would take a bare number among them for nanoseconds.
    bare = pc.match_substring_regex(cells, r"^[\d.,+-]*[1-9][\d.,]*$").fill_null(False).to_numpy(zero_copy_only=False)
    return None if ((np.isnan(days) | bare) & ~empty).any() else days


def _counted(column: pd.Series, form: str) -> pd.DatetimeIndex | None:
    numbers, text = split_numbers(column)
    if len(text) or np.isnan(numbers).all():
        return None
    ticks = (numbers - _EXCEL_1970 * (form == "excel")) * _MICROSECONDS[form]
    likely = coded_as(numbers)
    if (wild := np.abs(ticks - 2.5e15) > 4.6e15).any() or (likely and likely[0] != form):
        row = int(wild.argmax() if wild.any() else np.nanargmax(numbers))
        raise DataError(
            f"With --time-format {form}, {numbers[row]:.15g} in row {row + 1} of the column {column.name!r} is no "
            "likely date. "
            + (f"It looks like {likely[1]}: say --time-format {likely[0]}." if likely else "Name the right form.")
        )
    # A day number has too few digits for microseconds, and is often saved with fewer still.
    ticks = ticks.round(-6 if form == "excel" and not (np.diff(np.unique(ticks)) < 1e6).any() else 0)
    stamps = np.nan_to_num(ticks).astype(np.int64).astype("datetime64[us]")
    return pd.DatetimeIndex(np.where(np.isnan(ticks), np.datetime64("NaT"), stamps))


def _patterned(column: pd.Series, form: str) -> pd.DatetimeIndex | None:
    cells = to_text(column)
    if pd.api.types.is_float_dtype(column):
        cells = to_text(column.map("{:.15g}".format))
    encoded = pc.if_else(is_empty(cells), None, cells).dictionary_encode()
    texts = encoded.dictionary.to_pandas()
    dates = pd.DatetimeIndex(pd.to_datetime(texts, format=form, errors="coerce", utc="%z" in form.lower()))
    if dates.isna().all():
        return None
    codes = encoded.indices.fill_null(-1).to_numpy()
    if dates.hasnans:
        raise DataError(
            f"{listed(texts[dates.isna()])} in the column {column.name!r}, first in row "
            f"{(codes == dates.isna().argmax()).argmax() + 1}, does not fit --time-format {form!r}. Mend one of them."
        )
    return dates.take(codes, allow_fill=True, fill_value=pd.NaT)
