"""Remaining life from age alone: the yardstick that shows what sensors add."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Integers
from torchprog.calibration.heldout import Curve, HeldOut, assign_folds
from torchprog.calibration.lives import lifetimes_of
from torchprog.calibration.retiming import chosen_curves
from torchprog.curves import Curves, restricted_mean
from torchprog.data.fleet import Fleet, Label
from torchprog.data.folder import FleetFolder
from torchprog.models.base import Model, check_count
from torchprog.prognosis import ANY_MODE
from torchprog.survival.lifetimes import GRID, Lifetimes

if TYPE_CHECKING:
    import lightning as L


class AgeOnly(Model):
    """A smooth lifetime distribution with the modes' shares by age. It reads no sensor and no covariate.

    Args:
        seed: Of the posterior draws.
    """

    needs_sensors = False
    removes_conditions = False
    screens = False
    takes_intervals = True
    takes_counts = True
    units_per_call = 4096

    def __init__(self, seed: int = 0) -> None:
        check_count("seed", seed, least=0)
        self.seed = seed

    def fit(self, fleet: Fleet | FleetFolder, trainer: "L.Trainer | None" = None) -> Self:
        """Learn from the units' ages and outcomes. Nothing here is trained by gradient, so `trainer` is unused."""
        return super().fit(_without_columns(fleet) if isinstance(fleet, Fleet) else fleet, trainer)

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        self.mode_labels = labelled_modes(fleet)
        self._lifetimes = lifetimes_of(fleet, len(self.mode_labels), self.seed)

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        return self._lifetimes.curves(self._lifetimes.edges.new_tensor(fleet.age))

    def _state(self) -> dict[str, Any]:
        return self._lifetimes._asdict()

    def _restore(self, state: dict[str, Any]) -> None:
        self._lifetimes = Lifetimes(**state)


def labelled_modes(fleet: Fleet) -> tuple[Label, ...]:
    """The modes of a model that learns them from labels."""
    return fleet.modes if (fleet.mode >= 0).any() else (ANY_MODE,)


def age_only_curves(fleet: Fleet, held: HeldOut, seed: int, positions: Integers | None = None) -> Curve | None:
    """The predictions of `held` from age alone, cross-validated. None where a fold would leave no failure.

    `positions` are those of its units in the fleet, if it was made of a sample.
    """
    positions = held.index if positions is None else positions
    folds, age = assign_folds(fleet, 5, seed), torch.from_numpy(held.running.age)
    grid, survival = age.new_empty(2, len(age), GRID)
    for fold in np.unique(folds[positions]):
        if not fleet.failed[folds != fold].any():
            return None
        rows = torch.from_numpy(folds[positions] == fold)
        curves = lifetimes_of(fleet.select(folds != fold), 1, seed).curves(age[rows])
        assert curves.survival is not None
        grid[rows], survival[rows] = curves.horizons, curves.survival[:, 0]
    return grid, survival


def with_prior(curves: Curves, prior: Lifetimes, age: Tensor, informed: np.ndarray) -> Curves:
    """Give the fleet's prior prognosis to the units that are not `informed` by a reading."""
    grid, survival, probs = prior.curves(age)
    assert survival is not None and probs is not None
    if curves.survival is None or curves.survival.shape[1] == 1:
        survival = (survival * probs[..., None]).sum(1, keepdim=True)
    keep = torch.as_tensor(informed, device=age.device)[:, None]
    probs = None if curves.mode_probs is None else curves.mode_probs.where(keep, probs)
    if curves.survival is None:
        return Curves(
            curves.horizons.where(keep, restricted_mean(grid, survival[:, 0], math.inf)[:, None]), None, probs
        )
    return chosen_curves(informed, curves._replace(mode_probs=probs), Curves(grid, survival))


def _without_columns(fleet: Fleet) -> Fleet:
    return replace(
        fleet,
        sensors=(),
        values=fleet.values[:, :0],
        conditions=(),
        condition_values=fleet.condition_values[:, :0],
        covariates=(),
        covariate_values=fleet.covariate_values[:, :0],
        categories={},
        alarms=None,
        limits=(),
    )
