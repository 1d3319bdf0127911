"""Saying what a screen has set aside: as a table, as one warning, and as a caution for each unit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet
from torchprog.preparation.screening.gauge import Reason
from torchprog.reading.cells.labels import listed

_WORDS = np.array([reason.name.lower().replace("_", " ") for reason in Reason], object)


class Findings(NamedTuple):
    """The cells of a fleet's readings that are set aside: each one's row, column name, value and `Reason`."""

    rows: Integers
    names: np.ndarray
    values: Floats
    reasons: np.ndarray

    @classmethod
    def none(cls) -> Findings:
        return cls(np.zeros(0, np.int64), np.zeros(0, object), np.zeros(0), np.zeros(0, np.int8))

    def joined(self, other: Findings) -> Findings:
        order = np.argsort(np.concatenate([self.rows, other.rows]), kind="stable")
        return Findings._make(np.concatenate(pair)[order] for pair in zip(self, other, strict=True))

    def to_frame(self, fleet: Fleet) -> pd.DataFrame:
        """One row a cell: `unit`, `sensor`, `time`, `value` and `reason`. The time is a date, or else an age."""
        owner = self._owners(fleet)
        columns = {"unit": pd.Series(fleet.units).to_numpy()[owner], "sensor": self.names, "time": self._times(fleet)}
        return pd.DataFrame(columns | {"value": self.values, "reason": _WORDS[self.reasons]})

    def cautions(self, fleet: Fleet) -> list[str]:
        """A few words for each unit, or ""."""
        said = [""] * len(fleet)
        if not len(self.rows):
            return said
        owner, times = self._owners(fleet), self._times(fleet)
        for own in np.split(np.arange(len(owner)), np.flatnonzero(np.diff(owner)) + 1):
            in_doubt, parts = self.reasons[own] == Reason.IN_DOUBT, []
            if len(doubts := own[in_doubt]):
                parts.append(
                    f"{_names(self.names[doubts])} jumped at {_moment(times[doubts[0]])}, which is a fault or a bad "
                    "reading: the prognosis allows for both"
                )
            if len(aside := own[~in_doubt]):
                first, last = (_moment(times[i]) for i in aside[[0, -1]])
                when = f"at {first}" if first == last else f"{len(set(self.rows[aside]))} times from {first} to {last}"
                why = ", ".join(_WORDS[np.unique(self.reasons[aside])])
                parts.append(f"{_names(self.names[aside])} set aside {when} ({why})")
            said[owner[own[0]]] = "; ".join(parts)
        return said

    def rescaled(self, fleet: Fleet) -> list[str]:
        """The sensors that are out of their range for most of the time, in most units."""
        far, owner, found = np.isin(self.reasons, [Reason.IMPOSSIBLE, Reason.OUT_OF_RANGE]), self._owners(fleet), []
        for name in sorted(set(self.names[far]) & set(fleet.sensors)):
            own = far & (self.names == name)
            read = np.bincount(fleet.owner[~np.isnan(fleet.values[:, fleet.sensors.index(name)])], minlength=len(fleet))
            mostly = np.bincount(owner[own], minlength=len(fleet)) > read / 2
            if mostly.sum() > max(1, (read > 0).sum() / 2) and np.ptp(self.values[own]):
                found.append(name)
        return found

    def _owners(self, fleet: Fleet) -> Integers:
        return np.searchsorted(fleet.offsets, self.rows, side="right") - 1

    def _times(self, fleet: Fleet) -> Any:
        ages = fleet.times[self.rows]
        if fleet.installed is None:
            return ages
        return fleet.installed[self._owners(fleet)] + pd.to_timedelta((ages * 86_400e3).round(), unit="ms")


def summary(table: pd.DataFrame) -> str:
    """The warning for a table of findings, with an example of each of the commonest reasons."""
    kinds = []
    for reason, cells in sorted(table.groupby("reason"), key=lambda kind: -len(kind[1]))[:3]:
        unit, sensor, time, value, _ = next(cells.tail(1).itertuples(index=False))
        such = "" if len(cells) == 1 else "such as "
        kinds.append(f"{len(cells)} {reason}, {such}{sensor!r} = {value:.6g} in unit {unit!r} at {_moment(time)}")
    units = table["unit"].unique().tolist()
    return (
        f"Set aside {len(table)} reading{'s' * (len(table) > 1)} of {listed(table['sensor'].unique(), 3)} in "
        f"unit{'s' * (len(units) > 1)} {listed(units, 3)}: {'; '.join(kinds)}. `torchprog check` and "
        "model.set_aside(fleet) list them."
    )


def _names(names: np.ndarray) -> str:
    return listed(dict.fromkeys(names), 3)


def _moment(time: Any) -> str:
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00") if isinstance(time, pd.Timestamp) else f"{time:.6g}"
