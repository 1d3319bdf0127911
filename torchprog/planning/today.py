"""One today for a fleet with dates, whose units were last heard of on different days."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchprog.arrays import Floats, Mask
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet
from torchprog.data.standing import Standing
from torchprog.errors import NotAvailableError, OptionError
from torchprog.prognosis import Prognosis
from torchprog.reading.cells.dates import to_times

_USUAL_GAPS = 5  # A unit that has been quiet for longer than so many of them, and than the window, is silent.
_LEAST_SURVIVAL = 1e-9
_POINTS = 240


class Today(NamedTuple):
    """The day of a plan.

    Attributes:
        date: None for a fleet in plain ages, where each unit counts from its own latest record.
        age: Each unit's age on that day, shape (units,).
        silent: Whether nothing has been heard of it for too long, shape (units,).
    """

    date: pd.Timestamp | None
    age: Floats
    silent: Mask

    @classmethod
    def of(
        cls,
        age: Floats,
        installed: pd.DatetimeIndex | None,
        standing: Standing | None,
        window: float,
        as_of: Any = None,
    ) -> "Today":
        if installed is None and as_of is not None:
            raise OptionError("as_of is a date, and this fleet's times are plain ages. Give it to Fleet.read instead.")
        if installed is None or not len(age):
            return cls(None, age, np.zeros(len(age), bool))
        latest = (installed + pd.to_timedelta((age * 86_400e3).round(), unit="ms")).max()
        date = max(latest, standing.today) if standing and standing.today is not None else latest
        if as_of is not None and (date := _date(as_of, installed)) < latest:
            raise OptionError(f"The records run until {latest}, past as_of. Give it to Fleet.read, and predict again.")
        now = np.maximum(age, (date - installed) / pd.Timedelta(days=1))
        if standing is None:
            return cls(date, now, np.zeros(len(age), bool))
        return cls(date, now, now - standing.heard > np.maximum(window, _USUAL_GAPS * standing.gap))

    def dates(self, horizon: Floats) -> pd.DatetimeIndex:
        """Empty where a horizon is, or is centuries away."""
        return self.date + pd.to_timedelta(np.where(horizon < 200 * 365, horizon * 86400, np.nan).round(), unit="s")


def at_today(fleet: Fleet, window: float) -> Fleet:
    """The running units, with the age moved on to today of each that is not silent."""
    fleet = fleet.running()
    standing = Standing.of(fleet)
    today = Today.of(fleet.age, fleet.installed, standing, window)
    return fleet.changed(age=np.where(today.silent, fleet.age, today.age), heard=standing.heard, last_good=None)


def survived_until(prognosis: Prognosis, age: Floats) -> Prognosis:
    """The prognosis from later ages, given that the units have survived until then and told nothing new."""
    wait = (prognosis.age.new_tensor(age) - prognosis.age)[:, None]
    if not (wait > 1e-6).any():
        return prognosis
    # So far in its tail, a curve's hazard is constant, and waiting longer changes nothing.
    wait = torch.minimum(wait, prognosis.quantile([1 - _LEAST_SURVIVAL]))
    left = prognosis.survival(wait) * torch.linspace(12, -9, _POINTS).to(wait).sigmoid()
    horizons = torch.cat([wait, prognosis.quantile((1 - left).clamp(1e-15, 1 - 1e-15))], 1).cummax(1).values
    try:
        survival = torch.stack([prognosis.survival(horizons, mode=mode) for mode in prognosis.modes], 1)
    except NotAvailableError:
        survival = prognosis.survival(horizons)[:, None]
    survival = survival.clamp_min(1e-300)
    probs = prognosis.mode_probs * survival[..., 0]
    curves = Curves(horizons - wait, survival / survival[..., :1], probs / probs.sum(1, keepdim=True))
    kept = {
        name: getattr(prognosis, name) for name in ("modes", "installed", "count", "cautions", "as_new", "standing")
    }
    return Prognosis(prognosis.units, age, curves, **kept)


def _date(as_of: Any, installed: pd.DatetimeIndex) -> pd.Timestamp:
    times = to_times(pd.Series([str(as_of)], name="as_of"))
    if not isinstance(times, pd.DatetimeIndex):
        raise OptionError(f"as_of must be a date such as 2025-01-31, not {as_of!r}.")
    return (
        times[0].tz_convert(installed.tz)
        if times.tz and installed.tz
        else times[0].tz_localize(None).tz_localize(installed.tz)
    )
