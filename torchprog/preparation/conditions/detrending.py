"""Regressions that tell the effect of operating conditions from degradation.

Degradation is slow and belongs to a unit. So an effect is learned from what is left of sensors and conditions once
each stretch of a unit's record has lost its own straight line (after Robinson's partially linear model). Conditions
that hardly move within a stretch are compared between units instead, at their first readings, before wear tells.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from torchprog.arrays import Floats, Integers
from torchprog.preparation.conditions.regimes import natural_spline

_FOLDS = 5
_LEAST_FAST = 0.003  # A function with a smaller share of its variance within stretches cannot be told from wear there.
_MOST_SLOW = 0.05  # One with less than this is compared between units as well.


class Stretches:
    """Each unit's readings, cut into at most six stretches of ten or more.

    Args:
        owner: Each reading's unit, never falling, shape (readings,).
        times: The same shape.
    """

    def __init__(self, owner: Integers, times: Floats) -> None:
        _, starts, self.unit, counts = np.unique(owner, return_index=True, return_inverse=True, return_counts=True)
        rank, pieces = np.arange(len(owner)) - starts[self.unit], (counts // 10).clip(1, 6)
        self.index = (pieces.cumsum() - pieces)[self.unit] + rank * pieces[self.unit] // counts[self.unit]
        self.first = rank < (counts // 20).clip(1, 5)[self.unit]
        self._sum, age = _summing(self.index), times / max(times.max(), 1e-300)
        self._size = np.bincount(self.index)[self.index, None]
        centred = age[:, None] - self._total(age[:, None]) / self._size
        self._slope = centred / np.sqrt(self._total(centred**2)).clip(1e-12)
        ages = natural_spline(age, np.unique(np.quantile(age, np.linspace(0, 1, 6))).tolist())
        self._shared = _span(ages - self._line(ages))
        early = ages[self.first, :1]
        self._early = _span(np.hstack([np.ones_like(early), early, early**2]))

    def fast(self, values: Floats) -> Floats:
        """What neither a stretch's own line nor a curve in age, shared by all units, explains."""
        rest = values - self._line(values)
        return rest - self._shared @ (self._shared.T @ rest)

    def early(self, values: Floats) -> Floats:
        """The units' first readings, less the trend in the age at which they were taken."""
        return values[self.first] - self._early @ (self._early.T @ values[self.first])

    def slow(self, values: Floats) -> Floats:
        """Each reading as the others in its stretch predict it, so that its own noise plays no part."""
        leverage = 1 / self._size + self._slope**2
        others = (self._line(values) - leverage * values) / (1 - leverage).clip(1e-9)
        mean = (self._total(values) - values) / (self._size - 1).clip(1)
        return np.where(leverage < 0.75, others, mean)

    def steadied(self, values: Floats) -> Floats:
        """The values, with each column that hardly leaves its stretches' lines held at the stretches' means."""
        still = self.fast(values).var(0) < _LEAST_FAST * values.var(0)
        return np.where(still, self._total(values) / self._size, values)

    def _line(self, values: Floats) -> Floats:
        return self._total(values) / self._size + self._slope * self._total(self._slope * values)

    def _total(self, values: Floats) -> Floats:
        return (self._sum @ values)[self.index]


class Regression:
    """Least squares on the simplest of several sets of functions that held-out readings support, or on none.

    Args:
        stretches: Of the readings.
        design: Shape (readings, functions).
        candidates: Sets of its columns, from simple to rich.
        steadied: The design at `Stretches.steadied` conditions. If given, what cannot be learned within stretches is
            learned from first readings.
    """

    def __init__(
        self, stretches: Stretches, design: Floats, candidates: Sequence[Integers], steadied: Floats | None = None
    ) -> None:
        self._stretches, self._design = stretches, design
        centred = design - design.mean(0)
        self._fast, self._early = stretches.fast(centred if steadied is None else steadied), stretches.early(centred)
        total, fast, early = (each.T @ each / len(each) for each in (centred, self._fast, self._early))
        self._within, self._between = [], []
        for columns in candidates:
            scale = np.sqrt(total.diagonal()[columns])
            basis = np.eye(len(total))[:, columns[scale > 1e-9]] / scale[scale > 1e-9]
            variance, basis = _axes(total, basis)
            share, basis = _axes(fast, basis[:, variance > 1e-10] / np.sqrt(variance[variance > 1e-10]))
            self._within.append(basis[:, share > _LEAST_FAST])
            if steadied is not None:
                share, basis = _axes(early, basis[:, share < _MOST_SLOW])
                self._between.append(basis[:, share > _MOST_SLOW])

    def solve(self, values: Floats) -> Floats:
        """The coefficients for values of shape (readings, sensors). Shape (functions, sensors)."""
        stretches = self._stretches
        within = _choose(self._fast, stretches.fast(values), stretches.index, self._within)
        rest = stretches.early(values - self._design @ within)
        return within + _choose(self._early, rest, stretches.unit[stretches.first], self._between)


def _choose(design: Floats, values: Floats, group: Integers, bases: list[Floats]) -> Floats:
    """Cross-validate over groups of readings, and take a richer basis only where it is clearly better."""
    chosen = np.zeros((design.shape[1], values.shape[1]))
    bases = [basis for basis in bases if basis.shape[1]]
    summing, folds = _summing(group), [group % _FOLDS == k for k in range(_FOLDS)]
    groups = summing.shape[0]
    if groups < _FOLDS or not bases:
        return chosen
    parts = [design[fold] for fold in folds]
    grams = np.stack([part.T @ part for part in parts])
    moments = np.stack([part.T @ values[fold] for part, fold in zip(parts, folds, strict=True)])

    def fit(basis: Floats, gram: Floats, moment: Floats) -> Floats:
        return basis @ np.linalg.pinv(basis.T @ gram @ basis, 1e-11, hermitian=True) @ (basis.T @ moment)

    best, errors = summing @ values**2, np.empty_like(values)
    dust = 1e-14 * len(values)
    for basis in bases:
        for fold, part, gram, moment in zip(folds, parts, grams, moments, strict=True):
            errors[fold] = values[fold] - part @ fit(basis, grams.sum(0) - gram, moments.sum(0) - moment)
        loss = summing @ errors**2
        saved, before = (best - loss).sum(0), best.sum(0)
        sure = (saved > 3 * np.sqrt(groups) * (best - loss).std(0)) & (saved > 0.002 * before)
        better = (sure | (saved > max(0.3, 1 - 0.01 ** (2 / groups)) * before)) & (before > dust)
        chosen[:, better] = fit(basis, grams.sum(0), moments.sum(0))[:, better]
        best[:, better] = loss[:, better]
    return chosen


def _axes(covariance: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Turn a basis to the principal axes of a covariance, and give the variance along each."""
    variance, turn = np.linalg.eigh(basis.T @ covariance @ basis)
    return variance, basis @ turn


def _span(columns: Floats) -> Floats:
    basis, size, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, size > 1e-7 * np.sqrt(len(columns))]


def _summing(group: Integers) -> csr_array:
    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
