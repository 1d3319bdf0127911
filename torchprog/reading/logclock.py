"""A log's times as floats, and the way back to the user's own stamps."""

from __future__ import annotations

import datetime
import zoneinfo
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.errors import DataError, OptionError
from torchprog.reading.cells.dates import to_times

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class Clock:
    """What a log's times mean. Stamps are held as seconds since 1970, and numbers as they are.

    Attributes:
        dated: Whether the user gave stamps.
        zone: Their zone's name, or seconds ahead of UTC. None if they have none.
        seconds: The length of one unit of time, if known.
    """

    dated: bool
    zone: str | float | None
    seconds: float | None

    @classmethod
    def of(cls, times: Floats | pd.DatetimeIndex, timezone: str | None, time_unit: str | None) -> Clock:
        if time_unit is not None and time_unit not in SECONDS:
            raise OptionError(f"time_unit must be one of {list(SECONDS)}, not {time_unit!r}.")
        if not isinstance(times, pd.DatetimeIndex):
            return cls(False, None, SECONDS.get(time_unit or ""))
        if timezone is not None:
            try:
                zoneinfo.ZoneInfo(timezone)
            except (zoneinfo.ZoneInfoNotFoundError, OSError, ValueError) as error:
                raise OptionError(f"{timezone!r} is not a time zone. Give a name such as Europe/Berlin.") from error
        elif times.tz is not None:
            name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
            return cls(True, name or times.min().utcoffset().total_seconds(), 1.0)
        return cls(True, timezone, 1.0)

    @property
    def unit(self) -> str | None:
        """The name of the unit of time, if known."""
        return next((name for name, seconds in SECONDS.items() if seconds == self.seconds), None)

    def to_floats(self, times: Floats | pd.DatetimeIndex) -> Floats:
        """One machine's times, in the order of its rows, which tells apart the two passes of a repeated hour."""
        if not isinstance(times, pd.DatetimeIndex):
            return times
        if times.tz is None and self.zone is not None:
            descending = len(times) > 1 and np.median(np.diff(times.asi8)) < 0
            summer = ~times.duplicated(keep="last" if descending else "first")
            local = times.tz_localize(self._tzinfo, ambiguous=summer, nonexistent="NaT")
            if local.hasnans:
                raise DataError(
                    f"The time {times[local.isna()][0]} does not exist in {self.zone}, where the clocks went forward. "
                    "If the logger keeps one time all year, leave out the time zone."
                )
            times = local
        return times.as_unit("us").asi8 / 1e6

    def to_user(self, times: Floats) -> pd.Index:
        if not self.dated:
            whole = (times == np.round(times)).all() and (np.abs(times) < 2**53).all()
            return pd.Index(times.astype(np.int64) if whole else times, name="time")
        stamps = pd.DatetimeIndex(pd.to_datetime(np.round(times * 1e6), unit="us"), name="time").round("us")
        return stamps if self.zone is None else stamps.tz_localize("UTC").tz_convert(self._tzinfo)

    def moment(self, value: Any) -> float:
        """One time from an option."""
        times: Any = to_times(pd.Series([str(value)], name="time"))
        if isinstance(times, pd.DatetimeIndex) != self.dated or pd.isna(times[0]):
            kind = "a date such as 2025-01-31" if self.dated else "a number"
            raise OptionError(f"{value!r} is not a time of this log's kind. Give {kind}.")
        return float(self.to_floats(times)[0])

    def duration(self, value: Any) -> float:
        """A positive length of time from an option: a number in the log's unit (days for stamps), or text like 12h."""
        try:
            if isinstance(value, str | datetime.timedelta):
                length = pd.Timedelta(value).total_seconds() / (self.seconds or np.nan)
            else:
                length = float(value) * (SECONDS["d"] if self.dated else 1)
        except (TypeError, ValueError):
            length = np.nan
        if not 0 < length < np.inf:
            raise OptionError(f"{value!r} is not a length of time for this log. Give a positive number.")
        return length

    def check_matches(self, other: Clock) -> None:
        kinds = [
            ("stamps with" + "out" * (each.zone is None) + " a zone") if each.dated else "numbers"
            for each in (self, other)
        ]
        if kinds[0] != kinds[1] or other.seconds not in (None, self.seconds):
            raise DataError(
                f"The model's log has {kinds[0]} as times, and the new readings have {kinds[1]}"
                + (" in another unit" if kinds[0] == kinds[1] else "")
                + ". Read both in the same way (--timezone, --time-unit)."
            )

    @property
    def _tzinfo(self) -> Any:
        return (
            self.zone if isinstance(self.zone, str) else datetime.timezone(datetime.timedelta(seconds=self.zone or 0))
        )
