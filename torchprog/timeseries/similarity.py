"""Matching a running unit's curve to complete records (Zhu 2021, equations 5 to 8)."""

from typing import NamedTuple

import numpy as np

from torchprog.timeseries.preparation import Floats, Integers


class Matches(NamedTuple):
    """Each unit's best records, best first. Every field has the shape (units, matches).

    Attributes:
        record: Which record.
        step: The step of the record that lines up with the unit's last. It is always before the record's own last.
        distance: The root of `lagged_distances`, infinite where there are too few records to fill the place.
        outlived: Whether the unit is too old to match this record within the lag limit.
    """

    record: Integers
    step: Integers
    distance: Floats
    outlived: np.ndarray

    def similarity(self, relaxation: float) -> Floats:
        return np.exp(-(self.distance**2) / relaxation)

    def weights(self, relaxation: float) -> Floats:
        """The similarities as shares, even where they underflow. A unit with no match has only zeros."""
        found = np.isfinite(self.distance)
        squares = np.where(found, self.distance, 1e100) ** 2
        relative = found * np.exp((squares.min(1, keepdims=True) - squares) / relaxation)
        return relative / relative.sum(1, keepdims=True).clip(1)


def last_steps(curves: Floats) -> Integers:
    """The last known step of curves of shape (units, steps), or -1."""
    return np.where(np.isfinite(curves), np.arange(curves.shape[1]), -1).max(1)


def lagged_distances(curves: Floats, records: Floats, max_lag: int, offset_weight: float = 1) -> Floats:
    """The mean of (curve[t] - record[t + lag])² where both are known, infinite where they never are.

    Args:
        curves: Shape (units, steps).
        records: Shape (records, steps), with a number of steps of its own.
        max_lag: The lags run from 0 to this.
        offset_weight: That mean is a variance plus a squared offset, and the latter is multiplied by this.

    Returns:
        Shape (units, records, lags).
    """
    a, b = np.nan_to_num(curves), np.nan_to_num(records)
    has_a, has_b = np.isfinite(curves) * 1.0, np.isfinite(records) * 1.0
    left, right = np.stack([a**2, -2 * a, has_a], -1), np.stack([has_b, b, b**2], -1)
    result = np.full((len(a), len(b), max_lag + 1), np.inf)
    for lag in range(min(max_lag + 1, b.shape[1])):
        width = min(a.shape[1], b.shape[1] - lag)
        count = has_a[:, :width] @ has_b[:, lag : lag + width].T
        total = left[:, :width].reshape(len(a), -1) @ right[:, lag : lag + width].reshape(len(b), -1).T
        if offset_weight != 1:
            apart = a[:, :width] @ has_b[:, lag : lag + width].T - has_a[:, :width] @ b[:, lag : lag + width].T
            total -= (1 - offset_weight) * apart**2 / count.clip(1)
        np.divide(total, count, out=result[..., lag], where=count > 0)
    # Rounding keeps ties tied, whichever other units share the matrix product.
    return result.clip(0).round(13)


def match(curves: Floats, records: Floats, matches: int, max_lag: int, offset_weight: float = 1) -> Matches:
    """Find each curve's closest records, each at its best lag.

    A record qualifies if it goes on beyond the lagged curve. Where too few do, the other places go to the records
    whose second half holds the best fit to the curve's recent past, at whatever age.

    Args:
        curves: Shape (units, steps).
        records: Shape (records, steps).
        matches: How many to find, if there are as many records.
        max_lag: How many steps older than the unit a record may be.
        offset_weight: How much a constant difference counts, beside a difference in shape.
    """
    now, end = last_steps(curves), last_steps(records)
    steps = now[:, None, None] + np.arange(max_lag + 1)
    squares = np.where(steps < end[:, None], lagged_distances(curves, records, max_lag, offset_weight), np.inf)
    step, best = now[:, None] + squares.argmin(-1), squares.min(-1)
    outlived = np.isinf(best)

    short = ((~outlived).sum(1) < matches) & (now >= 0)
    if short.any():
        reach = np.maximum(end // 2, 1)
        squares = lagged_distances(_backwards(curves[short], now[short]), _backwards(records, end), reach.max())
        left = np.arange(reach.max() + 1)
        squares[:, (left < 1) | (left > reach[:, None])] = np.inf
        step[short] = np.where(outlived[short], end - squares.argmin(-1), step[short])
        best[short] = np.where(outlived[short], squares.min(-1), best[short])

    record = np.lexsort((best, outlived))[:, :matches]
    step, best, outlived = (np.take_along_axis(part, record, 1) for part in (step, best, outlived))
    return Matches(record, np.where(np.isfinite(best), step, 0), np.sqrt(best), outlived)


def _backwards(curves: Floats, last: Integers) -> Floats:
    steps = last[:, None] - np.arange(curves.shape[1])
    return np.where(steps >= 0, np.take_along_axis(curves, steps.clip(0), 1), np.nan)
