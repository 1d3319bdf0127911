"""Judging a LifeClock on its own training units, each by the bootstrap members that left it out."""

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.calibration.heldout import HeldOut, assign_folds, group_codes
from torchprog.data.fleet import Fleet
from torchprog.models.lifeclock.parts import POWERS, Evidence, LifeClockParts
from torchprog.training.stream import TrainingFleet

_GROUP_FOLDS = 3


def bootstrap(fleet: TrainingFleet, members: int, seed: int) -> Floats:
    """Poisson bootstrap weights, balanced so that every unit is left out equally often. Shape (units, members)."""
    from scipy.stats import poisson

    if (codes := group_codes(fleet)) is not None:
        # Each member leaves out one fold of whole groups, so that it has the others however few there are.
        folds = min(_GROUP_FOLDS, codes.max() + 1, members)
        spared = np.where(np.arange(members) < members // folds * folds, np.arange(members) % folds, -1)
        counts = 1.0 + np.random.default_rng(seed).poisson(0.6, (len(fleet), members))
        counts *= assign_folds(fleet, folds, seed)[:, None] != spared
        return counts / counts.mean(0)
    counts = poisson.ppf((np.arange(members) + 0.5) / members, 1)
    order = (assign_folds(fleet, members, seed)[:, None] + np.arange(members)) % members
    return (np.random.default_rng(seed).permutation(counts) / counts.mean())[order]


def out_of_bag(parts: LifeClockParts, running: Fleet, weight: Floats, seed: int) -> tuple[Tensor, Tensor]:
    """Horizons, and survival under each power (powers, predictions, grid), from members that never saw the unit."""

    def read(evidence: Evidence) -> tuple[Tensor, Tensor]:
        return evidence.horizons, torch.stack([evidence.beyond(power).sum(2).mean(1) for power in POWERS], 1)

    grid, survival = parts.from_evidence(running, seed, read, weight == 0)
    return grid, survival.transpose(0, 1)


def fit_trust(held: HeldOut, grid: Tensor, survival: Tensor) -> Tensor:
    """Weight the powers of the signals' likelihood by the log score of held-out units, censored ones included."""
    likelihood = (-held.log_loss(grid, survival)).exp()
    # One imagined failure, which favours no power from one down, keeps a small fleet from trusting by luck.
    trust = prior = grid.new_tensor([power <= 1 for power in POWERS]).add(1e-3) / len(POWERS)
    share = grid.new_tensor(held.weight / held.weight.sum())
    for _ in range(300):
        trust = max(held.failures, 1) * trust * (likelihood @ (share / (trust @ likelihood))) + prior
    trust = trust * (trust > 0.004 * trust.sum())
    return trust / trust.sum()
