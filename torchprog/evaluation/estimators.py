"""Statistics of censored samples. Each takes `counts` of shape (resamples, rows), and so runs a bootstrap at once."""

import numpy as np
from numpy.typing import NDArray

from torchprog.arrays import Floats, Integers

Flags = NDArray[np.bool_]


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where there was nothing to count."""
    return np.divide(numerator, denominator, out=np.full(np.shape(numerator), np.nan), where=denominator > 0)


def weighted_mean(values: Floats, weight: Floats, counts: Floats) -> Floats:
    """Shape (resamples,). A row of zero weight may hold anything."""
    return ratio(counts @ (np.where(weight > 0, values, 0) * weight), counts @ weight)


def pit_distribution(pit: Floats, failed: Flags, points: Floats, counts: Floats) -> Floats:
    """Kaplan-Meier estimate of P(PIT <= point), where a censored unit's is a lower bound. Shape (resamples, points).

    Above the highest value the data say nothing, and what mass is left is spread evenly, as in a calibrated model.
    """
    order = np.lexsort((~failed, pit))
    pit, failed, counts = pit[order], failed[order], counts[:, order]
    at_risk = counts[:, ::-1].cumsum(1)[:, ::-1]
    above = np.cumprod(1 - counts * failed / np.maximum(at_risk, 1), axis=1)
    above = np.concatenate([np.ones((len(counts), 1)), above], axis=1)[:, np.searchsorted(pit, points, side="right")]
    highest = (pit * (counts > 0)).max(1, keepdims=True)
    return 1 - above * np.minimum((1 - points) / np.maximum(1 - highest, 1e-300), 1)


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
