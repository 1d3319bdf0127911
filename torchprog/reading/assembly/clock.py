"""One clock for every time in the two tables: the user's numbers, or days where they are dates."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.dates import date_order, to_times

_CODED_DATES = {
    "a spreadsheet's day numbers": (36_526, 54_789),
    "dates written as YYYYMMDD": (19_900_101, 20_500_101),
    "seconds since 1970": (9e8, 2.5e9),
    "milliseconds since 1970": (9e11, 2.5e12),
}


class Clock:
    """Reads columns of times as ticks, which are microseconds on a calendar, so that differences are exact.

    Args:
        columns: Every column of times, the main one first. A date in any of them may settle the order of all.
        day_first: The user's word on that order.
    """

    def __init__(self, columns: Iterable[pd.Series | None], day_first: bool | None) -> None:
        given = [column for column in columns if column is not None]
        orders = [date_order(column) if day_first is None else day_first for column in given]
        shared = next(iter(known)) if len(known := set(orders) - {None}) == 1 else None
        self._times = {
            id(column): to_times(column, shared if order is None else order)
            for column, order in zip(given, orders, strict=True)
        }
        filled = [(column.name, self._times[id(column)]) for column in given]
        filled = [(name, times) for name, times in filled if not pd.isna(times).all()]
        self.calendar = bool(filled) and isinstance(filled[0][1], pd.DatetimeIndex)
        self.ticks_per_unit = 86_400e6 if self.calendar else 1.0
        self._zone = next(filter(None, (getattr(times, "tz", None) for _, times in filled)), None)

    def holds_dates(self, column: pd.Series | None) -> bool:
        return isinstance(self._times.get(id(column)), pd.DatetimeIndex)

    def ticks(self, column: pd.Series | None, rows: int) -> NDArray[np.float64]:
        """Shape (rows,), NaN where a cell is empty or there is no column."""
        if column is None or pd.isna(times := self._times[id(column)]).all():
            return np.full(rows, np.nan)
        if self.holds_dates(column) != self.calendar:
            raise DataError(
                f"The readings' times are {'dates' if self.calendar else 'plain numbers'}, but the events' column "
                f"{column.name!r} holds {'plain numbers' if self.calendar else 'dates'}. Give all times as dates, or "
                "all as ages in one unit."
            )
        if not isinstance(times, pd.DatetimeIndex):
            return times
        if self._zone and times.tz is None:
            times = times.tz_localize(self._zone, ambiguous=np.ones(rows, bool), nonexistent="shift_forward")
        return np.where(times.isna(), np.nan, times.as_unit("us").asi8)

    def numbers(self, column: pd.Series) -> NDArray[np.float64]:
        return np.asarray(self._times[id(column)], dtype=np.float64)

    def dates(self, ticks: NDArray[np.float64]) -> pd.DatetimeIndex:
        dates = pd.DatetimeIndex(ticks.astype(np.int64).astype("datetime64[us]"))
        return dates.tz_localize("UTC").tz_convert(self._zone) if self._zone else dates

    def show(self, tick: float) -> str:
        """A time as the user wrote it, for a message."""
        return str(self.dates(np.array([tick]))[0]) if self.calendar else f"{tick:.10g}"


def warn_of_coded_dates(times: NDArray[np.float64]) -> None:
    first, last = np.nanmin(times), np.nanmax(times)
    for what, (low, high) in _CODED_DATES.items():
        if low <= first <= last <= high:
            message = (
                f"The times, {first:.12g} to {last:.12g}, are read as ages, but look like {what}. If they are, write "
                "them as dates such as 2025-01-31."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
