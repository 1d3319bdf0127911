"""Mixing survival curves by weights that depend on the stage of life, and recalibrating the mixture."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchprog.arrays import Integers
from torchprog.calibration.heldout import Curve, HeldOut
from torchprog.curves import horizon_at, interpolate, survival_at
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.survival.lifetimes import survival_levels
from torchprog.training.batches import sample_failures

_MOST_UNITS = 600
_PREDICTIONS = 2000
_RESAMPLES = 100
_LEAST_WEIGHT = 0.04  # A smaller weight is noise, and not worth the member's time.
_LOOKS = 3.0  # All predictions of a unit tell as much about calibration as so many independent ones.
_SHARPNESS_SPREAD = 0.25  # Of the prior on its logarithm, overall. Stages differ by half of that.
_TOO_NARROW = 0.95  # A power above this changes a 90% interval's coverage by less than a point and a half.


class Pool(NamedTuple):
    """A mixture whose odds of survival are raised to a power, since a mixture of calibrated curves is too wide.

    A unit's stage of life is the median RUL that the leading member gives it. Between stages, all is interpolated.

    Attributes:
        leader: The position of that member.
        stages: Logarithms of median RUL, never falling, shape (stages,).
        weights: Shape (stages, members).
        sharpness: The power, shape (stages,).
    """

    leader: int
    stages: Tensor
    weights: Tensor
    sharpness: Tensor

    def nearness(self, grid: Tensor, survival: Tensor) -> Tensor:
        """Each unit's share in each stage, from the leader's curves. Shape (units, stages)."""
        if len(self.stages) == 1:
            return torch.ones_like(grid[:, :1])
        each = torch.eye(len(self.stages), dtype=grid.dtype, device=grid.device)
        return interpolate(self.stages, each, _log_median(grid, survival)).T

    def recalibrate(self, grid: Tensor, survival: Tensor) -> Tensor:
        """Apply a pool of one member, on that member's grid."""
        return _sharpen(survival, self.nearness(grid, survival) @ self.sharpness)

    def mix(self, curves: Sequence[Curve]) -> Curve:
        """The pooled curves, on grids that follow their quantiles."""
        nearness = self.nearness(*curves[self.leader])
        grid = torch.cat([horizons for horizons, _ in curves], 1).sort(1).values
        each = torch.stack([survival_at(*curve, grid) for curve in curves], -1)
        mixed = _sharpen((each * (nearness @ self.weights)[:, None]).sum(-1), nearness @ self.sharpness)
        levels = survival_levels(grid).expand(len(grid), -1)
        horizons = horizon_at(grid, mixed.cummin(1).values, levels[:, 1:])
        return torch.cat([torch.zeros_like(grid[:, :1]), horizons], 1).cummax(1).values, levels

    def keeping(self, members: Sequence[int]) -> "Pool":
        """The same pool over fewer members, which include the leader and all that have weight."""
        return self._replace(leader=list(members).index(self.leader), weights=self.weights[:, list(members)])


def held_out(fleet: Fleet, seed: int) -> tuple[HeldOut, Integers]:
    """Predictions to make on a bounded sample of a fleet, and the position in the fleet of each one's unit."""
    sample = sample_failures(fleet.failed, seed, _MOST_UNITS)
    held = HeldOut(fleet.select(sample), int(np.clip(_PREDICTIONS // len(sample), 2, 20)), seed)
    if not len(held.index):
        raise DataError("Every unit's record ends at the age at which it begins. Check the 'entry' and 'time' columns.")
    return held, sample[held.index]


def fit_pool(held: HeldOut, curves: Sequence[Curve], seed: int) -> Pool:
    """Weigh members by the CRPS of their held-out curves, then sharpen the mixture by its likelihood."""
    errors = torch.stack([held.errors(*curve) for curve in curves], 1)
    products = errors @ errors.mT
    leader = int(products.sum(0).diagonal().argmin())
    count = 1 if held.failures < 10 else 2 if held.failures < 30 else 4
    stages = _log_median(*curves[leader]).quantile(errors.new_tensor((np.arange(count) + 0.5) / count))
    pool = Pool(leader, stages, errors.new_ones(count, 1), errors.new_ones(count))
    nearness = pool.nearness(*curves[leader])

    # The best weights for one sample of units are far too sure of themselves. Their mean over resamples is shrunk
    # towards an even mixture just as far as the units leave the ranking in doubt (Breiman, 1996).
    counts = np.random.default_rng(seed).exponential(size=(_RESAMPLES, held.index.max() + 1))[:, held.index]
    by_stage = torch.einsum("ps,pij->psij", nearness + 1e-6, products)
    weights = best_weights(torch.tensordot(errors.new_tensor(counts), by_stage, 1)).mean(0)
    weights = weights * (weights >= _LEAST_WEIGHT) * (weights.amax(0) >= 2 * _LEAST_WEIGHT)
    weights = weights / weights.sum(1, keepdim=True)

    at_end = torch.cat([survival_at(*curve, errors.new_tensor(held.rul[:, None])) for curve in curves], 1)
    sharpness = _sharpness(held, (at_end * (nearness @ weights)).sum(1), nearness)
    return pool._replace(weights=weights, sharpness=sharpness)


def fit_widening(held: HeldOut, curve: Curve, seed: int) -> Pool | None:
    """A pool of one model that widens its curves in the stages where they are too narrow, or None if they never are."""
    pool = fit_pool(held, [curve], seed)
    return pool._replace(sharpness=pool.sharpness.clamp_max(1)) if pool.sharpness.min() < _TOO_NARROW else None


def best_weights(gram: Tensor) -> Tensor:
    """Minimise wᵀGw over the simplex exactly, by trying each set of members. Shape (..., members)."""
    members = gram.shape[-1]
    sets = gram.new_tensor(list(product((0, 1), repeat=members))[1:])
    gram = (gram / gram.diagonal(0, -2, -1).mean(-1)[..., None, None].clamp_min(1e-300))[..., None, :, :]
    system = gram * sets[:, :, None] * sets[:, None] + torch.diag_embed(1 - sets + 1e-9)
    weights = torch.linalg.solve(system, sets[..., None].expand(*system.shape[:-1], 1))[..., 0]
    # At the optimum of a set, the loss is one over the sum of these.
    total = weights.sum(-1) * (weights >= 0).all(-1)
    best = weights.take_along_dim(total.argmax(-1)[..., None, None], -2)[..., 0, :]
    return best / best.sum(-1, keepdim=True)


def _sharpness(held: HeldOut, at_end: Tensor, nearness: Tensor) -> Tensor:
    """The powers under which the survival probabilities at the units' ends are likeliest to be uniform."""
    # A failure that no member foresaw counts as a clear miss, but cannot outvote the other units.
    odds, failed = at_end.logit(1e-4), at_end.new_tensor(held.failed)
    worth = min(1.0, _LOOKS * len(np.unique(held.index)) / len(odds))
    logs = odds.new_zeros(nearness.shape[1] + 1, requires_grad=True)
    optimizer = torch.optim.LBFGS([logs], max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        power = nearness @ (logs[0] + logs[1:]).exp()
        likelihood = logsigmoid(power * odds) + failed * (power.log() + logsigmoid(-power * odds))
        total = (logs[0] ** 2 + 4 * logs[1:] @ logs[1:]) / (2 * _SHARPNESS_SPREAD**2) - worth * likelihood.sum()
        total.backward()
        return total

    optimizer.step(loss)
    # The predictions that judge the power also chose the weights, which flatters them by about one failure's worth.
    return (logs[0] + logs[1:] - 1 / max(held.failures, 2)).exp().detach()


def _sharpen(survival: Tensor, power: Tensor) -> Tensor:
    return (survival.clamp(0, 1).logit() * power[:, None]).sigmoid()


def _log_median(grid: Tensor, survival: Tensor) -> Tensor:
    return horizon_at(grid, survival, grid.new_tensor([0.5]))[:, 0].clamp_min(1e-9).log()
