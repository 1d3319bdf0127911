"""What really became of the units of a prognosis, and the weights that make up for those still running."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.data.fleet import UNLABELLED, Fleet, Label
from torchprog.errors import DataError
from torchprog.prognosis import Prognosis

_LEAST_FOLLOWED = 0.2  # No unit stands in for more than five.


class Truth:
    """The outcome of each unit, in the order of a prognosis.

    Args:
        rul: Time from the prediction to the failure, or to the end of the record. Shape (units,).
        failed: False where the record ends without a failure. By default every unit failed.
        mode: Each unit's mode label, or None where it is unknown.
    """

    def __init__(
        self,
        rul: ArrayLike | Tensor,
        failed: ArrayLike | Tensor | None = None,
        mode: Sequence[Label | None] | None = None,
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
        # Kaplan-Meier estimate of the time to censoring. At a tie the failure comes first.
        self._ends, index = np.unique(self.rul, return_inverse=True)
        lost, later = np.bincount(index, ~self.failed), len(self) - np.bincount(index).cumsum()
        self._followed = np.concatenate([[1.0], np.cumprod(1 - lost / np.maximum(later + lost, 1))])

    @classmethod
    def from_fleet(cls, fleet: Fleet, prognosis: Prognosis) -> Truth:
        """Look up the units of a prognosis, by id, in a fleet whose records go on past the prediction."""
        position = {unit: index for index, unit in enumerate(fleet.units)}
        if missing := [unit for unit in prognosis.units if unit not in position]:
            raise DataError(f"The fleet has no outcome for unit {missing[0]!r} of the prognosis.")
        index = np.array([position[unit] for unit in prognosis.units])
        rul = fleet.age[index] - as_floats(prognosis.age)
        if (rul < 0).any():
            unit = prognosis.units[int(rul.argmin())]
            raise DataError(f"The record of unit {unit!r} ends before the age at which it was predicted.")
        return cls(rul, fleet.failed[index], mode_labels(fleet, index))

    def __len__(self) -> int:
        return len(self.rul)

    @property
    def follow_up(self) -> float:
        """The horizon past which censoring leaves too few units to score on. Infinite where it never does."""
        thin = self._followed[1:] < _LEAST_FOLLOWED
        return float(self._ends[thin.argmax()]) if thin.any() else math.inf

    def weights(self, cap: float = math.inf) -> Floats:
        """Inverse probability of censoring weights for a score of min(RUL, cap): zero where that is unknown."""
        known = self.failed | (self.rul >= cap)
        followed = self._followed[np.searchsorted(self._ends, np.minimum(self.rul, cap))]
        return np.divide(1, followed, out=np.zeros_like(followed), where=known)

    def status_weights(self, horizons: Floats) -> Floats:
        """The weights of Graf et al. (1999) for a score of RUL > horizon. Shape (units, horizons)."""
        followed = self._followed[np.searchsorted(self._ends, horizons, side="right")]
        running = np.divide(1, followed, out=np.zeros_like(followed), where=followed > 0)
        return np.where(self.rul[:, None] > horizons, running, self.weights()[:, None])


def mode_labels(fleet: Fleet, index: NDArray[np.int64]) -> list[Label | None]:
    return [None if mode == UNLABELLED else fleet.modes[mode] for mode in fleet.mode[index]]


def as_floats(values: ArrayLike | Tensor) -> Floats:
    return np.array(values.numpy(force=True) if isinstance(values, Tensor) else values, dtype=np.float64)
