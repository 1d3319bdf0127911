"""What a model has seen in training, so that it can warn when it is asked about something else."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.data.fleet import Fleet
from torchprog.preparation.likeness import Likeness
from torchprog.reading.cells.labels import listed

_OLDER, _FAR_OLDER = 1.2, 1.5  # Times the oldest training unit's age.
_YOUNGER = 0.1  # Of that age, below the youngest at which a unit was observed.
_FEWEST_STEPS = 20
_JITTER_RATIO = 8.0


@dataclass(frozen=True)
class Experience:
    """The reach of a training fleet in standard form.

    Attributes:
        oldest: The greatest age.
        bounds: For each sensor, condition and covariate, the range outside which a value is strange.
        jitter: For each sensor, the range over the units of the mean step between two readings.
        youngest: The least age at which a unit was under observation.
        likeness: What the fleet is like as a whole.
    """

    oldest: float
    bounds: dict[str, list[float]]
    jitter: dict[str, list[float]]
    youngest: float = 0.0
    likeness: Likeness | None = None

    @classmethod
    def fit(cls, fleet: Fleet) -> Experience:
        # A few units show less of what is ordinary than many do.
        margin = 0.5 + 4 / len(fleet)
        bounds = {}
        for name, values in _columns(fleet).items():
            low, high = np.nanquantile(values, [0.001, 0.999], method="nearest")
            if low == high:
                low, high = np.nanmin(values), np.nanmax(values)
            low, high = low - margin * (high - low), high + margin * (high - low)
            # A few units may well lie far beyond the rest, as on a counter, and training has seen those too.
            if (own := _outside(fleet, name, values, low, high)[0]).any():
                seen = values[own if name in fleet.covariates else own[fleet.owner]]
                low, high = min(low, np.nanmin(seen)), max(high, np.nanmax(seen))
            bounds[name] = [float(low), float(high)]
        jitter = {}
        for name, values in zip(fleet.sensors, fleet.values.T, strict=True):
            total, count = _steps(fleet, values)
            if len(means := total[count >= 3] / count[count >= 3]):
                jitter[name] = [float(means.min()), float(means.max())]
        return cls(float(fleet.age.max()), bounds, jitter, float(fleet.entry.min()), Likeness.fit(fleet))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Experience:
        parts: dict[str, Any] = {"likeness": Likeness(**state["likeness"]) if state.get("likeness") else None}
        return cls(**state | parts)

    def review(self, fleet: Fleet, time_scale: float) -> tuple[dict[str, Mask], list[str]]:
        """How a fleet in standard form lies beyond the training fleet: cautions with their units, and warnings."""
        messages, cautions, strange = [], {}, {}
        for name, values in _columns(fleet).items():
            odd, widespread = _outside(fleet, name, values, *self.bounds[name])
            if widespread or self._jitters(fleet, name, values):
                messages.append(rescaled_message(name))
            elif odd.any():
                strange[name] = odd
            cautions[f"{name!r} went far outside its range in training"] = odd
        if strange:
            messages.append(
                f"Units {_units(fleet, np.any(list(strange.values()), 0))} are unlike any in training: their "
                f"{listed(strange)} went far outside the range seen there. Check its scale and unit, and do not rely "
                "on their prognoses."
            )
        if self.likeness and not messages:
            messages += self.likeness.doubts(fleet)
        oldest, youngest = f"{self.oldest * time_scale:.6g}", f"{self.youngest * time_scale:.6g}"
        young = fleet.age < self.youngest - _YOUNGER * self.oldest
        cautions[f"older than any unit in training, where the oldest was {oldest}"] = fleet.age > _OLDER * self.oldest
        cautions[f"younger than any unit in training, which saw none before the age {youngest}"] = young
        if (old := fleet.age > _FAR_OLDER * self.oldest).any():
            messages.append(
                f"Units {_units(fleet, old)} are far older than any in training, where the oldest was {oldest}. "
                "Check that time is in the same unit."
            )
        if young.any():
            messages.append(
                f"Units {_units(fleet, young)} are younger than any in training, which saw none before the age "
                f"{youngest}. Their risk until then is assumed, not learned."
            )
        return cautions, messages

    def _jitters(self, fleet: Fleet, name: str, values: Floats) -> bool:
        """Whether a sensor moves far more, or far less, than in any training unit, as after a change of gain."""
        if name not in self.jitter or name not in fleet.sensors:
            return False
        total, count = _steps(fleet, values)
        if count.sum() < _FEWEST_STEPS or not total.any():
            return False
        low, high = self.jitter[name]
        return not low / _JITTER_RATIO**2 <= total.sum() / count.sum() <= high * _JITTER_RATIO


def rescaled_message(name: str) -> str:
    return (
        f"The scale of {name!r} seems to have changed since training. Check its unit and its calibration; convert it "
        "back, or fit again."
    )


def _units(fleet: Fleet, chosen: Mask) -> str:
    return listed(dict.fromkeys(fleet.units[i] for i in np.flatnonzero(chosen)))


def _outside(fleet: Fleet, name: str, values: Floats, low: float, high: float) -> tuple[Mask, bool]:
    """The units that went beyond the bounds for more than a spike, and whether most are there most of the time."""
    if not (beyond := (values < low) | (values > high)).any():
        return np.zeros(len(fleet), bool), False
    owner = np.arange(len(fleet)) if name in fleet.covariates else fleet.owner
    count, outside = (np.bincount(owner[each], minlength=len(fleet)) for each in (~np.isnan(values), beyond))
    return outside >= np.clip(count / 2, 1, 5), bool((outside > count / 2).sum() > max(1, (count > 0).sum() / 2))


def _columns(fleet: Fleet) -> dict[str, Floats]:
    names = (*fleet.sensors, *fleet.conditions, *fleet.covariates)
    tables = fleet.values, fleet.condition_values, fleet.covariate_values
    return dict(zip(names, (column for table in tables for column in np.ascontiguousarray(table.T)), strict=True))


def _steps(fleet: Fleet, values: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the absolute steps between each unit's readings, and their number."""
    empty = np.flatnonzero(np.isnan(values))
    values, ends = np.delete(values, empty), fleet.offsets - np.searchsorted(empty, fleet.offsets)
    travelled = np.append(np.abs(np.diff(values, prepend=values[:1])), 0).cumsum()
    count = (np.diff(ends) - 1).clip(0)
    return travelled[ends[:-1] + count] - travelled[ends[:-1]], count
