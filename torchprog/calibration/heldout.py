"""Judging predictions on held-out training units: folds, prediction ages, and scores that count censored units."""

import copy
import heapq
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.calibration.ages import graded_ages
from torchprog.calibration.lives import dated
from torchprog.calibration.track import Track
from torchprog.curves import horizon_at, survival_at
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.training.stream import TrainingFleet

Curve = tuple[Tensor, Tensor]  # Horizons and survival, each of shape (units, grid).

FAILURES_TO_TELL = 20  # With fewer, a 90% interval's measured coverage can easily be off by ten points.
_GROUPS_TO_TELL = 5  # With fewer, their scatter says too little, and that of the units is used.
_NODES = 48  # On each side of the outcome, in the integral of the CRPS.
_LEAST_FOLLOWED = 0.1  # Horizons to which fewer units are followed are left out: their weights would be all noise.


def deal_units(fleet: TrainingFleet, folds: int, seed: int) -> Integers:
    """Deal single units to folds, spreading the failures, each mode and the counts evenly. Shape (units,)."""
    order = np.lexsort((np.random.default_rng(seed).random(len(fleet)), fleet.weight, fleet.mode, fleet.failed))
    return np.argsort(order) % folds


def group_codes(fleet: TrainingFleet) -> Integers | None:
    """Each unit's group as a number, or None where no group could be held out and leave a failure to learn from."""
    if fleet.groups is None:
        return None
    codes = np.unique(fleet.groups.astype(str), return_inverse=True)[1]
    return codes if len(np.unique(codes[fleet.failed])) > 1 else None


def assign_folds(fleet: TrainingFleet, folds: int, seed: int) -> Integers:
    """Each unit's fold, shape (units,). Groups stay whole, so with few of them the last folds are empty."""
    if (codes := group_codes(fleet)) is None:
        return deal_units(fleet, folds, seed)
    failures, units = np.bincount(codes, fleet.weight * fleet.failed), np.bincount(codes, fleet.weight)
    size, fold = failures / failures.sum() + units / units.sum(), np.zeros(len(units), np.int64)
    # Each group goes to the lightest fold so far, and those with the most failures go first.
    loads = [(0.0, k) for k in range(folds)]
    for group in np.lexsort((np.random.default_rng(seed).random(len(units)), -units, -failures)):
        load, fold[group] = loads[0]
        heapq.heapreplace(loads, (load + size[group], int(fold[group])))
    return fold[codes]


def landmarks(fleet: Fleet, per_unit: float, seed: int) -> tuple[Integers, Floats]:
    """Choose ages to predict at, without looking at a unit's own lifetime.

    All units share one spacing, which gives the average unit `per_unit` ages, and each has a random phase. A unit
    is kept at the ages at which it was under observation.

    Returns:
        The position of each prediction's unit, and its age.
    """
    spacing = max((fleet.age - fleet.entry).mean(), 1e-9 * fleet.age.max()) / per_unit
    first = fleet.entry + spacing * np.random.default_rng(seed).random(len(fleet))
    counts = np.ceil((fleet.age - first) / spacing).clip(0).astype(np.int64)
    index = np.repeat(np.arange(len(fleet)), counts)
    return index, first[index] + spacing * (np.arange(len(index)) - (counts.cumsum() - counts)[index])


def kaplan_meier(
    end: Floats, event: np.ndarray, entry: Floats | None = None, weight: Floats | None = None, least: float = 0
) -> tuple[Floats, Floats]:
    """The product-limit estimate: the event times, and the survival before the first and after each of them.

    No event time leaves less than the share `least` of the survival before it.
    """
    weight = np.ones(len(end)) if weight is None else weight
    times, which = np.unique(end[event], return_inverse=True)
    events = np.bincount(which, weight[event])

    def before(ages: Floats) -> Floats:
        order = np.argsort(ages)
        return np.append(0, weight[order].cumsum())[np.searchsorted(ages[order], times)]

    at_risk = np.maximum((weight.sum() if entry is None else before(entry)) - before(end), events)
    return times, np.concatenate([[1.0], np.cumprod((1 - events / at_risk).clip(least))])


class Calibration(NamedTuple):
    """How a model did on training units that it had not seen.

    Attributes:
        coverage: The share of lifetimes inside the 90% intervals.
        gain: The fraction by which its CRPS is below that of `AgeOnly`.
        failures: The number of failed units behind these figures.
        age_only_coverage: The share inside `AgeOnly`'s 90% intervals.
        gain_low: The lower end of a 90% interval for `gain`. Below zero, the gain may be chance.
        gain_high: Its upper end.
        track: The predictions themselves, as `Track.rows`, where their ages took no account of the units' ends.
    """

    coverage: float
    gain: float
    failures: int
    age_only_coverage: float = math.nan
    gain_low: float = math.nan
    gain_high: float = math.nan
    track: list[list[float]] | None = None

    def __repr__(self) -> str:
        return f"Calibration({', '.join(f'{name}={getattr(self, name)!r}' for name in self._fields[:-1])})"


class HeldOut:
    """Predictions to make on a fleet's own units, and their scores.

    Scores take survival curves of shape (..., predictions, grid), so that many candidates are judged at once.

    A failure that was found at an inspection is scored by the probability of its interval. The CRPS needs an age, and
    takes one that is drawn within the interval: from the fleet's lifetimes, or after `redrawn` from a model's curves.

    Args:
        fleet: The units to predict.
        per_unit: The mean number of predictions of a unit.
        seed: Of their ages.
        graded: Whether the ages crowd where units are at risk, as `graded_ages` has them.

    Attributes:
        index: The position in the fleet of each prediction's unit, shape (predictions,).
        running: The units as they were known then, one a prediction.
        weight: How many predictions each stands for.
        rul: The time from then to the end of the record.
        failed: Whether that end was a failure.
        bounds: The least and the greatest RUL that the record allows a failed unit, shape (predictions, 2).
        late: Whether those two differ.
        units: The number of units that are predicted.
        failures: The number of failed units among them.
    """

    def __init__(self, fleet: Fleet, per_unit: float, seed: int, graded: bool = False) -> None:
        lives = dated(fleet, seed)
        if graded:
            self.index, age, time = graded_ages(lives, round(per_unit * len(fleet)), seed)
            self.weight = time * (max(per_unit, 3) * fleet.weight.sum() / max(time.sum(), 1e-300))
        else:
            self.index, age = landmarks(lives, per_unit, seed)
            self.weight = fleet.weight[self.index]
        self.graded, self.running = graded, fleet.select(self.index).at(age)
        self.rul, self.failed = lives.age[self.index] - age, fleet.failed[self.index]
        self.bounds = (np.column_stack([fleet.sound, fleet.age])[self.index] - age[:, None]).clip(0)
        self.late = self.failed & (self.bounds[:, 0] < self.bounds[:, 1])
        seen = np.flatnonzero(fleet.age > fleet.entry) if graded else np.unique(self.index)
        self.units = float(fleet.weight[seen].sum())
        self.failures = round(fleet.weight[seen][fleet.failed[seen]].sum())

        groups = group_codes(fleet)
        self._clusters = self.index if groups is None or groups.max() < _GROUPS_TO_TELL - 1 else groups[self.index]
        self._copies = fleet.weight[self.index] if self._clusters is self.index else np.ones(len(age))
        self._draws = np.random.default_rng([seed, 3]).random(len(age))
        # A record of no length says nothing of follow-up, and one that ends alone must not end it for later entrants.
        ended = ~fleet.failed & (lives.age > fleet.entry)
        self._followed = kaplan_meier(lives.age, ended, fleet.entry, fleet.weight, least=0.01)
        self._ends, self._reach = lives.age[self.index], 2 * fleet.age.max()
        self._place_nodes()

    def _place_nodes(self) -> None:
        (times, followed), age = self._followed, self.running.age
        now = followed[np.searchsorted(times, age)].clip(1e-300)[:, None]
        share = (np.arange(_NODES) + 0.5) / _NODES
        # The integrand jumps at the outcome, so the nodes are dense on both sides of it.
        rul, reach = self.rul[:, None], self._reach
        horizons = np.hstack([rul * (1 - share**2), rul + reach * share**3])
        width = np.hstack([2 * rul * share, np.broadcast_to(3 * reach * share**2, (len(age), _NODES))]) / _NODES
        still = followed[np.searchsorted(times, age[:, None] + horizons)] / now
        at_end = followed[np.searchsorted(times, self._ends)][:, None] / now
        self._alive = (horizons < rul).astype(np.float64)
        weight = np.where(self._alive, 1 / still.clip(1e-12), self.failed[:, None] / at_end.clip(1e-12))
        self._horizons = horizons
        self._weight = np.where(still >= _LEAST_FOLLOWED, width * weight, 0) * self.weight[:, None]

    def redrawn(self, curves: Sequence[Curve]) -> Self:
        """The same, with the failures that were found late dated by the curves that foresaw their intervals best."""
        if not self.late.any():
            return self
        grid, survival = min(curves, key=lambda curve: self.log_loss(*curve).numpy(force=True) @ self.weight)
        drawn = horizon_at(grid, survival, self._at_outcome(grid, survival)[:, None])[:, 0].numpy(force=True)
        other = copy.copy(self)
        other.rul = np.where(self.late, drawn.clip(*self.bounds.T), self.rul)
        other._ends = np.where(self.late, self.running.age + other.rul, self._ends)  # noqa: SLF001
        other._place_nodes()  # noqa: SLF001
        return other

    def _at_outcome(self, grid: Tensor, survival: Tensor) -> Tensor:
        """The survival at the end of each record, or at a draw from the curve within its interval."""
        before, after = survival_at(grid, survival, grid.new_tensor(self.bounds)).unbind(-1)
        return after.lerp(before, grid.new_tensor(self._draws))

    def errors(self, grid: Tensor, survival: Tensor, soon: float = math.inf) -> Tensor:
        """Terms whose squares sum to each prediction's CRPS, linear in the curves. Shape (..., predictions, terms).

        Horizons well beyond `soon` count less and less, which leaves the score proper.
        """
        predicted = survival_at(grid, survival, grid.new_tensor(self._horizons))
        weight = self._weight / (1 + self._horizons / soon) ** 2
        return (predicted - grid.new_tensor(self._alive)) * grid.new_tensor(weight).sqrt()

    def crps(self, grid: Tensor, survival: Tensor) -> Tensor:
        """The Brier score integrated over horizons, weighted against censoring (Graf et al., 1999).

        Returns:
            Shape (..., predictions), times `weight`. Without censoring, this is the ordinary CRPS.
        """
        return self.errors(grid, survival).square().sum(-1)

    def log_loss(self, grid: Tensor, survival: Tensor) -> Tensor:
        """Minus the log probability of failing within 2% of the RUL or in its interval, or of outliving the record.

        Returns:
            Shape (..., predictions). A floor keeps one freak unit from deciding a comparison.
        """
        wide = np.diff(self.bounds) > 0.04 * self.bounds[:, 1:]
        horizons = self.bounds[:, [0, 1, 1]] * np.where(wide, 1, [0.98, 1, 1.02])
        before, at, after = survival_at(grid, survival, grid.new_tensor(horizons)).unbind(-1)
        failed = torch.as_tensor(self.failed, device=grid.device)
        return -(torch.where(failed, before - after, at).clamp_min(0) + 1e-5).log()

    def coverage(self, grid: Tensor, survival: Tensor, level: float = 0.9) -> float:
        """The share of outcomes in the central intervals of curves of shape (predictions, grid).

        A censored unit bounds its probability integral transform from below, so Kaplan-Meier applies to those.
        """
        transform = 1 - self._at_outcome(grid, survival).numpy(force=True)
        values, above = kaplan_meier(transform, self.failed, weight=self.weight)
        ends, highest = np.array([(1 - level) / 2, (1 + level) / 2]), min(transform.max(), 1 - 1e-12)
        # Nothing is known of the mass above the highest transform, so it is spread evenly there.
        low, high = above[np.searchsorted(values, ends)] * np.minimum(1, (1 - ends) / (1 - highest))
        return float(low - high)

    def resamples(self, count: int, seed: int) -> Floats:
        """Bayesian bootstrap weights, which a unit's predictions share. Shape (count, predictions)."""
        copies = np.ones(self._clusters.max() + 1)
        copies[self._clusters] = self._copies
        return (np.random.default_rng(seed).gamma(copies, size=(count, len(copies))) / copies)[:, self._clusters]

    def folds(self, count: int) -> Integers:
        """Deal the predictions to folds, by whole units or groups, with the failed ones spread evenly."""
        which = np.unique(self._clusters, return_inverse=True)[1]
        return np.argsort(np.argsort(np.bincount(which, self.failed) == 0, kind="stable"))[which] % count

    def gain(self, scores: Floats, yardstick: Floats) -> tuple[float, float, int]:
        """The fraction by which one CRPS is below another, its standard error, and the degrees of freedom of that.

        A unit's predictions err together, and so do a group's, so the error is taken from their totals.
        """
        ratio = scores.sum() / (yardstick.sum() or math.nan)
        _, first, which = np.unique(self._clusters, return_index=True, return_inverse=True)
        excess, copies = np.bincount(which, scores - ratio * yardstick), self._copies[first]
        # Where failures are rare, they carry nearly all of the scatter.
        freedom = max(min(round(copies.sum()), self.failures) - 1, 0)
        error = math.sqrt((excess**2 / copies).sum() * (1 + 1 / freedom)) / yardstick.sum() if freedom else math.inf
        return float(1 - ratio), float(error), freedom

    def judge(self, curves: Curve | None, by_age: Curve | None) -> Calibration:
        """Sum up a model's curves beside those from age alone, and warn if too few failures stand behind that."""
        if self.failures < FAILURES_TO_TELL:
            warnings.warn(
                f"With {self.failures} failure{'s' * (self.failures != 1)}, there are too few to tell whether the "
                "intervals are wide enough. Read the prognoses as rough, and fit again as more units fail.",
                DataWarning,
                stacklevel=3,
            )
        if curves is None:
            return Calibration(math.nan, math.nan, self.failures)
        outcomes = self.index, self.running.age, self.rul, self.failed, self.weight
        track = None if self.graded else Track.of(*outcomes, *curves).rows()
        if by_age is None:
            return Calibration(self.coverage(*curves), math.nan, self.failures, track=track)
        gain, error, freedom = self.gain(*(self.crps(*each).numpy(force=True) for each in (curves, by_age)))
        margin = float(stdtrit(max(freedom, 1), 0.95)) * error
        interval = gain - margin, min(gain + margin, 1.0)
        return Calibration(self.coverage(*curves), gain, self.failures, self.coverage(*by_age), *interval, track)
