"""Judging predictions on held-out training units: folds, prediction ages, and scores that count censored units."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.curves import survival_at
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.training.stream import TrainingFleet

Curve = tuple[Tensor, Tensor]  # Horizons and survival, each of shape (units, grid).

FAILURES_TO_TELL = 20  # With fewer, a 90% interval's measured coverage can easily be off by ten points.
_NODES = 48  # On each side of the outcome, in the integral of the CRPS.
_LEAST_FOLLOWED = 0.1  # Horizons to which fewer units are followed are left out: their weights would be all noise.


def assign_folds(fleet: TrainingFleet, folds: int, seed: int) -> Integers:
    """Deal the units to folds, spreading the failures and each mode evenly. Shape (units,)."""
    order = np.lexsort((np.random.default_rng(seed).random(len(fleet)), fleet.mode, fleet.failed))
    return np.argsort(order) % folds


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


def kaplan_meier(end: Floats, event: np.ndarray, entry: Floats | None = None) -> tuple[Floats, Floats]:
    """The product-limit estimate: the event times, and the survival before the first and after each of them."""
    times, events = np.unique(end[event], return_counts=True)
    entered = len(end) if entry is None else np.searchsorted(np.sort(entry), times)
    at_risk = np.maximum(entered - np.searchsorted(np.sort(end), times), events)
    return times, np.concatenate([[1.0], np.cumprod(1 - events / at_risk)])


class Calibration(NamedTuple):
    """How a model did on training units that it had not seen.

    Attributes:
        coverage: The share of lifetimes inside the 90% intervals.
        gain: The fraction by which its CRPS is below that of `AgeOnly`.
        failures: The number of failed units behind these figures.
        age_only_coverage: The share inside `AgeOnly`'s 90% intervals.
    """

    coverage: float
    gain: float
    failures: int
    age_only_coverage: float = math.nan


class HeldOut:
    """Predictions to make on a fleet's own units, and their scores.

    Scores take survival curves of shape (..., predictions, grid), so that many candidates are judged at once.

    Attributes:
        index: The position in the fleet of each prediction's unit, shape (predictions,).
        running: The units as they were known then, one a prediction.
        rul: The time from then to the end of the record.
        failed: Whether that end was a failure.
        failures: The number of failed units among those predicted.
    """

    def __init__(self, fleet: Fleet, per_unit: float, seed: int) -> None:
        self.index, age = landmarks(fleet, per_unit, seed)
        self.running = fleet.select(self.index).at(age)
        self.rul, self.failed = fleet.age[self.index] - age, fleet.failed[self.index]
        self.failures = len(np.unique(self.index[self.failed]))

        times, followed = kaplan_meier(fleet.age, ~fleet.failed, fleet.entry)
        now = followed[np.searchsorted(times, age)].clip(1e-12)[:, None]
        share = (np.arange(_NODES) + 0.5) / _NODES
        # The integrand jumps at the outcome, so the nodes are dense on both sides of it.
        rul, reach = self.rul[:, None], 2 * fleet.age.max()
        horizons = np.hstack([rul * (1 - share**2), rul + reach * share**3])
        width = np.hstack([2 * rul * share, np.broadcast_to(3 * reach * share**2, (len(age), _NODES))]) / _NODES
        still = followed[np.searchsorted(times, age[:, None] + horizons)] / now
        at_end = followed[np.searchsorted(times, fleet.age[self.index])][:, None] / now
        self._alive = (horizons < rul).astype(np.float64)
        weight = np.where(self._alive, 1 / still.clip(1e-12), self.failed[:, None] / at_end.clip(1e-12))
        self._horizons, self._weight = horizons, np.where(still >= _LEAST_FOLLOWED, width * weight, 0)

    def errors(self, grid: Tensor, survival: Tensor) -> Tensor:
        """Terms whose squares sum to each prediction's CRPS, linear in the curves. Shape (..., predictions, terms)."""
        predicted = survival_at(grid, survival, grid.new_tensor(self._horizons))
        return (predicted - grid.new_tensor(self._alive)) * grid.new_tensor(self._weight).sqrt()

    def crps(self, grid: Tensor, survival: Tensor) -> Tensor:
        """The Brier score integrated over horizons, weighted against censoring (Graf et al., 1999).

        Returns:
            Shape (..., predictions). Without censoring, this is the ordinary CRPS.
        """
        return self.errors(grid, survival).square().sum(-1)

    def log_loss(self, grid: Tensor, survival: Tensor) -> Tensor:
        """Minus the log probability of failing within 2% of the true RUL, or of outliving the record.

        Returns:
            Shape (..., predictions). A floor keeps one freak unit from deciding a comparison.
        """
        before, at, after = survival_at(grid, survival, grid.new_tensor(np.outer(self.rul, [0.98, 1, 1.02]))).unbind(-1)
        failed = torch.as_tensor(self.failed, device=grid.device)
        return -(torch.where(failed, before - after, at).clamp_min(0) + 1e-5).log()

    def coverage(self, grid: Tensor, survival: Tensor, level: float = 0.9) -> float:
        """The share of outcomes in the central intervals of curves of shape (predictions, grid).

        A censored unit bounds its probability integral transform from below, so Kaplan-Meier applies to those.
        """
        transform = 1 - survival_at(grid, survival, grid.new_tensor(self.rul[:, None]))[:, 0].numpy(force=True)
        values, above = kaplan_meier(transform, self.failed)
        ends, highest = np.array([(1 - level) / 2, (1 + level) / 2]), min(transform.max(), 1 - 1e-12)
        # Nothing is known of the mass above the highest transform, so it is spread evenly there.
        low, high = above[np.searchsorted(values, ends)] * np.minimum(1, (1 - ends) / (1 - highest))
        return float(low - high)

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
        if by_age is None:
            return Calibration(self.coverage(*curves), math.nan, self.failures)
        gain = 1 - self.crps(*curves).sum().item() / (self.crps(*by_age).sum().item() or math.nan)
        return Calibration(self.coverage(*curves), gain, self.failures, self.coverage(*by_age))
