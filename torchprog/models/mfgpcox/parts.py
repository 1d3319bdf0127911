"""A fitted MFGPCox as a module, and its predictions (the paper's section 5)."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchprog.curves import Curves, Draws, Signals, interpolate, place_horizons
from torchprog.data.fleet import Fleet
from torchprog.gp.convolved import ConvolvedSignals, Latents, pair_moments
from torchprog.gp.grid import GridSums, grid_sums, locate
from torchprog.gp.weights import UnitWeights
from torchprog.models.joint.model import Parts, normal_draws
from torchprog.survival.hazard import age_grid, cumulative_hazard, never_falling
from torchprog.survival.heads import MAX_LOG_HAZARD, Exposure, Heads
from torchprog.training.stream import TrainingFleet

_DRAWS = 256  # For each mode.
_HORIZONS = 80
_VAGUE = 100.0  # Times the fleet's variance: a prior that decides only what a unit's readings leave open.


class Paths(NamedTuple):
    """Draws of each unit's hazard, weighted by its having survived so far.

    Attributes:
        hazard: Its logarithm and its integral on the hazard's grid of ages, each (units, modes, draws, grid).
        weight: Shape (units, modes, draws), summing to one over the draws.
        mode_probs: Shape (units, modes).
        width: The smoothing kernel of each draw, shape (units, modes, draws).
        weights: η under each smoothing kernel, shape (units, modes, widths, draws, sensors × latents).
    """

    hazard: Sequence[Tensor]
    weight: Tensor
    mode_probs: Tensor
    width: Tensor
    weights: Tensor


class MFGPCoxParts(Parts):
    """The signal model and the heads.

    Attributes:
        oldest: The greatest training age in each mode, beyond which no hazard may fall.
        late: The log failure rate of each mode's older units. It is the least hazard beyond `oldest`, where a drawn
            path that happens to be flat would otherwise live for ever.
    """

    oldest: Tensor
    late: Tensor

    def __init__(self, signals: ConvolvedSignals, heads: Heads, *, optimise: bool, by_evidence: bool = True) -> None:
        super().__init__()
        self.signals, self.heads, self.optimise, self.by_evidence = signals, heads, optimise, by_evidence
        self.register_buffer("oldest", torch.zeros_like(signals.shares[:, 0]))
        self.register_buffer("late", torch.zeros_like(self.oldest))

    def take_over(self, earlier: "MFGPCoxParts") -> Latents:
        """Start from an earlier fit. Returns its curves on this grid, which may reach further."""
        kept = (
            "noise",
            "loadings",
            "own",
            "shares",
            "kernel.weight",
            "kernel.raw_width",
            "kernel.raw_latent_lengthscale",
        )
        self.signals.load_state_dict({name: earlier.signals.state_dict()[name] for name in kept}, strict=False)
        mean = earlier.at(earlier.tables[0], self.signals.grid).movedim(0, 3)
        return Latents(mean, mean.new_zeros(()))

    def note_old_age(self, fleet: TrainingFleet, guess: Tensor) -> None:
        """Set `oldest` and `late`, from each training unit's probability of each mode."""
        age, entry, failed = (guess.new_tensor(column)[:, None] for column in (fleet.age, fleet.entry, fleet.failed))
        self.oldest = (age * (guess >= guess.amax(0) / 2)).amax(0)
        guess = guess * guess.new_tensor(fleet.weight)[:, None]
        typical = (guess * age).sum(0) / guess.sum(0).clamp_min(1e-12)
        exposure = (guess * (age - torch.maximum(entry, typical)).clamp_min(0)).sum(0)
        self.late = (((guess * failed * (age > typical)).sum(0) + 0.5) / (exposure + 0.1)).log()

    @cached_property
    @torch.no_grad()
    def tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """The trained curves, their products for each pair of grid points, and their pointwise covariance."""
        mean, covariance = self.signals.latents()
        return mean, pair_moments(mean), covariance[..., : len(self.signals.grid), :, :]

    @cached_property
    @torch.no_grad()
    def hazard_tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """The hazard's grid of ages, and on it the curves and their covariance, with the ages last."""
        ages = age_grid(self.signals.grid[-2], 72)
        mean, covariance = (self.at(table, ages).movedim(0, -1) for table in (self.tables[0], self.tables[2]))
        return ages, mean.transpose(1, 2).flatten(2, 3), covariance.transpose(1, 2).flatten(2, 4)

    def sums(self, fleet: Fleet) -> GridSums:
        return grid_sums(self.signals.grid, *self.readings(fleet), complete=not np.isnan(fleet.values).any())

    @torch.no_grad()
    def exposure(self, fleet: Fleet, allowed: Tensor) -> Exposure:
        """Training units for the heads, with their signals at the posterior mean under each mode."""
        mean, products, _ = self.tables
        weights = self.signals.condition(self.sums(fleet), products, mean)
        path = torch.einsum("ukn,uknja,kjnga->ukjg", weights.log_evidence.softmax(-1), weights.mean, mean)
        ages, outcomes = self.records(fleet)
        signals = interpolate(self.signals.grid, path, ages[:, None, None]).mT
        design = self.heads.cox.regressors(ages, mean.new_tensor(fleet.covariate_values), signals)
        evidence = (weights.log_evidence.logsumexp(-1) + allowed.to(mean).log()).log_softmax(-1)
        return Exposure(design, evidence=evidence, **outcomes)

    def curves(self, fleet: Fleet, seed: int) -> Curves:
        paths, ages = self._paths(fleet, seed), self.hazard_tables[0]
        age = ages.new_tensor(fleet.age)[:, None]
        # A unit's horizons follow its own distribution, found first on a wide geometric grid from a few draws.
        wide = ages[-1] * torch.logspace(-6, 0, 40, dtype=ages.dtype, device=ages.device).expand(len(fleet), -1)
        weight, best = paths.weight.topk(32, -1)
        few = [part.take_along_dim(best[..., None], 2) for part in paths.hazard]
        rough = (weight[..., None, :] @ self._survival(few, age, nn.functional.pad(wide, (1, 0))))[..., 0, 1:]
        horizons = place_horizons(wide, rough / weight.sum(-1, keepdim=True), paths.mode_probs, _HORIZONS)
        survival = (paths.weight[..., None, :] @ self._survival(paths.hazard, age, horizons))[..., 0, :]
        return Curves(horizons, survival, paths.mode_probs)

    def draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        paths = self._paths(fleet, seed)
        return Draws(self._survival(paths.hazard, horizons.new_tensor(fleet.age)[:, None], horizons), paths.weight)

    def forecast(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        """One normal component for each mode and width, with the moments of the weighted draws."""
        paths, (mean, _, covariance) = self._paths(fleet, seed), self.tables
        widths = torch.arange(mean.shape[2], device=mean.device)[:, None]
        share = paths.weight[:, :, None] * (paths.width[:, :, None] == widths)
        within = (share + 1e-300) / (share + 1e-300).sum(-1, keepdim=True)
        drawn = paths.weights.unflatten(-1, (mean.shape[1], -1))
        first = torch.einsum("ukns,uknsja->uknja", within, drawn)
        centred = drawn - first[:, :, :, None]
        spread = torch.einsum("uknsja,uknsjb->uknjab", within[..., None, None] * centred, centred)
        ages = (mean.new_tensor(fleet.age)[:, None] + horizons).clamp_min(0)
        curves, error = self.at(mean, ages), self.at(covariance, ages)
        variance = torch.einsum("uhkjna,uknjab,uhkjnb->uknhj", curves, spread, curves)
        variance += torch.einsum("uhkjnab,uknjab->uknhj", error, spread + first[..., None] * first[..., None, :])
        weight = (paths.mode_probs[..., None] * share.sum(-1)).flatten(1)[..., None].expand(-1, -1, horizons.shape[1])
        centre = torch.einsum("uhkjna,uknja->uknhj", curves, first)
        return Signals(centre.flatten(1, 2), variance.flatten(1, 2).clamp_min(0), weight)

    def _weights(self, fleet: Fleet) -> UnitWeights:
        sums, (mean, products, _) = self.sums(fleet), self.tables
        if self.optimise and not self.by_evidence:
            return self._best_fitting(sums)
        weights = self.signals.condition(sums, products, mean)
        if not self.optimise:
            return weights
        # Equation 12 weighs the modes before anything is optimised: a kernel fitted to few readings imitates any mode.
        # Equation 13 draws the signals from their posterior, so η keeps its spread about the optimum.
        evidence = weights.log_evidence.logsumexp(-1, keepdim=True)
        return weights._replace(log_evidence=evidence.where(_best(weights.log_evidence), -torch.inf))

    def _best_fitting(self, sums: GridSums) -> UnitWeights:
        """For model files without `by_evidence`: η is a point, and each mode counts by its best fit."""
        mean, products, _ = self.tables
        weights = self.signals.condition(sums, products, mean, _VAGUE)
        (gram, shift, constant), best = self.signals.likelihood(sums, products, mean), weights.mean
        fit = (constant + (best * (shift - (gram @ best[..., None])[..., 0] / 2)).sum(-1)).sum(-1)
        return weights._replace(
            own=0 * weights.own,
            factor_covariance=0 * weights.factor_covariance,
            log_evidence=fit.where(_best(fit), -torch.inf),
        )

    def _paths(self, fleet: Fleet, seed: int) -> Paths:
        cox, weights, (ages, curves, error) = self.heads.cox, self._weights(fleet), self.hazard_tables
        sensors, latents, factors = weights.loadings[..., 1:].shape[-3:]
        sizes = [sensors * latents, factors, cox.origin.shape[1], 1]
        own, shared, for_cox, for_curves = normal_draws(_DRAWS, sum(sizes), seed, ages).split(sizes, -1)

        # Whole paths are drawn, through their weights: independent draws at each age would average out in the integral.
        through_own = (_root(weights.own) @ own.T.unflatten(0, (sensors, latents))).flatten(-3, -2)
        through_shared = weights.loadings[..., 1:].flatten(-3, -2) @ _root(weights.factor_covariance) @ shared.T
        drawn = (weights.mean.flatten(-2)[..., None] + through_own + through_shared).mT
        coefficients = cox.draw(for_cox[:, None])
        of_age, of_covariates, beta = (part.transpose(0, 1) for part in cox.split(coefficients))
        risk = torch.einsum("uknsc,kncg->uknsg", drawn * beta.repeat_interleave(latents, -1)[:, None], curves)

        # The error of the curves themselves, to first order, and as if it were the same at all ages.
        effect = weights.mean * beta.square().mean(1).sqrt()[:, None, :, None]
        variance = torch.einsum("uknc,kncg->ukng", (effect[..., None] * effect[..., None, :]).flatten(-3), error)
        risk.addcmul_(variance.clamp_min(0).sqrt()[..., None, :], for_curves)

        levels = (torch.arange(_DRAWS, dtype=ages.dtype, device=ages.device) + 0.5) / _DRAWS
        width = (weights.log_evidence.softmax(-1).cumsum(-1)[..., :-1, None] < levels).sum(-2)
        log_hazard = risk.gather(2, width[:, :, None, :, None].expand(-1, -1, 1, -1, len(ages)))[:, :, 0]
        log_hazard += of_age @ cox.baseline(ages).T - (coefficients * cox.centre).sum(-1).T[..., None]
        log_hazard += torch.einsum("ksc,uc->uks", of_covariates, ages.new_tensor(fleet.covariate_values))[..., None]
        log_hazard = never_falling(log_hazard, ages >= self.oldest[:, None, None], self.late[:, None, None])
        log_hazard.clamp_(-60, MAX_LOG_HAZARD / 2)

        # Equation 12 leaves out that the unit has survived, which tells of its mode and of its path.
        age = ages.new_tensor(fleet.age)[:, None]
        hazard = log_hazard, cumulative_hazard(log_hazard, ages)
        survived = -self._cumulative(hazard, age)[..., 0]
        evidence = weights.log_evidence.logsumexp(-1) + survived.logsumexp(-1) + self.heads.modes.shares.log()
        return Paths(hazard, survived.softmax(-1), evidence.softmax(-1), width, drawn)

    def _survival(self, hazard: Sequence[Tensor], age: Tensor, horizons: Tensor) -> Tensor:
        cumulative = self._cumulative(hazard, torch.cat([age, age + horizons], -1))
        return (cumulative[..., :1] - cumulative[..., 1:]).clamp_(-60, 0).exp_()

    def _cumulative(self, hazard: Sequence[Tensor], times: Tensor) -> Tensor:
        """At `times` of shape (units, times), under a hazard that is constant beyond the grid."""
        (log_hazard, cumulative), ages = hazard, self.hazard_tables[0]
        left, share = locate(ages, times)
        index = left[:, None, None].expand(*log_hazard.shape[:-1], -1)
        start = log_hazard.gather(-1, index)
        rise = log_hazard[..., 1:].gather(-1, index).sub_(start).mul_(share.clamp_max(1)[:, None, None]).add_(1e-12)
        average = start.exp_().mul_(torch.expm1(rise).div_(rise))
        return cumulative.gather(-1, index).addcmul_(average, (times - ages[left])[:, None, None])

    def at(self, table: Tensor, ages: Tensor) -> Tensor:
        """Interpolate a table whose fourth axis is the grid. The axes of `ages` come first."""
        left, share = locate(self.signals.grid, ages)
        rows = table.movedim(3, 0)
        return torch.lerp(rows[left], rows[left + 1], share.view(*share.shape, *[1] * (rows.ndim - 1)))


def _best(fit: Tensor) -> Tensor:
    return nn.functional.one_hot(fit.argmax(-1), fit.shape[-1]).bool()


def _root(covariance: Tensor) -> Tensor:
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.cholesky_ex(covariance + 1e-14 * identity).L
