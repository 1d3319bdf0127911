"""Where in its interval a failure that was found at an inspection took place, going by the records alone."""

from typing import NamedTuple

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.data.fleet import Fleet

PIECES = 16
_BINS = 8
_EM_STEPS = 50


class Hazard(NamedTuple):
    """A hazard that is constant between `edges`, as its integral up to each."""

    edges: Floats
    cumulative: Floats

    @classmethod
    def fit(cls, entry: Floats, sound: Floats, end: Floats, failed: Mask, count: Floats) -> "Hazard":
        """By EM, as in Turnbull (1976), from failures spread evenly. A few bins keep a small fleet's estimate calm."""
        ends = np.r_[sound[failed], end[failed]]
        edges = np.unique(np.r_[0, np.quantile(ends, np.linspace(0, 1, _BINS + 1), method="lower"), end.max()])
        found, hazard = failed & (sound < end), cls(edges, 1e-6 * edges / edges[-1])
        times = _midpoints(sound[found], end[found])

        def exposure(until: Floats, weight: Floats) -> Floats:
            return np.array([weight @ np.minimum(until, edge) for edge in edges])

        certain = exposure(end[~found], count[~found]) - exposure(entry, count)
        exact = np.histogram(end[failed & ~found], edges, weights=count[failed & ~found])[0]
        reached = np.minimum(times.ravel()[:, None], edges)
        for _ in range(_EM_STEPS):
            weight = (count[found, None] * hazard.pieces(sound[found], end[found])[1]).ravel()
            events = exact + np.histogram(times.ravel(), edges, weights=weight)[0]
            rate = (events + 1e-6) / np.diff(certain + weight @ reached).clip(1e-3 * np.diff(edges))
            hazard = cls(edges, np.r_[0, np.cumsum(rate * np.diff(edges))])
        return hazard

    def pieces(self, sound: Floats, end: Floats) -> tuple[Floats, Floats]:
        """The middles of equal pieces of each interval, and their chances. Both of shape (intervals, pieces)."""
        cuts = sound[:, None] + (end - sound)[:, None] * np.linspace(0, 1, PIECES + 1)
        mass = np.diff(self._failed_by(cuts, sound[:, None])).clip(0) + 1e-300
        return _midpoints(sound, end), mass / mass.sum(1, keepdims=True)

    def later_than(self, age: Floats, sound: Floats, end: Floats) -> Floats:
        """The chance that a failure in an interval came after an age within it."""
        return 1 - self._failed_by(age, sound) / self._failed_by(end, sound).clip(1e-300)

    def _failed_by(self, age: Floats, sound: Floats) -> Floats:
        return -np.expm1(np.interp(sound, *self) - np.interp(age, *self))


def fleet_hazard(fleet: Fleet) -> Hazard | None:
    """None where every failure's time is known."""
    if not (fleet.failed & (fleet.sound < fleet.age)).any():
        return None
    return Hazard.fit(np.minimum(fleet.entry, fleet.sound), fleet.sound, fleet.age, fleet.failed, fleet.weight)


def _midpoints(sound: Floats, end: Floats) -> Floats:
    return sound[:, None] + (end - sound)[:, None] * (np.arange(PIECES) + 0.5) / PIECES
