"""Finding the sensors that have spikes, and clipping those with no look at later readings."""

import numpy as np

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet

_WINDOW = 5


def noise_levels(fleet: Fleet) -> Floats:
    """Each sensor's noise from one reading to the next, spikes aside. Shape (sensors,)."""
    steps = np.abs(np.diff(fleet.values, axis=0)[np.diff(fleet.owner) == 0])
    seen = [column[~np.isnan(column)] for column in steps.T]
    return np.array([np.quantile(each, 0.8) / 1.81 if len(each) else 1.0 for each in seen])


def spike_limits(fleet: Fleet) -> Floats:
    """How far a reading may lie from the median of the latest ones: any distance, if the sensor has no spikes."""
    noise, limits = noise_levels(fleet), np.full(len(fleet.sensors), np.inf)
    inside = fleet.owner[2:] == fleet.owner[:-2]
    for j, y in enumerate(fleet.values.T):
        up, down = y[1:-1] - y[:-2], y[1:-1] - y[2:]
        spikes = inside & (up * down > 0) & (np.minimum(np.abs(up), np.abs(down)) > 5 * noise[j])
        if noise[j] > 0 and spikes.sum() > 0.002 * inside.sum():
            limits[j] = 2 * noise[j]
    return limits


def without_spikes(fleet: Fleet, limits: Floats) -> Floats:
    """The fleet's values, each held to within its sensor's limit of the median of the latest readings."""
    if np.isinf(limits).all():
        return fleet.values
    values, rows = fleet.values.copy(), np.arange(len(fleet.times))[:, None] - np.arange(_WINDOW)
    own = rows >= fleet.offsets[fleet.owner, None]
    for j in np.flatnonzero(np.isfinite(limits)):
        latest = np.sort(np.where(own, values[rows.clip(0), j], np.nan))
        seen = (~np.isnan(latest)).sum(1, keepdims=True)
        median = np.take_along_axis(latest, np.hstack([(seen - 1) // 2, seen // 2]), 1).mean(1)
        values[:, j] = values[:, j].clip(median - limits[j], median + limits[j])
    return values
