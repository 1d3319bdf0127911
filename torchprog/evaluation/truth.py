"""What really became of the units of a prognosis, and the weights that make up for those still running."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchprog.arrays import Floats, Integers, Mask
from torchprog.data.fleet import UNLABELLED, Fleet, Label
from torchprog.errors import DataError
from torchprog.evaluation.estimators import ratio
from torchprog.evaluation.intervals import PIECES, Hazard, fleet_hazard
from torchprog.prognosis import Prognosis

_LEAST_FOLLOWED = 0.2  # No unit stands in for more than five.


class Truth:
    """The outcome of each unit, in the order of a prognosis.

    Args:
        rul: Time from the prediction to the failure, or to the end of the record. Shape (units,).
        failed: False where the record ends without a failure. By default every unit failed.
        mode: Each unit's mode label, or None where it is unknown.
        last_good: For failures found at inspection, the time from the prediction to when the unit was last seen
            sound. It failed after that and by `rul`. NaN, or `rul` itself, where the time of failure is known.
        count: How many like units each stands for.

    Attributes:
        found: Whether the unit failed at an unknown time within an interval, shape (units,).
    """

    def __init__(
        self,
        rul: ArrayLike | Tensor,
        failed: ArrayLike | Tensor | None = None,
        mode: Sequence[Label | None] | None = None,
        *,
        last_good: ArrayLike | Tensor | None = None,
        count: ArrayLike | Tensor | None = None,
    ) -> None:
        self.rul = as_floats(rul)
        if self.rul.ndim != 1 or not len(self.rul) or not (np.isfinite(self.rul) & (self.rul >= 0)).all():
            raise DataError("The true RUL must be one finite number for each unit, zero or more.")
        flags = np.ones_like(self.rul) if failed is None else as_floats(failed)
        labels = [None] * len(self) if mode is None else mode
        self.mode = [None if pd.isna(label) else label for label in labels]
        if flags.shape != self.rul.shape or len(self.mode) != len(self) or not np.isin(flags, (0, 1)).all():
            raise DataError(f"failed (0 or 1) and mode must each have one entry for each of the {len(self)} units.")
        self.failed = flags == 1
        sound = self.rul if last_good is None else as_floats(last_good)
        if sound.shape != self.rul.shape or ((sound < 0) | (sound > self.rul)).any():
            raise DataError(f"last_good must lie between 0 and the RUL, or be NaN, for each of the {len(self)} units.")
        self.found = self.failed & (sound < self.rul)
        self.last_good = np.where(self.found, sound, self.rul)
        self.count = np.ones_like(self.rul) if count is None else as_floats(count)
        if self.count.shape != self.rul.shape or not (self.count.min() >= 0 and 0 < self.count.sum() < math.inf):
            raise DataError(f"count must be a number, zero or more, for each of the {len(self)} units, and not all 0.")

    @classmethod
    def from_fleet(cls, fleet: Fleet, prognosis: Prognosis) -> Truth:
        """Look up the units of a prognosis, by id, in a fleet whose records go on past the prediction."""
        position = {unit: index for index, unit in enumerate(fleet.units)}
        if missing := [unit for unit in prognosis.units if unit not in position]:
            raise DataError(f"The fleet has no outcome for unit {missing[0]!r} of the prognosis.")
        index, age = np.array([position[unit] for unit in prognosis.units]), as_floats(prognosis.age)
        if (ended := fleet.age[index] < age).any():
            unit = prognosis.units[int(ended.argmax())]
            raise DataError(f"The record of unit {unit!r} ends before the age at which it was predicted.")
        return truth_at(fleet, index, age, fleet_hazard(fleet))

    def __len__(self) -> int:
        return len(self.rul)

    def select(self, chosen: Mask | Integers) -> Truth:
        """Of some of the units, whose weights against censoring then come from themselves alone."""
        modes = [self.mode[index] for index in np.arange(len(self))[chosen]]
        return Truth(
            self.rul[chosen], self.failed[chosen], modes, last_good=self.last_good[chosen], count=self.count[chosen]
        )

    @cached_property
    def outcomes(self) -> tuple[Floats, Floats]:
        """The RULs that each unit may have had, and their chances. Both of shape (units, 1 or pieces)."""
        if not self.found.any():
            return self.rul[:, None], np.ones((len(self), 1))
        hazard = Hazard.fit(0 * self.rul, self.last_good, self.rul, self.failed, self.count)
        times, chances = hazard.pieces(self.last_good, self.rul)
        return times, np.where(self.found[:, None], chances, 1 / PIECES)

    @property
    def follow_up(self) -> float:
        """The horizon past which censoring leaves too few units to score on. Infinite where it never does."""
        ends, followed = self._censoring
        thin = followed[1:] < _LEAST_FOLLOWED
        return float(ends[thin.argmax()]) if thin.any() else math.inf

    def weights(self, cap: float = math.inf) -> Floats:
        """Inverse probability of censoring weights for a score of min(RUL, cap): zero where that is unknown."""
        return self.outcome_weights(cap).sum(1)

    def outcome_weights(self, cap: float = math.inf) -> Floats:
        """The same for each of the `outcomes`."""
        times, chances = self.outcomes
        known = self.failed[:, None] | (times >= cap)
        return known * self.count[:, None] * chances * self._inverse(np.minimum(times, cap), "left")

    def status_weights(self, horizons: Floats) -> Floats:
        """The weights of Graf et al. (1999) for a score of RUL > horizon. Shape (units, horizons)."""
        return np.add(*self.status(horizons))

    def status(self, horizons: Floats) -> tuple[Floats, Floats]:
        """Those weights in two parts: of having outlived each horizon, and of having failed by it."""
        (times, chances), alive, dead = self.outcomes, 0.0, 0.0
        for time, chance, weight in zip(times.T, chances.T, self.outcome_weights().T, strict=True):
            later = time[:, None] > horizons
            alive, dead = alive + later * (self.count * chance)[:, None], dead + ~later * weight[:, None]
        return alive * self._inverse(horizons, "right"), np.asarray(dead)

    def within(self, window: float) -> tuple[Floats, Floats]:
        """`status` at one horizon, shape (units,), where a record that ends just then has outlived it."""
        weight = self.outcome_weights(window)
        failed = self.failed[:, None] & (self.outcomes[0] <= window)
        return (weight * ~failed).sum(1), (weight * failed).sum(1)

    @cached_property
    def _censoring(self) -> tuple[Floats, Floats]:
        """Kaplan-Meier estimate of the time to censoring. At a tie the failure comes first."""
        times, chances = self.outcomes
        ends, index = np.unique(times.ravel(), return_inverse=True)
        mass = self.count[:, None] * chances
        lost, ended = np.bincount(index, (mass * ~self.failed[:, None]).ravel()), np.bincount(index, mass.ravel())
        later = np.r_[ended[:0:-1].cumsum()[::-1], 0]
        return ends, np.r_[1.0, np.cumprod(np.nan_to_num(ratio(later, later + lost), nan=1))]

    def _inverse(self, times: Floats, side: Literal["left", "right"]) -> Floats:
        ends, followed = self._censoring
        chance = followed[np.searchsorted(ends, times, side=side)]
        return np.divide(1, chance, out=np.zeros_like(chance), where=chance > 0)


Outcome = Truth | ArrayLike | Tensor


def truth_at(fleet: Fleet, index: Integers, age: Floats | float, hazard: Hazard | None) -> Truth:
    """Of the units at `index`, predicted at `age`, given the fleet's `fleet_hazard`.

    A unit that is predicted within the interval of its failure counts by the chance that it was still running.
    Leaving such units out would leave out the shortest lives.
    """
    end, sound, failed, count = fleet.age[index], fleet.sound[index], fleet.failed[index], fleet.weight[index]
    if hazard:
        count = count * np.where(failed & (sound < age), hazard.later_than(np.maximum(age, sound), sound, end), 1)
    return Truth(end - age, failed, mode_labels(fleet, index), last_good=(sound - age).clip(0), count=count.clip(0))


def checked(prognosis: Prognosis, truth: Outcome) -> Truth:
    """The truth of a prognosis, which bare RULs take their counts from."""
    if not isinstance(truth, Truth):
        truth = Truth(truth, count=prognosis.count if np.shape(truth) == (len(prognosis),) else None)
    if len(truth) != len(prognosis):
        raise DataError(
            f"The prognosis has {len(prognosis)} units and the truth {len(truth)}. "
            "Truth.from_fleet(fleet, prognosis) matches them by id."
        )
    return truth


def mode_labels(fleet: Fleet, index: NDArray[np.int64]) -> list[Label | None]:
    return [None if mode == UNLABELLED else fleet.modes[mode] for mode in fleet.mode[index]]


def as_floats(values: ArrayLike | Tensor) -> Floats:
    return np.array(values.numpy(force=True) if isinstance(values, Tensor) else values, dtype=np.float64)
