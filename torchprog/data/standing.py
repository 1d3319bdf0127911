"""Where units stand in their plant: what a plan must know of them beyond their remaining lives."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.data.fleet import Fleet


@dataclass(frozen=True, eq=False)
class Standing:
    """Each array has one entry a unit.

    Attributes:
        today: The latest date in the fleet's tables, or its `as_of`. None where that is not known.
        heard: The age at the unit's last sign of life.
        gap: Its usual time between two readings, or NaN if it has none to go by.
        gone: Whether it has been removed or replaced.
        machines: Where a machine may have several lives or parts, each one's machine.
        parts: Where the units are parts, each one's kind.
    """

    today: pd.Timestamp | None
    heard: Floats
    gap: Floats
    gone: Mask
    machines: np.ndarray | None
    parts: np.ndarray | None

    @classmethod
    def of(cls, fleet: Fleet) -> Self:
        ended = [each for each in (fleet.replaced, fleet.removed) if each is not None]
        gone = np.any(ended, 0) if ended else np.zeros(len(fleet), bool)
        parts = fleet.categories.get(fleet.component) if fleet.component else None
        heard = fleet.age if fleet.heard is None else fleet.heard
        return cls(fleet.today, heard, _usual_gaps(fleet), gone, fleet.machines, parts)

    def select(self, index: Integers) -> Self:
        arrays = {name: each[index] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def _usual_gaps(fleet: Fleet) -> Floats:
    """The mean, which allows for weekends. A unit with one reading takes the fleet's."""
    gaps, several, shared = np.full(len(fleet), np.nan), fleet.lengths > 1, fleet.shared
    if not several.any() or set(fleet.sensors) <= set(fleet.alarms.codes if fleet.alarms else ()):
        return gaps  # Alarms come when they will.
    times, first = (shared.times, shared.first[several]) if shared else (fleet.times, fleet.offsets[:-1][several])
    steps = fleet.lengths[several] - 1
    gaps[several] = (times[first + steps] - times[first]) / steps / (shared.ticks_per_unit if shared else 1)
    return np.where(fleet.lengths == 1, np.median(gaps[several]), gaps)
