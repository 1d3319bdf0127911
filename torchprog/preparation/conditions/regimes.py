"""The shape of a fleet's operating conditions: its discrete regimes, a basis of functions on them, and their limits."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from torchprog.arrays import Floats, Integers

STRAY = -1  # A reading in none of the regimes.
_AMBIGUOUS = -2  # One whose empty cells leave several possible.
_MOST_REGIMES = 40
_LEAST_COVERED = 0.97  # The rest may be transients between set points.
_KNOTS = 10


@dataclass(frozen=True)
class Regimes:
    """The combinations of set points among standardised conditions. Where there are none, all is one regime.

    Attributes:
        stepped: The columns that keep to set points.
        centres: Shape (regimes, stepped columns).
        reach: How far from its centre a regime's readings may lie, of the same shape.
        knots: For each column, those of its spline, or none if it is stepped.
    """

    stepped: list[int]
    centres: list[list[float]]
    reach: list[list[float]]
    knots: list[list[float]]

    @classmethod
    def fit(cls, conditions: Floats, owner: Integers) -> Regimes:
        """Learn from conditions of shape (readings, columns), with no empty cell."""
        points = {j: found for j, column in enumerate(conditions.T) if (found := _set_points(column, owner))}
        stepped: list[int] = []
        kept: Integers = np.zeros((1, 0), dtype=np.int64)
        for j in sorted(points, key=lambda j: len(points[j][0])):
            levels = np.column_stack([points[k][2] for k in [*stepped, j]])
            combos, counts = np.unique(levels[(levels != STRAY).all(1)], axis=0, return_counts=True)
            common = counts >= 10
            if common.sum() <= _MOST_REGIMES and counts[common].sum() >= _LEAST_COVERED * len(owner):
                stepped, kept = [*stepped, j], combos[common]
        centres, reach = (
            [[float(points[j][part][level]) for j, level in zip(stepped, row, strict=True)] for row in kept]
            for part in (0, 1)
        )
        knots = [[] if j in stepped else _knots(column) for j, column in enumerate(conditions.T)]
        return cls(stepped, centres, reach, knots)

    def __len__(self) -> int:
        return len(self.centres)

    def assign(self, conditions: Floats) -> Integers:
        """Each reading's regime, or a negative number. Shape (readings,)."""
        regime, stepped = np.full(len(conditions), STRAY), conditions[:, self.stepped]
        for k, (centre, reach) in enumerate(zip(self.centres, self.reach, strict=True)):
            inside = ~(np.abs(stepped - centre) > reach).any(1)
            regime[inside] = np.where(regime[inside] == STRAY, k, _AMBIGUOUS)
        return regime

    def complete(self, conditions: Floats) -> Floats:
        """Fill the empty set points that the others imply."""
        regime, completed = self.assign(conditions), conditions.copy()
        stepped = conditions[:, self.stepped]
        implied = np.isnan(stepped) & (regime >= 0)[:, None]
        completed[:, self.stepped] = np.where(implied, np.array(self.centres)[regime.clip(0)], stepped)
        return completed

    def blocks(self, conditions: Floats) -> list[Floats]:
        """Functions of the conditions: straight lines, a level a regime, slopes a regime, curves, and their products.

        Each block has shape (readings, functions). Curves go on straight beyond the training range.
        """
        regime, nothing = self.assign(conditions), conditions[:, :0]
        levels, slopes = nothing, nothing
        if self.stepped:
            levels = (regime[:, None] == np.arange(len(self))).astype(np.float64)
            local = conditions.copy()
            local[:, self.stepped] -= np.array(self.centres)[regime.clip(0)]
            slopes = (levels[:, :, None] * local[:, None]).reshape(len(regime), len(self) * local.shape[1])
        smooth = [(column, knots) for column, knots in zip(conditions.T, self.knots, strict=True) if knots]
        curves = [natural_spline(column, knots)[:, 1:] for column, knots in smooth]
        # With many conditions, only the products of straight lines are affordable.
        coarse = [natural_spline(column, knots[:: 3 if len(smooth) <= 4 else _KNOTS]) for column, knots in smooth]
        products = [a[:, [k]] * b for a, b in combinations(coarse, 2) for k in range(a.shape[1])]
        return [conditions, levels, slopes, np.hstack([nothing, *curves]), np.hstack([nothing, *products])]


@dataclass(frozen=True)
class Envelope:
    """Limits along each standardised condition and each of their principal axes, which ordinary new units keep to.

    Attributes:
        axes: Shape (axes, columns).
        low: Shape (axes,).
        high: Shape (axes,).
    """

    axes: list[list[float]]
    low: list[float]
    high: list[float]

    @classmethod
    def fit(cls, conditions: Floats, owner: Integers) -> Envelope:
        filled = np.nan_to_num(conditions)
        axes = np.vstack([np.eye(filled.shape[1]), np.linalg.eigh(filled.T @ filled)[1].T])
        along = _along(conditions, axes)
        return cls(
            axes.tolist(), [-_limit(-each, owner) for each in along.T], [_limit(each, owner) for each in along.T]
        )

    def outside(self, conditions: Floats, slack: float = 0.0) -> np.ndarray:
        """Beyond a limit by more than a share `slack` of the distance to the other. Shape (readings,)."""
        if not self.axes:
            return np.zeros(len(conditions), dtype=bool)
        along = _along(conditions, np.array(self.axes))
        room = slack * np.subtract(self.high, self.low) if slack else np.zeros(1)
        return np.asarray(((along < self.low - room) | (along > self.high + room)).any(1))


def natural_spline(x: Floats, knots: list[float]) -> Floats:
    """A basis of the cubic splines that are straight beyond their outer knots, x first. Shape (points, functions)."""
    if len(knots) < 3:
        return x[:, None]
    at = np.array(knots)
    cubes = (x[:, None] - at).clip(0) ** 3
    steps = (cubes[:, :-1] - cubes[:, -1:]) / (at[-1] - at[:-1])
    return np.column_stack([x, steps[:, :-1] - steps[:, -1:]])


def _knots(column: Floats) -> list[float]:
    """Halfway between even steps in rank, which would starve the tails, and in value, which would starve the bulk."""
    ranked = np.quantile(column, np.linspace(0.001, 0.999, _KNOTS))
    return np.unique((ranked + np.linspace(ranked[0], ranked[-1], _KNOTS)) / 2).tolist()


def _set_points(column: Floats, owner: Integers) -> tuple[Floats, Floats, Integers] | None:
    """The centre and reach of a column's tight clusters, and each reading's cluster. None if it is not stepped."""
    quantiles = np.quantile(column, (np.arange(1000) + 0.5) / 1000, method="nearest")
    runs = np.split(quantiles, np.flatnonzero(np.diff(quantiles) > 0.0101 * np.ptp(quantiles)) + 1)
    # A value that belongs to a unit or two is no set point: the next unit will have another.
    least_units = min(3, len(np.unique(owner)))
    runs = [run for run in runs if len(run) >= 5]
    runs = [run for run in runs if len(np.unique(owner[(column >= run[0]) & (column <= run[-1])])) >= least_units]
    if not 2 <= len(runs) <= 16:
        return None
    centres, widths = np.array([np.median(run) for run in runs]), np.array([np.ptp(run) for run in runs])
    gaps = np.diff(centres, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    if (widths > nearest / 2).any():
        return None
    reach = (2 * widths).clip(0.02 * nearest, 0.45 * nearest)
    inside = np.abs(column[:, None] - centres) <= reach
    return centres, reach, np.where(inside.any(1), inside.argmax(1), STRAY)


def _along(conditions: Floats, axes: Floats) -> Floats:
    """Project on each axis, giving NaN where it involves an empty cell."""
    return np.where(np.isnan(conditions) @ (axes != 0).T, np.nan, np.nan_to_num(conditions) @ axes.T)


def _limit(values: Floats, owner: Integers) -> float:
    """An upper limit for new units: the wider the training units' own highest values scatter, the further out."""
    highest = np.full(owner.max(initial=0) + 1, np.nan)
    np.fmax.at(highest, owner, values)
    top = np.sort(highest[~np.isnan(highest)])[-9:]
    if not len(top):
        return np.inf
    scatter = (top[1:] - top[0]).mean() if len(top) > 1 else 0.25
    return float(top[-1] + max(4 * scatter, 0.1))
