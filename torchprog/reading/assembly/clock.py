"""One clock for every time in the tables: the user's numbers, or days where they are dates."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.errors import DataError, OptionError
from torchprog.reading.cells.dates import Times, date_order, to_times
from torchprog.reading.cells.formats import coded_as
from torchprog.reading.cells.numbers import split_numbers
from torchprog.reading.layout import flag


class Fact(NamedTuple):
    """A column, and the title of its table."""

    column: pd.Series
    title: str


class Clock:
    """Reads columns of times as ticks, which are microseconds on a calendar, so that differences are exact.

    Args:
        facts: Every column of times, the main one first. A date in any of them may settle the order of all.
        entry: The column of entries, whose numbers may be ages where all other times are dates.
        layout: The keywords.
    """

    def __init__(self, facts: Iterable[Fact | None], entry: Fact | None, layout: Mapping[str, Any]) -> None:
        given, day_first = [fact for fact in (*facts, entry) if fact], layout.get("day_first")
        orders = [date_order(fact.column) if day_first is None else day_first for fact in given]
        self._day_first = next(iter(known)) if len(known := set(orders) - {None}) == 1 else day_first
        self._form, self._times = layout.get("time_format"), {}
        for fact, order in zip(given, orders, strict=True):
            form = self._form if fact is not entry or not self._form or _coded(fact.column) else None
            try:
                self._times[id(fact.column)] = to_times(fact.column, self._day_first if order is None else order, form)
            except DataError as error:
                raise DataError(f"In the {fact.title}: {error}") from error
        filled = [(fact, times) for fact in given if not pd.isna(times := self._times[id(fact.column)]).all()]
        self.calendar = bool(filled) and isinstance(filled[0][1], pd.DatetimeIndex)
        self.ticks_per_unit = 86_400e6 if self.calendar else 1.0
        self._main = filled[0][0] if filled else None
        self._zone = next(filter(None, (getattr(times, "tz", None) for _, times in filled)), None)
        if self._main and self._form and not self.calendar:
            raise DataError(
                f"No time in the column {self._main.column.name!r} of the {self._main.title} fits {self._form!r}, "
                f"which is given as {flag('time_format')}."
            )

    def holds_dates(self, fact: Fact) -> bool:
        return isinstance(self._times[id(fact.column)], pd.DatetimeIndex)

    def ticks(self, fact: Fact | None, rows: int = 0) -> Floats:
        """One a row, NaN where a cell is empty. With no column, `rows` of those."""
        if fact is None or pd.isna(times := self._times[id(fact.column)]).all():
            return np.full(rows if fact is None else len(fact.column), np.nan)
        if self._main and self.holds_dates(fact) != self.calendar:
            kinds = ("dates", "plain numbers")[:: 1 if self.calendar else -1]
            raise DataError(
                f"The {self._main.title}' times are {kinds[0]}, but the {fact.title}' column {fact.column.name!r} "
                f"holds {kinds[1]}. Give all times as dates, or all as ages in one unit. For numbers that stand for "
                "dates, see --time-format."
            )
        return self._ticks(times)

    def moment(self, layout: Mapping[str, Any], key: str) -> float:
        """The tick that a keyword names, or NaN if it is not given."""
        if key not in layout:
            return np.nan
        column = pd.Series([layout[key]], name=key)
        try:
            times = to_times(column, self._day_first, self._form)
        except DataError as error:
            raise OptionError(f"{flag(key)} takes one time, such as 2025-01-31, not {layout[key]!r}.") from error
        if pd.isna(times[0]) or isinstance(times, pd.DatetimeIndex) != self.calendar:
            kind = "a date such as 2025-01-31" if self.calendar else "a number on the same clock"
            raise OptionError(f"For the times in these tables, {flag(key)} must be {kind}, not {layout[key]!r}.")
        if isinstance(times, pd.DatetimeIndex) and not self._zone:
            times = times.tz_localize(None)
        return float(self._ticks(times)[0])

    def numbers(self, fact: Fact) -> Floats:
        return np.asarray(self._times[id(fact.column)], dtype=np.float64)

    def dates(self, ticks: Floats) -> pd.DatetimeIndex:
        dates = pd.DatetimeIndex(ticks.astype(np.int64).astype("datetime64[us]"))
        return dates.tz_localize("UTC").tz_convert(self._zone) if self._zone else dates

    def show(self, tick: float) -> str:
        """A time as the user wrote it, for a message."""
        return str(self.dates(np.array([tick]))[0]).removesuffix(" 00:00:00") if self.calendar else f"{tick:.10g}"

    def _ticks(self, times: Times) -> Floats:
        if not isinstance(times, pd.DatetimeIndex):
            return times
        if self._zone and times.tz is None:
            times = times.tz_localize(self._zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        return np.where(times.isna(), np.nan, times.as_unit("us").asi8)


def _coded(column: pd.Series) -> bool:
    numbers, text = split_numbers(column)
    return bool(len(text) or coded_as(numbers))
