"""Statistics of censored samples. Each takes `counts` of shape (resamples, rows), and so runs a bootstrap at once."""

import numpy as np
from numpy.typing import NDArray

from torchprog.data.fleet import Floats, Integers

Flags = NDArray[np.bool_]


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where there was nothing to count."""
    return np.divide(numerator, denominator, out=np.full(np.shape(numerator), np.nan), where=denominator > 0)


def weighted_mean(values: Floats, weight: Floats, counts: Floats) -> Floats:
    """Shape (resamples,). A row of zero weight may hold anything."""
    return ratio(counts @ (np.where(weight > 0, values, 0) * weight), counts @ weight)


def distribution(values: Floats, observed: Flags, points: Floats, counts: Floats) -> Floats:
    """Kaplan-Meier estimate of P(value <= point), where the others are lower bounds. Shape (resamples, points)."""
    order = np.lexsort((~observed, values))
    counts = counts[:, order]
    at_risk = counts[:, ::-1].cumsum(1)[:, ::-1]
    above = np.cumprod(1 - counts * observed[order] / np.maximum(at_risk, 1), axis=1)
    above = np.concatenate([np.ones((len(counts), 1)), above], axis=1)
    return 1 - above[:, np.searchsorted(values[order], points, side="right")]


def ordered_pairs(predicted: Floats, rul: Floats, failed: Flags, counts: Floats) -> tuple[Floats, Floats]:
    """Harrell's counts: the pairs predicted in the right order (a tie is half), and those whose order is known."""
    rank = np.unique(predicted, return_inverse=True)[1]
    right, wrong = (_outlived_by_higher(each, rul, failed, counts) for each in (rank, rank.max() - rank))
    lateness = 2 * np.unique(rul, return_inverse=True)[1] + ~failed
    known = _outlived_by_higher(lateness, rul, failed, counts)
    return (known + right - wrong) / 2, known


def _outlived_by_higher(rank: Integers, rul: Floats, failed: Flags, counts: Floats) -> Floats:
    """Count pairs of a failure and a unit of higher rank that outlived it, without forming the pairs.

    The rows are put longest-lived first. A pair is counted at the highest bit in which its ranks differ.
    """
    rows = np.lexsort((rank, failed, -rul))
    total = np.zeros(len(counts))
    for bit in range(int(rank.max()).bit_length()):
        order = rows[np.argsort(rank[rows] >> (bit + 1), kind="stable")]
        group, high, weight = rank[order] >> (bit + 1), (rank[order] >> bit) & 1 == 1, counts[:, order]
        before = (weight * high).cumsum(1) - weight * high
        total += (weight * (before - before[:, np.searchsorted(group, group)])) @ (failed[order] & ~high)
    return total
