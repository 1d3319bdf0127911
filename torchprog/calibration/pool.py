"""Mixing survival curves by weights that depend on the stage of life, and recalibrating the mixture."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchprog.arrays import Integers
from torchprog.calibration.heldout import Curve, HeldOut
from torchprog.calibration.weights import weigh
from torchprog.cores import in_parallel, pieces
from torchprog.curves import horizon_at, interpolate, survival_at
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.survival.intervals import log_failing
from torchprog.survival.lifetimes import survival_levels
from torchprog.training.batches import sample_failures

MOST_UNITS = 600
_PREDICTIONS, _GRADED_PREDICTIONS = 1500, 3000
_LOOKS = 3.0  # All predictions of a unit tell as much about calibration as so many independent ones.
_SHARPNESS_SPREAD = 0.25  # Of the prior on its logarithm, overall. Stages differ by half of that.
_RARE = 0.5  # Failures are rare where a smaller share of the units has failed.
_MANY_UNITS = 300  # With fewer, each is predicted often enough for even steps to find it at risk.
_AT_RISK = 0.9  # The level of survival that sets the stages there.
_SOON = 0.1  # Of a typical record.
_LAST_STRETCH = 0.08  # The share of the predictions that are nearest to a limit.
_PIECE = 128  # Units that one core mixes at a time.
_TOO_NARROW = 0.95  # A power above this changes a 90% interval's coverage by less than a point and a half.


class Pool(NamedTuple):
    """A mixture whose odds of survival are raised to a power, since a mixture of calibrated curves is too wide.

    A unit's stage of life is the horizon at which the leading member's curve falls to `level`: the median RUL, or where
    failures are rare a low quantile, which sets the few units at risk apart. Between stages, all is interpolated.

    Attributes:
        leader: The position of that member.
        stages: Logarithms of that horizon, never falling, shape (stages,).
        weights: Shape (stages, members).
        sharpness: The power, shape (stages,).
        level: A probability of survival.
    """

    leader: int
    stages: Tensor
    weights: Tensor
    sharpness: Tensor
    level: float = 0.5

    def nearness(self, grid: Tensor, survival: Tensor) -> Tensor:
        """Each unit's share in each stage, from the leader's curves. Shape (units, stages)."""
        if len(self.stages) == 1:
            return torch.ones_like(grid[:, :1])
        each = torch.eye(len(self.stages), dtype=grid.dtype, device=grid.device)
        return interpolate(self.stages, each, _log_horizon(grid, survival, self.level)).T

    def recalibrate(self, grid: Tensor, survival: Tensor) -> Tensor:
        """Apply a pool of one member, on that member's grid."""
        return _sharpen(survival, self.nearness(grid, survival) @ self.sharpness)

    def mix(self, curves: Sequence[Curve], weights: Tensor | None = None) -> Curve:
        """The pooled curves, on grids that follow their quantiles. `weights` of shape (units, members) overrule."""
        nearness = self.nearness(*curves[self.leader])
        weights = nearness @ self.weights if weights is None else weights
        power = nearness @ self.sharpness
        sharing: dict[int, list[int]] = {}  # Members on one grid are interpolated together.
        for k, (own, _) in enumerate(curves):
            sharing.setdefault(next((j for j in sharing if own.is_cpu and own.equal(curves[j][0])), k), []).append(k)

        def mixed(units: slice) -> Curve:
            grid = torch.cat([curves[j][0][units] for j in sharing], 1).sort(1).values
            total = torch.zeros_like(grid)
            for j, members in sharing.items():
                each = survival_at(curves[j][0][units], torch.stack([curves[k][1][units] for k in members]), grid)
                total += (each * weights[units, members].T[..., None]).sum(0)
            return on_levels(grid, _sharpen(total, power[units]))

        grids, levels = zip(
            *in_parallel(mixed, pieces(len(power), _PIECE if power.is_cpu else len(power))), strict=True
        )
        return torch.cat(grids), torch.cat(levels)

    def keeping(self, members: Sequence[int]) -> "Pool":
        """The same pool over fewer members, which include the leader and all that have weight."""
        return self._replace(leader=list(members).index(self.leader), weights=self.weights[:, list(members)])


def on_levels(grid: Tensor, survival: Tensor) -> Curve:
    """The same curves, on grids that follow their quantiles."""
    levels = survival_levels(grid).expand(len(grid), -1)
    horizons = horizon_at(grid, survival.cummin(1).values, levels[:, 1:])
    return torch.cat([torch.zeros_like(grid[:, :1]), horizons], 1).cummax(1).values, levels


def mostly_running(fleet: Fleet) -> bool:
    """Whether the failed units are in the minority."""
    return bool(np.average(fleet.failed, weights=fleet.weight) < _RARE)


def seldom_at_risk(fleet: Fleet) -> bool:
    """Whether failures are rare or announced by alarms, so that few of the units are at risk at any one time."""
    return fleet.alarms is not None or (mostly_running(fleet) and bool(fleet.weight.sum() > _MANY_UNITS))


def predictions_on(fleet: Fleet, seed: int) -> tuple[HeldOut, Integers]:
    """A bounded number of predictions to make on a fleet, and the position in the fleet of each one's unit."""
    if seldom_at_risk(fleet):
        sample, held = np.arange(len(fleet)), HeldOut(fleet, min(_GRADED_PREDICTIONS / len(fleet), 20), seed, True)
    else:
        sample = sample_failures(fleet.failed, seed, MOST_UNITS)
        held = HeldOut(fleet.select(sample), int(np.clip(_PREDICTIONS // len(sample), 2, 20)), seed)
    return held, sample[held.index]


def held_out(fleet: Fleet, seed: int) -> tuple[HeldOut, Integers]:
    """The same, for a model that cannot do without any."""
    held, positions = predictions_on(fleet, seed)
    if not len(positions):
        raise DataError("Every unit's record ends at the age at which it begins. Check the 'entry' and 'time' columns.")
    return held, positions


def fit_pool(held: HeldOut, curves: Sequence[Curve], seed: int) -> Pool:
    """Weigh members by the CRPS of their held-out curves, then sharpen the mixture by its likelihood."""
    return fit_anchored_pool(held, curves, seed)[0]


def fit_anchored_pool(
    held: HeldOut, curves: Sequence[Curve], seed: int, anchor: int | None = None, by_limit: bool = False
) -> tuple[Pool, Tensor]:
    """The same, leaning on one member where the others' gain may be chance.

    Args:
        held: The predictions.
        curves: Each member's.
        seed: Of the resamples.
        anchor: The position of that member.
        by_limit: Whether it foresees the passage of a limit. The last stretch before that is then a stage of its own.

    Returns:
        The pool, and the weights by which to judge it: those that were found without each prediction's unit.
    """
    held = held.redrawn(curves)
    # Where few units are at risk at a time, the question is which fail next, not when the others will.
    soon = _SOON * float(np.average(held.running.age + held.rul, weights=held.weight)) if held.graded else math.inf
    errors = torch.stack([held.errors(*curve, soon) for curve in curves], 1)
    products = errors @ errors.mT
    pool = _staged(held, curves, products.sum(0).diagonal(), anchor if by_limit else None)
    nearness = pool.nearness(*curves[pool.leader])
    weights, unseen = weigh(held, products, nearness, anchor, seed)
    at_end = torch.stack([survival_at(*curve, errors.new_tensor(held.bounds)) for curve in curves], -1)
    chosen = 1.0 if anchor is None else min(1.0, 4 * float(1 - weights[:, anchor].mean()))
    sharpness = _sharpness(held, (at_end * (nearness @ weights)[:, None]).sum(-1), nearness, chosen)
    return pool._replace(weights=weights, sharpness=sharpness), unseen


def fit_widening(held: HeldOut, curve: Curve, seed: int) -> Pool | None:
    """A pool of one model that widens its curves in the stages where they are too narrow, or None if they never are."""
    pool = fit_pool(held, [curve], seed)
    return pool._replace(sharpness=pool.sharpness.clamp_max(1)) if pool.sharpness.min() < _TOO_NARROW else None


def _staged(held: HeldOut, curves: Sequence[Curve], scores: Tensor, passage: int | None) -> Pool:
    """A pool with its leader and its stages, of which more failures bear more."""
    count = 1 if held.failures < 10 else 2 if held.failures < 30 else 4
    if held.graded and count == 4 and passage is None:
        # The log score, unlike the CRPS, rewards the member that knows who is at risk right now.
        leader = int(np.argmin([held.log_loss(*curve).numpy(force=True) @ held.weight for curve in curves]))
        level, logs = _AT_RISK, _log_horizon(*curves[leader], _AT_RISK).numpy(force=True)
        # Two stages divide the failures that are to come soon, and three the units.
        soon = held.weight * held.failed / (held.rul + np.quantile(held.rul[held.failed], 0.05))
        found = [
            np.quantile(logs, levels, weights=weight, method="inverted_cdf")
            for levels, weight in (([0.1, 0.3], soon), ([1 / 6, 0.5, 5 / 6], held.weight))
        ]
        stages = scores.new_tensor(np.sort(np.concatenate(found)))
    else:
        leader, level = int(scores.argmin()) if passage is None else passage, 0.5
        shares = (np.arange(count) + 0.5) / count
        if passage is not None:
            shares = np.append(_LAST_STRETCH, _LAST_STRETCH + (1 - _LAST_STRETCH) * shares)
        stages = _log_horizon(*curves[leader], level).quantile(scores.new_tensor(shares))
    return Pool(leader, stages, stages.new_ones(len(stages), 1), torch.ones_like(stages), level)


def _sharpness(held: HeldOut, at_end: Tensor, nearness: Tensor, chosen: float) -> Tensor:
    """The powers under which the outcomes are likeliest, from the survival at their bounds (predictions, 2)."""
    # A failure that no member foresaw counts as a clear miss, but cannot outvote the other units.
    (before, odds), failed = at_end.logit(1e-4).T, at_end.new_tensor(held.failed)
    before = before.where(at_end.new_tensor(held.bounds[:, 0]) > 0, 200.0)
    late = at_end.new_tensor(held.late) * (before - odds) > 1e-6
    worth = at_end.new_tensor(held.weight * min(1.0, _LOOKS * held.units / held.weight.sum()))
    logs = odds.new_zeros(nearness.shape[1] + 1, requires_grad=True)
    optimizer = torch.optim.LBFGS([logs], max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        power = nearness @ (logs[0] + logs[1:]).exp()
        likelihood = logsigmoid(power * odds) + failed * (power.log() + logsigmoid(-power * odds))
        between = logsigmoid(power * before) + logsigmoid(-power * odds) + log_failing(power * (before - odds))
        likelihood = between.where(late, likelihood)
        total = (logs[0] ** 2 + 4 * logs[1:] @ logs[1:]) / (2 * _SHARPNESS_SPREAD**2) - worth @ likelihood
        total.backward()
        return total

    optimizer.step(loss)
    # The predictions that judge the power also chose the weights, which flatters them by about one failure's worth.
    # Where failures are rare the power is pinned far more closely, and a slight change of it multiplies a small risk.
    flattery = chosen * np.average(held.failed, weights=held.weight) / max(held.failures, 2)
    return (logs[0] + logs[1:] - flattery).exp().detach()


def _sharpen(survival: Tensor, power: Tensor) -> Tensor:
    return (survival.clamp(0, 1).logit() * power[:, None]).sigmoid()


def _log_horizon(grid: Tensor, survival: Tensor, level: float) -> Tensor:
    return horizon_at(grid, survival, grid.new_tensor([level]))[:, 0].clamp_min(1e-9).log()
