"""What a model has seen in training, so that it can warn when it is asked about something else."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.reading.cells.labels import listed

_OLDER = 1.5
_FEWEST_STEPS = 20
_JITTER_RATIO = 8.0


@dataclass(frozen=True)
class Experience:
    """The reach of a training fleet in standard form.

    Attributes:
        oldest: The greatest age.
        bounds: For each sensor, condition and covariate, the range outside which a value is strange.
        jitter: For each sensor, the range over the units of the mean step between two readings.
    """

    oldest: float
    bounds: dict[str, list[float]]
    jitter: dict[str, list[float]]

    @classmethod
    def fit(cls, fleet: Fleet) -> Experience:
        # A few units show less of what is ordinary than many do.
        margin = 0.5 + 4 / len(fleet)
        bounds = {}
        for name, values in _columns(fleet).items():
            low, high = np.nanquantile(values, [0.001, 0.999], method="nearest")
            if low == high:
                low, high = np.nanmin(values), np.nanmax(values)
            bounds[name] = [float(low - margin * (high - low)), float(high + margin * (high - low))]
        jitter = {}
        for name, values in zip(fleet.sensors, fleet.values.T, strict=True):
            total, count = _steps(fleet, values)
            if len(means := total[count >= 3] / count[count >= 3]):
                jitter[name] = [float(means.min()), float(means.max())]
        return cls(float(fleet.age.max()), bounds, jitter)

    def doubts(self, fleet: Fleet, time_scale: float) -> list[str]:
        """A message for each way in which a fleet in standard form lies beyond the training fleet."""
        messages, strange = [], {}
        by_unit, by_reading = (np.arange(len(fleet)), 1), (fleet.owner, fleet.lengths)
        for name, values in _columns(fleet).items():
            owner, rows = by_unit if name in fleet.covariates else by_reading
            low, high = self.bounds[name]
            count = rows - np.bincount(owner[np.isnan(values)], minlength=len(fleet))
            outside = np.bincount(owner[(values < low) | (values > high)], minlength=len(fleet))
            # A single spike is noise.
            odd = outside >= np.clip(count / 2, 1, 5)
            if (outside > count / 2).sum() > max(1, (count > 0).sum() / 2) or self._jitters(fleet, name, values):
                messages.append(
                    f"The scale of {name!r} seems to have changed since training. Check its unit and its "
                    "calibration; convert it back, or fit again."
                )
            elif odd.any():
                strange[name] = odd
        if strange:
            units = [fleet.units[i] for i in np.flatnonzero(np.any(list(strange.values()), 0))]
            messages.append(
                f"Units {listed(units)} are unlike any in training: their {listed(strange)} went far outside the "
                "range seen there. Check its scale and unit, and do not rely on their prognoses."
            )
        if (old := fleet.age > _OLDER * self.oldest).any():
            messages.append(
                f"Units {listed(fleet.units[i] for i in np.flatnonzero(old))} are far older than any in training, "
                f"where the oldest was {self.oldest * time_scale:.6g}. Check that time is in the same unit."
            )
        return messages

    def _jitters(self, fleet: Fleet, name: str, values: Floats) -> bool:
        """Whether a sensor moves far more, or far less, than in any training unit, as after a change of gain."""
        if name not in self.jitter or name not in fleet.sensors:
            return False
        total, count = _steps(fleet, values)
        if count.sum() < _FEWEST_STEPS or not total.any():
            return False
        low, high = self.jitter[name]
        return not low / _JITTER_RATIO**2 <= total.sum() / count.sum() <= high * _JITTER_RATIO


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
