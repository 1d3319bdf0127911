"""Boosted trees for a hazard that is constant within steps of the horizon, as a multiple of a given one.

All steps share each tree's splits, and a leaf holds a value for every step. So a row is one look at a unit, and not one
for each step, and a sign that tells of the next hours lends its strength to the hours after them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from torchprog.arrays import Floats, Integers, Mask
from torchprog.cores import in_parallel

_DEPTH = 5
_LEVELS = 48  # Of a feature, at most.
_MOST_TREES = 100
_PATIENCE = 10
_RATE = 0.2
_PRIOR_EVENTS = 3.0  # Imagined in each leaf, as many seen as expected.
_LEAST_GAIN = 0.2  # Of a split, in log likelihood. It is low: a weak split may open the way to a strong one.
_LEAST_TRIED = 14  # Of the features, for each tree. Where there are many, a third are tried.

Rows = tuple[np.ndarray, Floats, Floats]  # Their levels, their events and the expected ones.
Tree = tuple[Integers, Floats, Floats]


class Trees(NamedTuple):
    """Complete binary trees in the order of a heap, for each fold. A node that does not split has no finite threshold.

    Attributes:
        feature: Shape (folds, trees, inner nodes).
        threshold: The same shape. A greater value goes right.
        value: What a leaf adds to the log-hazard, shape (folds, trees, leaves, steps).
    """

    feature: np.ndarray
    threshold: Floats
    value: np.ndarray

    def log_ratio(self, x: Floats, share: Floats) -> Floats:
        """For features (rows, features), the folds' answers in shares (folds, rows). Shape (rows, steps)."""
        total, tree = np.zeros((len(x), self.value.shape[-1])), np.arange(self.feature.shape[1])
        for feature, threshold, value, own in zip(*self, share, strict=True):
            rows = np.flatnonzero(own)[:, None]
            node = np.zeros((len(rows), len(tree)), np.int64)
            for _ in range(int(np.log2(value.shape[1]))):
                node = 2 * node + 1 + (x[rows, feature[tree, node]] > threshold[tree, node])
            total[rows[:, 0]] += own[rows] * value[tree, node - feature.shape[1]].sum(1, dtype=np.float64)
        return total


def fit_trees(x: Floats, events: Floats, expected: Floats, usable: Mask, seed: int, kinds: Sequence[int] = ()) -> Trees:
    """Maximise the Poisson likelihood. Each step keeps as many trees as serve the rows that the folds left out.

    Args:
        x: Finite features, shape (rows, features).
        events: The failures in each step, weighted so that each counts once in a step. Shape (rows, steps).
        expected: What the given hazard expects of them.
        usable: Whether a fold learns from the row, shape (folds, rows).
        seed: For the features and the steps by which each tree is grown.
        kinds: Features that mark kinds of unit. Every second tree begins with one: where each kind fails by a sign of
            its own, neither the kind nor the sign gains anything alone, and greedy splits would never find the pair.
    """
    random, cuts = np.random.default_rng([seed, 5]), np.stack([_cuts(column) for column in x.T])
    levels = np.stack([np.searchsorted(*each) for each in zip(cuts, x.T, strict=True)]).astype(np.uint8)
    steps, tried = np.arange(events.shape[1]), min(len(levels), max(_LEAST_TRIED, len(levels) // 3))
    near = np.exp(-0.5 * (steps[:, None] - steps) ** 2 / 0.7**2)
    near /= near.sum(0)
    folds = [tuple((levels.compress(rows, 1), events[rows], expected[rows]) for rows in (own, ~own)) for own in usable]

    def boost(fold: Sequence[Rows], band: Floats, chosen: Integers, by_kind: bool) -> tuple[Tree, Floats]:
        """Add a tree to one fold. Gives it, and its gain in each step on the rows that were left out."""
        (own, seen, due), (others, other_seen, other_due) = fold
        feature, level, leaf = _grow(own[chosen], seen @ band, due @ band, by_kind)
        feature = chosen[feature]
        members = csr_array((np.ones(len(leaf)), leaf, np.arange(len(leaf) + 1)), (len(leaf), 2**_DEPTH)).T
        value = _RATE * np.log((members @ seen @ near + _PRIOR_EVENTS) / (members @ due @ near + _PRIOR_EVENTS))
        due *= np.exp(value).take(leaf, 0)
        leaf = _descend(others, feature, level)
        rise = other_due * np.expm1(value).take(leaf, 0)
        gain = (other_seen * value.take(leaf, 0) - rise).sum(0)
        other_due += rise
        return (feature, cuts[feature, level], value), gain

    grown: list[list[Tree]] = []
    gains = [np.zeros(len(steps))]
    while (
        len(grown) < _MOST_TREES and len(grown) - np.argmax(np.sum(gains, 1) - 0.05 * np.arange(len(gains))) < _PATIENCE
    ):
        draws = []
        for _ in folds:
            band = np.exp(-0.5 * (steps - random.uniform(-1, len(steps) - 1)) ** 2)
            band, chosen = band / band.sum(), random.permutation(len(levels))[:tried]
            if by_kind := bool(kinds and not len(grown) % 2):
                chosen = np.append(random.choice(kinds), chosen)
            draws.append((band, chosen, by_kind))
        found = in_parallel(lambda each: boost(each[0], *each[1]), list(zip(folds, draws, strict=True)))
        grown.append([tree for tree, _ in found])
        gains.append(sum((gain for _, gain in found), gains[-1]))
    kept = (np.array(gains) @ near).argmax(0)
    feature, threshold, value = (np.array([[tree[k] for tree in each] for each in grown]) for k in range(3))
    value = (value * (np.arange(len(grown))[:, None] < kept)[:, None, None]).astype(np.float32)
    return Trees._make(
        each[: kept.max()].swapaxes(0, 1).copy() for each in (feature.astype(np.int32), threshold, value)
    )


def _cuts(column: Floats) -> Floats:
    """Thresholds between the values, padded with infinity. A third are spread over the distinct ones, however rare."""
    values = np.unique(column)
    lower = values[:-1]
    if len(values) > _LEVELS:
        pairs = (column, 2 * _LEVELS // 3), (values, _LEVELS // 3)
        lower = np.concatenate([np.quantile(each, np.arange(n) / n, method="lower")[1:] for each, n in pairs])
        lower = np.unique(lower[lower < values[-1]])
    middles = (lower + values[np.searchsorted(values, lower) + 1]) / 2
    return np.pad(middles, (0, _LEVELS - len(middles)), constant_values=np.inf)


def _grow(levels: np.ndarray, events: Floats, expected: Floats, by_first: bool) -> tuple[Integers, Integers, Integers]:
    """Split features of shape (features, rows), at the root perhaps `by_first` of them, which has two levels.

    Returns:
        Each inner node's feature and level, and each row's leaf.
    """
    node, features, thresholds = np.zeros(len(events), np.int64), [], []
    sums = _histograms(levels, node, events, expected, 1)
    for depth in range(_DEPTH):
        if depth:  # Only the smaller child is summed. The other is what is left of their parent.
            smaller = np.arange(2) == np.bincount(node, minlength=2**depth).reshape(-1, 2).argmin(1)[:, None]
            own = np.flatnonzero(smaller.take(node))
            part = _histograms(levels.take(own, 1), node[own] >> 1, events[own], expected[own], len(smaller))
            sums = np.where(smaller[..., None, None], part[:, :, None], (sums - part).clip(0)[:, :, None])
            sums = sums.reshape(2, 2**depth, len(levels), _LEVELS)
        left = sums.cumsum(-1)
        whole = left[..., -1:]
        gain = (_evidence(*left) + _evidence(*(whole - left).clip(0)) - _evidence(*whole)).reshape(2**depth, -1)
        feature, level = np.divmod(gain.round(6).argmax(1), _LEVELS)  # Rounding errors must not break ties.
        level[gain.max(1) < _LEAST_GAIN] = _LEVELS - 1
        if by_first and not depth:
            feature[0] = level[0] = 0
        node = 2 * node + _goes_right(levels, feature, level, node)
        features.append(feature)
        thresholds.append(level)
    return np.concatenate(features), np.concatenate(thresholds), node


def _histograms(levels: np.ndarray, node: Integers, events: Floats, expected: Floats, nodes: int) -> Floats:
    """The events and the expected ones at each level, shape (2, nodes, features, levels)."""
    (features, rows), first = levels.shape, (_LEVELS * np.arange(len(levels), dtype=np.int32))[:, None]
    cells = np.add((levels + first).T, (node * (features * _LEVELS)).astype(np.int32)[:, None], order="C")
    starts = np.arange(0, cells.size + 1, features, dtype=np.int32)
    # Unlike `bincount`, a sparse product leaves the interpreter's lock to the other folds.
    members = csc_array((np.ones(cells.size), cells.ravel(), starts), (nodes * features * _LEVELS, rows))
    return (members @ np.column_stack([events, expected])).T.reshape(2, nodes, features, _LEVELS)


def _descend(levels: np.ndarray, feature: Integers, level: Integers) -> Integers:
    node = np.zeros(levels.shape[1], np.int64)
    for _ in range(_DEPTH):
        node = 2 * node + 1 + _goes_right(levels, feature, level, node)
    return node - len(feature)


def _goes_right(levels: np.ndarray, feature: Integers, level: Integers, node: Integers) -> Mask:
    cells = (feature * len(node)).take(node)
    cells += np.arange(len(node))
    return levels.take(cells) > level.astype(levels.dtype).take(node)


def _evidence(events: Floats, expected: Floats) -> Floats:
    """The penalised log likelihood of a leaf at its best value, less terms that no split changes."""
    return (events + _PRIOR_EVENTS) * np.log((events + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS))
