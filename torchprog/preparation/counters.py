"""Counters that are mostly at rest. Their first steps tell as much as their later thousands: they go on a log scale."""

import numpy as np

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet

_AT_REST = 0.5  # The least share of a counter's readings that are at its lowest value.


def counter_scales(fleet: Fleet) -> Floats:
    """Each sensor's resting value and a small step above it, or NaN if it is no such counter. Shape (2, sensors)."""
    scales, limited = np.full((2, len(fleet.sensors)), np.nan), {limit.sensor for limit in fleet.limits}
    for j, (name, column) in enumerate(zip(fleet.sensors, fleet.values.T, strict=True)):
        seen = column[~np.isnan(column)]
        above = seen[seen > seen.min(initial=np.inf)]
        if name not in limited and 0 < len(above) < (1 - _AT_REST) * len(seen):
            scales[:, j] = seen.min(), np.quantile(above - seen.min(), 0.05)
    return scales


def on_log_scale(values: Floats, scales: Floats) -> Floats:
    """Readings of shape (readings, sensors), with the counters' logarithms in place of the counters."""
    if not (counters := np.isfinite(scales[0])).any():
        return values
    values, (rest, step) = values.copy(), scales[:, counters]
    values[:, counters] = np.log1p(((values[:, counters] - rest) / step).clip(0))
    return values
