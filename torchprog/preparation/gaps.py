"""Closing the scattered empty cells of a record from their neighbours, for a model that is faster without any."""

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.data.fleet import Fleet

_REACH = 0.05  # Of a mean life: how far away the nearer neighbour may be.
_MOST_EMPTY = 0.34  # Of one sensor's cells in a record.


def has_gaps(fleet: Fleet) -> Mask:
    """Whether a unit has a reading of which some sensors, but not all, are empty."""
    empty = np.isnan(fleet.values)
    if not empty.any():
        return np.zeros(len(fleet), bool)
    return np.bincount(fleet.owner[empty.any(1) & ~empty.all(1)], minlength=len(fleet)) > 0


def closed_gaps(fleet: Fleet) -> Floats:
    """The values of a fleet in standard form, interpolated in those records whose every gap is brief."""
    if not (closing := has_gaps(fleet)).any():
        return fleet.values
    values, owner, times = fleet.values.copy(), fleet.owner, fleet.times
    empty = np.isnan(values)
    read = ~empty.all(1)
    most = _MOST_EMPTY * np.bincount(owner[read], minlength=len(fleet))
    for column, missing in zip(values.T, empty.T, strict=True):
        rows, known = np.flatnonzero(missing & read), np.flatnonzero(~missing)
        if not len(known):
            return fleet.values
        sides = known[(np.searchsorted(known, rows) - [[1], [0]]).clip(0, len(known) - 1)]
        distance = np.where(owner[sides] == owner[rows], np.abs(times[sides] - times[rows]), 1e30)
        column[rows] = np.average(column[sides], 0, 1 / (distance + 1e-12))
        closing[owner[rows[distance.min(0) > 0.99973 * _REACH]]] = False
        closing &= np.bincount(owner[rows], minlength=len(fleet)) <= most
    return np.where(closing[owner, None], values, fleet.values)
