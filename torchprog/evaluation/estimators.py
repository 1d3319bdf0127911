"""Statistics of censored samples. Each takes `counts` of shape (resamples, rows), and so runs a bootstrap at once."""

import numpy as np
from numpy.typing import NDArray

from torchprog.arrays import Floats, Integers

Flags = NDArray[np.bool_]
_PIT_PIECES = 500


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where there was nothing to count."""
    return np.divide(numerator, denominator, out=np.full(np.shape(numerator), np.nan), where=denominator > 0)


def weighted_mean(values: Floats, weight: Floats, counts: Floats) -> Floats:
    """Shape (resamples,). A row of zero weight may hold anything."""
    return ratio(counts @ (np.where(weight > 0, values, 0) * weight), counts @ weight)


def pit_distribution(
    pit: Floats, failed: Flags, points: Floats, counts: Floats, lowest: Floats | None = None
) -> Floats:
    """Kaplan-Meier estimate of P(PIT <= point), where a censored unit's is a lower bound. Shape (resamples, points).

    Above the highest value the data say nothing, and what mass is left is spread evenly, as in a calibrated model.
    So is the PIT of a failure that is known only to lie between `lowest` and `pit` (Czado et al., 2009).
    """
    if lowest is not None and (wide := lowest < pit).any():
        # All such rows share one set of pieces, which end at the points so that none straddles one.
        cuts = np.unique(np.r_[np.linspace(0, 1, _PIT_PIECES + 1), points])
        share = np.diff(((cuts - lowest[wide, None]) / (pit - lowest)[wide, None]).clip(0, 1))
        pit, failed = np.r_[pit[~wide], (cuts[1:] + cuts[:-1]) / 2], np.r_[failed[~wide], np.ones(len(cuts) - 1, bool)]
        counts = np.hstack([counts[:, ~wide], counts[:, wide] @ share])
    order = np.lexsort((~failed, pit))
    pit, failed, counts = pit[order], failed[order], counts[:, order]
    at_risk = counts[:, ::-1].cumsum(1)[:, ::-1]
    above = np.cumprod(1 - counts * failed / np.maximum(at_risk, 1e-300), axis=1)
    above = np.concatenate([np.ones((len(counts), 1)), above], axis=1)[:, np.searchsorted(pit, points, side="right")]
    highest = (pit * (counts > 0)).max(1, keepdims=True)
    return 1 - above * np.minimum((1 - points) / np.maximum(1 - highest, 1e-300), 1)


def ordered_pairs(
    predicted: Floats, rul: Floats, failed: Flags, counts: Floats, sound: Floats | None = None
) -> tuple[Floats, Floats]:
    """Harrell's counts: the pairs predicted in the right order (a tie is half), and those whose order is known.

    A unit that failed between `sound` and `rul` has outlived only those that failed by `sound`.
    """
    outliving = counts
    if sound is not None and (wide := sound < rul).any():
        predicted, rul = np.r_[predicted, predicted[wide]], np.r_[rul, sound[wide]]
        outliving = np.hstack([counts * ~wide, counts[:, wide]])
        failed, counts = np.r_[failed, np.zeros(wide.sum(), bool)], np.hstack([counts, counts[:, wide]])
    rank = np.unique(predicted, return_inverse=True)[1]
    right, wrong = (_outlived_by_higher(each, rul, failed, counts, outliving) for each in (rank, rank.max() - rank))
    lateness = 2 * np.unique(rul, return_inverse=True)[1] + ~failed
    known = _outlived_by_higher(lateness, rul, failed, counts, outliving)
    return (known + right - wrong) / 2, known


def ranking_scores(risk: Floats, alive: Floats, dead: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The area under the ROC curve and the average precision, from each row's weights as a survivor and a failure."""
    order = np.argsort(-risk, kind="stable")
    starts = np.flatnonzero(np.diff(risk[order], prepend=np.inf))
    alive, dead = (np.add.reduceat((counts * each)[:, order], starts, axis=1) for each in (alive, dead))
    survivors, failures = alive.sum(1), dead.sum(1)
    outranked = survivors[:, None] - alive.cumsum(1) + alive / 2
    precision = dead.cumsum(1) / (alive + dead).cumsum(1).clip(1e-300)
    area = ratio((dead * outranked).sum(1), failures * survivors)
    return area, ratio((dead * precision).sum(1), failures * (survivors > 0))


def _outlived_by_higher(rank: Integers, rul: Floats, failed: Flags, counts: Floats, outliving: Floats) -> Floats:
    """Count pairs of a failure and a unit of higher rank that outlived it, without forming the pairs.

    The rows are put longest-lived first. A pair is counted at the highest bit in which its ranks differ.
    """
    rows = np.lexsort((rank, failed, -rul))
    total = np.zeros(len(counts))
    for bit in range(int(rank.max()).bit_length()):
        order = rows[np.argsort(rank[rows] >> (bit + 1), kind="stable")]
        group, high, weight = rank[order] >> (bit + 1), (rank[order] >> bit) & 1 == 1, counts[:, order]
        higher = outliving[:, order] * high
        before = higher.cumsum(1) - higher
        total += (weight * (before - before[:, np.searchsorted(group, group)])) @ (failed[order] & ~high)
    return total
