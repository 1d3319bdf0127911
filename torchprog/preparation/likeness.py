"""Whether a fleet as a whole is like the training fleet at the same ages, in all of its sensors at once."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import bdtrc

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet
from torchprog.reading.cells.labels import listed

_FEWEST_UNITS, _MOST_UNITS, _MOST_SENSORS = 10, 1000, 64
_STAGES, _WINDOWS, _FOLDS = 4, 12, 5
_ORDINARY = 0.9  # The share of held-out training units within a stage's bound.
_MANY = 0.4  # A fleet with this share of units beyond it is unlike the training fleet, unless that may be chance.


@dataclass(frozen=True)
class Likeness:
    """The training units' scatter about their mean path, in a few stages of age.

    Attributes:
        sensors: The positions of those that are compared.
        window: The number of readings that are averaged.
        edges: The ages that bound the stages, shape (stages + 1,).
        lines: The sensors' means at the age 0, and their slopes. Shape (stages, 2, sensors).
        whitening: Turns a departure from the line into independent ones, shape (stages, sensors, sensors).
        bounds: Of the squared Mahalanobis distance of ordinary units, shape (stages,).
        units: The number of training units behind those.
    """

    sensors: list[int]
    window: int
    edges: list[float]
    lines: list[list[list[float]]]
    whitening: list[list[list[float]]]
    bounds: list[float]
    units: int

    @classmethod
    def fit(cls, fleet: Fleet) -> Likeness | None:
        """Learn from a fleet in standard form. None if it is too small to tell what is ordinary."""
        read = np.flatnonzero(fleet.lengths)
        read = read[:: len(read) // _MOST_UNITS + 1]
        if len(read) < _FEWEST_UNITS:
            return None
        window = int(np.clip(np.median(fleet.lengths[read]) // 8, 1, 8))
        unit = np.repeat(read[fleet.lengths[read] >= window], _WINDOWS)
        ages, means = _windows(fleet, unit, np.resize((np.arange(_WINDOWS) + 0.5) / _WINDOWS, len(unit)), window)
        # Distances mean little for a sensor that mostly has one value, and nothing for one that is mostly empty.
        filled = np.flatnonzero(np.isnan(means).mean(0) < 0.2).tolist()
        sensors = [j for j in filled if np.ptp(np.nanquantile(means[:, j], [0.25, 0.75])) > 0][:_MOST_SENSORS]
        whole = ~np.isnan(means[:, sensors]).any(1)
        unit, ages, means = unit[whole], ages[whole], means[whole][:, sensors]
        if not sensors or (units := len(np.unique(unit))) < _FEWEST_UNITS:
            return None
        edges, fold = (
            np.quantile(ages, np.linspace(0, 1, _STAGES + 1)),
            np.unique(unit, return_inverse=True)[1] % _FOLDS,
        )
        lines, whitening, bounds = [], [], []
        for low, high in pairwise(edges):
            own, distances = (ages >= low) & (ages <= high), []
            if len(np.unique(fold[own])) < 2:
                return None
            for k in np.unique(fold[own]):
                others = _scatter(ages[own & (fold != k)], means[own & (fold != k)])
                distances.append((_whitened(ages[own & (fold == k)], means[own & (fold == k)], *others) ** 2).sum(1))
            line, matrix = _scatter(ages[own], means[own])
            lines.append(line.tolist())
            whitening.append(matrix.tolist())
            bounds.append(float(np.quantile(np.concatenate(distances), _ORDINARY)))
        return cls(sensors, window, edges.tolist(), lines, whitening, bounds, units)

    def doubts(self, fleet: Fleet) -> list[str]:
        """A message if the fleet is unlike.

        Units are compared in the middle of their records: at the end, a fleet may just be more worn than usual.
        """
        unit = np.array(list({fleet.units[i]: i for i in np.flatnonzero(fleet.lengths >= self.window)}.values()), int)
        unit = unit[:: len(unit) // _MOST_UNITS + 1]
        ages, means = _windows(fleet, unit, np.full(len(unit), 0.5), self.window)
        means, stage = means[:, self.sensors], np.searchsorted(self.edges[1:-1], ages)
        known = ~np.isnan(means).any(1) & (ages >= self.edges[0]) & (ages <= self.edges[-1])
        squares = np.zeros_like(means)
        for k, (line, matrix) in enumerate(zip(self.lines, self.whitening, strict=True)):
            own = known & (stage == k)
            squares[own] = _whitened(ages[own], means[own], np.array(line), np.array(matrix)) ** 2
        odd = squares.sum(1) > np.array(self.bounds)[stage]
        # The bounds are estimates themselves, and the fewer the training units, the more new ones may pass them.
        chance = 1 - _ORDINARY + 1 / np.sqrt(self.units)
        if odd.sum() <= _MANY * known.sum() or bdtrc(odd.sum() - 1, known.sum(), chance) > 1e-4:
            return []
        blame = (squares[odd] / squares[odd].sum(1, keepdims=True)).mean(0)
        names = [fleet.sensors[self.sensors[j]] for j in np.argsort(-blame)[:3] if blame[j] > 0.4 * blame.max()]
        return [
            f"This fleet as a whole is unlike the training fleet at the same ages, most of all in {listed(names)}: "
            f"{odd.sum()} of {known.sum()} units lie where one in ten should. If it is a new batch or site, its "
            "intervals are likely too narrow. Fit again with some of its units, and name the batch with --group "
            "(group= in Python)."
        ]


def _windows(fleet: Fleet, unit: Integers, share: Floats, window: int) -> tuple[Floats, Floats]:
    """The mean age and readings of a window that lies so far through each unit's record."""
    start = fleet.offsets[unit] + (share * (fleet.lengths[unit] - window + 1)).astype(int)
    rows = start[:, None] + np.arange(window)
    values = fleet.values[rows]
    count = (~np.isnan(values)).sum(1)
    return fleet.times[rows].mean(1), np.nansum(values, 1) / np.where(count, count, np.nan)


def _scatter(ages: Floats, means: Floats) -> tuple[Floats, Floats]:
    """A straight line in age, and the symmetric whitening of what is left, whose axes still belong to the sensors."""
    line = np.linalg.lstsq(np.column_stack([np.ones_like(ages), ages]), means, rcond=1e-6)[0]
    rest = means - line[0] - ages[:, None] * line[1]
    scale = rest.std(0).clip(1e-3)
    variances, axes = np.linalg.eigh((rest / scale).T @ (rest / scale) / len(rest))
    return line, (axes / np.sqrt(variances + 0.01)) @ axes.T / scale[:, None]


def _whitened(ages: Floats, means: Floats, line: Floats, whitening: Floats) -> Floats:
    return (means - line[0] - ages[:, None] * line[1]) @ whitening
