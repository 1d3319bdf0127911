"""A column of times: plain numbers, or dates in any of the usual spellings."""

import datetime
import re
from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from torchprog.errors import DataError
from torchprog.reading.cells.formats import durations, formatted_dates
from torchprog.reading.cells.labels import listed
from torchprog.reading.cells.numbers import is_empty, split_numbers, to_text

Times: TypeAlias = NDArray[np.float64] | pd.DatetimeIndex

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = ("hour", "minute", "second")
_PART = rf"\d{{1,4}}|(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    rf"(?P<a>{_PART})(?:st|nd|rd|th)?[-/., ]+(?P<b>{_PART})(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{{1,4}})"
    r"(?:(?:t|,? +(?:at )?)(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? *(?P<half>[ap]m)?)?"
    r" *(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|[a-z]{1,4})?$"
)


def to_times(column: pd.Series, day_first: bool | None = None, form: str | None = None) -> Times:
    """Read a column as numbers if it can be, else as dates. Empty cells are NaN or NaT; any other text is an error.

    Durations become days. Stamps with different offsets from UTC are all given the offset of the earliest.

    Args:
        column: Numbers, text, dates or durations.
        day_first: Whether 01/02/2025 is in February. By default a day above 12 in the column must settle it.
        form: A `time_format`, for a column that has times of that form.
    """
    if form and (dates := formatted_dates(column, form)) is not None:
        return _plausible(column.name, dates)
    if pd.api.types.is_datetime64_any_dtype(column):
        return _plausible(column.name, pd.DatetimeIndex(column))
    if pd.api.types.is_timedelta64_dtype(column):
        return (column / pd.Timedelta(days=1)).to_numpy(np.float64, na_value=np.nan)
    if not pd.api.types.is_numeric_dtype(column) and _looks_like_dates(column):
        return _plausible(column.name, _dates(str(column.name), to_text(column), day_first))
    numbers, text = split_numbers(column)
    if len(text) and (days := durations(column)) is not None:
        return days
    if len(text) or np.isinf(numbers).any():
        wrong = pc.unique(text).to_pylist() if len(text) else [float("inf")]
        raise DataError(
            f"The column {column.name!r} holds {listed(wrong)}, which is neither a finite number nor a date such as "
            "2025-01-31 14:00. Mend or remove those rows, or name their form with --time-format."
        )
    return numbers


def with_time_of_day(dates: pd.Series, times: pd.Series) -> pd.Series | None:
    """Join a column of dates and one of times of day, or None if the second is something else."""
    if pd.api.types.is_numeric_dtype(times) or pd.api.types.is_datetime64_any_dtype(times):
        return None
    if not pc.all(pc.match_substring_regex(to_text(times.iloc[:100]), r"^\d\d?:\d\d")).as_py():
        return None
    days = dates.astype("string").str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    return (days + " " + times.astype("string").fillna("")).rename(times.name)


def date_order(column: pd.Series) -> bool | None:
    """Whether the day comes first in a column's dates, if any of them shows it."""
    if pd.api.types.is_numeric_dtype(column) or not _looks_like_dates(column):
        return None
    cells = to_text(column)
    if not pc.any(pc.match_substring_regex(cells[:1000], r"(^| )\d\d?[-/. ]\d\d?[-/. ]\d")).as_py():
        return None
    for day_first, pattern in ((True, r"(1[3-9]|[23]\d)[-/. ]\d\d?"), (False, r"\d\d?[-/. ](1[3-9]|[23]\d)")):
        if pc.any(pc.match_substring_regex(cells, rf"^([a-zA-Z]+,? +)?{pattern}[-/. ]\d")).as_py():
            return day_first
    return None


def _looks_like_dates(column: pd.Series) -> bool:
    sample = pc.utf8_lower(to_text(column.dropna().iloc[:100]))
    sample = sample.filter(~is_empty(sample))
    grouped = pc.match_substring_regex(sample, r"^\d{1,3}([., ]\d{3})+([.,]\d+)?$")
    return bool(pc.any(pc.and_not(pc.match_substring_regex(sample, _STAMP), grouped)).as_py())


def _plausible(name: Hashable, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Databases write the year 1 or 9999 for "no date"."""
    stamps = dates.tz_localize(None).to_numpy() if dates.tz else dates.to_numpy()
    if (wild := (stamps < np.datetime64("1901")) | (stamps > np.datetime64("2200"))).any():
        days = listed(np.unique(stamps[wild]).astype("datetime64[D]").astype(str).tolist())
        raise DataError(f"In the column {name!r}, {days} cannot be a true date. Leave such cells empty.")
    return dates.as_unit("us")


def _dates(name: str, cells: pa.Array, day_first: bool | None) -> pd.DatetimeIndex:
    try:
        pc.cast(cells[:100], pa.timestamp("us"))
        return pd.DatetimeIndex(pc.cast(cells, pa.timestamp("us")).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        pass
    encoded = pc.if_else(is_empty(cells), None, cells).dictionary_encode()
    stamps = _spelt_dates(name, encoded.dictionary, day_first)
    return stamps.take(encoded.indices.fill_null(-1).to_numpy(), allow_fill=True, fill_value=pd.NaT)


def _spelt_dates(name: str, cells: pa.Array, day_first: bool | None) -> pd.DatetimeIndex:
    parts = pc.extract_regex(pc.replace_substring_regex(pc.utf8_lower(cells), "[\u00a0\u202f]", " "), _STAMP)

    def field(key: str, convert: Callable[[str], float]) -> NDArray[np.float64]:
        values = pc.struct_field(parts, key).fill_null("").dictionary_encode()
        return np.array([convert(text) for text in values.dictionary.to_pylist()], float)[values.indices.to_numpy()]

    a, b, c = (field(key, _number) for key in "abc")
    year_first = field("a", lambda text: text.isdigit() and len(text) > 2) > 0
    named_a, named_b = (field(key, str.isalpha) > 0 for key in "ab")
    open_order = ~(year_first | named_a | named_b)
    if open_order.any() and c.max() < 32 and a.min() > 12 and len(set(c)) > 3 * len(set(a)):
        raise DataError(f"In the column {name!r}, {cells[0]} may have its year first. Write years with four digits.")
    if day_first is None:
        day_first = _settle_order(name, cells.filter(open_order), a[open_order], b[open_order])
    month_first = named_a | (open_order & (not day_first))
    year = np.where(year_first, a, np.where(c < 69, c + 2000, np.where(c < 100, c + 1900, c)))
    month, day = np.where(month_first, a, b), np.where(year_first, c, np.where(month_first, b, a))
    hour, minute, second = (field(key, lambda text: float(text.replace(",", ".") or 0)) for key in _CLOCK)
    half = field("half", lambda text: {"am": 0, "pm": 12}.get(text, np.nan))
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    offset = field("zone", _offset)
    months = np.nan_to_num((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months + np.nan_to_num(day - 1).astype("timedelta64[D]")
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months) & (year > 0)
    valid &= (hour <= 24) & (minute < 60) & (second < 61) & ~np.isinf(offset)
    if not valid.all():
        raise DataError(
            f"The column {name!r} holds dates, but {listed(cells.filter(~valid).to_pylist())} cannot be read as one"
            + (f" with the {'day' if day_first else 'month'} first" if (open_order & ~valid & (a > 0)).any() else "")
            + ". Write dates like 2025-01-31 14:00, or remove those rows."
        )
    stamps = dates + np.round((hour * 3600 + minute * 60 + second) * 1e6).astype("timedelta64[us]")
    if np.isnan(offset).all():
        return pd.DatetimeIndex(stamps)
    local = offset[~np.isnan(offset)][stamps[~np.isnan(offset)].argmin()]
    stamps += np.nan_to_num((local - offset) * 3600).round().astype("timedelta64[s]")
    return pd.DatetimeIndex(stamps).tz_localize(datetime.timezone(datetime.timedelta(hours=local)))


def _settle_order(name: str, cells: pa.Array, a: NDArray[np.float64], b: NDArray[np.float64]) -> bool:
    if (a > 12).any() or (b > 12).any():
        return bool((a > 12).sum() >= (b > 12).sum())
    # Nobody writes the month first with dots.
    doubtful = cells.filter(pa.array((a != b) & (a > 0), pa.bool_()))
    if pc.all(pc.match_substring_regex(doubtful, r"^\d\d?\. ?\d\d?\."), min_count=0).as_py():
        return True
    raise DataError(
        f"{doubtful[0].as_py()!r} in the column {name!r} may have the day or the month first, and no other date "
        "settles it. Say which: --day-first or --month-first (day_first=True or False in Python)."
    )


def _number(text: str) -> float:
    if text.isdigit():
        return int(text)
    return _MONTHS.index(text[:3]) + 1 if text[:3] in _MONTHS else np.nan


def _offset(zone: str) -> float:
    """Hours ahead of UTC: NaN where no zone is given, and infinite where it is unknown."""
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        hours = int(match[2]) + int(match[3] or 0) / 60
        return np.inf if hours > 14 else hours if match[1] == "+" else -hours
    return _ZONES.get(zone, np.inf) if zone else np.nan
