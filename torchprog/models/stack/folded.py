"""Members that are an average of learners which each leave out one fold, so that one fit gives held-out curves too."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch

from torchprog.arrays import Floats, Integers, Mask
from torchprog.calibration.heldout import Curve, assign_folds
from torchprog.calibration.kept import Kept
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet
from torchprog.models.base import Model, check_count

FOLDS = 5
GRID = 200


@dataclass(kw_only=True, eq=False)
class Folded(Model):
    """A subclass fits a learner to each row of `usable_rows`, and combines them in `_predict`."""

    seed: int = 0

    takes_intervals = True
    takes_counts = True
    units_per_call = 1024
    _kept = cast(Kept | None, None)

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0)

    @abstractmethod
    def _predict(self, fleet: Fleet, share: Floats) -> Curve:
        """Combine the folds' learners in shares of shape (folds, units)."""

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        grid, survival = self._predict(fleet, np.full((FOLDS, len(fleet)), 1 / FOLDS))
        return Curves(grid, survival[:, None])

    def held_out_curves(self, fleet: Fleet, running: Fleet, positions: Integers) -> Curve:
        """Predict earlier states of the training units at `positions`, by the learners that left them out."""
        kept, self._kept = self._kept, None
        if kept and kept.answers(positions, running.age / self.schema.time_scale):
            grid, survival = kept.curve
        else:
            share = left_out(fleet, positions, self.seed).astype(float)
            grid, survival = self._predict(self.standardise(running), share)
        return grid * self.schema.time_scale, survival


def left_out(fleet: Fleet, index: Integers, seed: int) -> Mask:
    """Whether each fold holds the units at `index` out. Shape (folds, rows)."""
    return assign_folds(fleet, FOLDS, seed)[index] == np.arange(FOLDS)[:, None]


def usable_rows(fleet: Fleet, index: Integers, seed: int) -> Mask:
    """Whether each fold's learner may learn from rows of the units at `index`. Shape (folds, rows)."""
    usable = ~left_out(fleet, index, seed)
    usable[~usable.any(1)] = True
    return usable


def horizon_grid(shortest: float, longest: float) -> torch.Tensor:
    """`GRID` horizons, evenly spaced below `shortest` and geometrically above it."""
    return shortest * torch.linspace(0, np.log1p(longest / shortest), GRID, dtype=torch.float64).expm1()
