"""A fitted LifeClock as a module, and its posterior over each unit's mode and lifetime."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Mask
from torchprog.cores import in_parallel, pieces
from torchprog.curves import Curves, Draws, Signals, interpolate, place_horizons, survival_at
from torchprog.data.fleet import Fleet
from torchprog.gp.bins import Bins, bin_readings, empty_patterns
from torchprog.gp.clock import Candidates, ClockSignals, Group
from torchprog.gp.clock_likelihood import LifetimeLikelihood
from torchprog.models.joint.model import Parts, normal_draws
from torchprog.models.lifeclock.intake import Intake
from torchprog.preparation.gaps import has_gaps
from torchprog.survival.hazard import age_grid, cumulative_hazard, never_falling, step_integrals
from torchprog.survival.heads import MAX_LOG_HAZARD, Exposure, Heads
from torchprog.training.stream import TrainingFleet

# The powers to which the signals' likelihood may be raised: from more than full trust to none.
POWERS = (2.0, 1.0, 0.5, 0.25, 0.125, 1 / 16, 1 / 32, 1 / 128, 1 / 512, 0.0)
UNITS_PER_CALL = 1024
SURPRISE = 0.005  # Prior probability of a lifetime that the head does not foresee.
CANDIDATES = (16, 18)  # Lifetimes in the first pass, and added where it finds the posterior.

_WITHIN = 16  # Candidate lifetimes in the interval before the inspection that found a failure.
_PIECE = 128  # Units that one core takes at a time.
_HEAD_DRAWS = 32
_FORECAST_DRAWS = 96
_GOLDEN = 0.6180339887  # Its multiples fill the unit interval evenly, in no order.


class Evidence(NamedTuple):
    """What the readings and the head say of some candidate lifetimes.

    Attributes:
        horizons: The candidates less the unit's age, starting at zero, shape (units, candidates).
        log_likelihood: Shape (units, members, modes, candidates).
        log_prior: The density of mode and lifetime, shape (units, 1, modes, candidates).
        log_tail: The prior's mass beyond the last candidate over its density there, shape (units, 1, modes, 1).
    """

    horizons: Tensor
    log_likelihood: Tensor
    log_prior: Tensor
    log_tail: Tensor

    def beyond(self, power: float | Tensor) -> Tensor:
        """Each member's P(mode, RUL > horizon) with the likelihood raised to `power`. Shape as `log_likelihood`."""
        return _beyond(self.log_prior + power * self.log_likelihood, self.horizons, self.log_tail)


Reader = Callable[[Evidence], Sequence[Tensor]]  # Makes tensors whose first axis is the units.


class LifeClockParts(Parts):
    """The signal model, the heads, and how far the signals are trusted.

    Attributes:
        span: The greatest age in training.
        density: The most readings that count in a unit of time.
        trust: The probability of each of `POWERS`.
    """

    span: Tensor
    density: Tensor
    trust: Tensor

    def __init__(
        self, signals: ClockSignals, heads: Heads, intake: Intake, surprise: float, counts: Sequence[int] = CANDIDATES
    ) -> None:
        super().__init__()
        self._rough, self._fine = counts
        self.signals, self.heads, self.intake, self.surprise = signals, heads, intake, surprise
        self.register_buffer("span", signals.noise.new_ones(()))
        self.register_buffer("density", signals.noise.new_ones(()))
        self.register_buffer("trust", signals.noise.new_tensor([power == 0.5 for power in POWERS]))

    def spanning(self, fleet: TrainingFleet) -> Self:
        """Set `span` and `density` from the training fleet."""
        self.span.fill_(fleet.age.max())
        self.density.fill_(2 * fleet.lengths.sum() / max((fleet.age - fleet.entry).sum(), 1e-9))
        return self

    @cached_property
    def _likelihood(self) -> LifetimeLikelihood:
        return LifetimeLikelihood.of(self.signals)

    @cached_property
    def _ages(self) -> Tensor:
        return age_grid(self.span, 96)

    def _bins(self, fleet: Fleet) -> Bins:
        return bin_readings(*self.readings(fleet), empty_patterns(fleet.values), self.density)

    def _candidates(self, fleet: Fleet) -> Callable[[Tensor], Candidates]:
        """The statistics of units after their intake, as a function of lifetimes of shape (units, candidates)."""
        return partial(self.signals.candidates, self._bins(fleet).packed(), wander=self.intake.wander)

    def exposure(self, fleet: Fleet, evidence: Tensor) -> Exposure:
        ages, outcomes = self.records(fleet)
        design = self.heads.cox.regressors(ages, self.span.new_tensor(fleet.covariate_values))
        return Exposure(design, evidence=evidence.to(ages), **outcomes)

    @torch.no_grad()
    def groups(self, fleet: Fleet, allowed: Tensor, weight: Tensor) -> list[Group]:
        """Training units for the E-step, each at its lifetime or else at every lifetime that its record allows."""
        groups, late, fleet = [], fleet.failed & (fleet.sound < fleet.age), self.intake.apply(fleet)
        kinds, gaps = {"exact": fleet.failed & ~late, "late": late, "running": ~fleet.failed}, has_gaps(fleet)
        for (kind, chosen), gappy in product(kinds.items(), (False, True)):
            index = np.flatnonzero(chosen & (gaps == gappy))
            if len(index) or (kind == "exact" and not gappy):
                part = fleet.select(index)
                age = self.span.new_tensor(part.age)[:, None]
                if kind == "late":
                    start = age.new_tensor(np.maximum(part.sound, part.entry))[:, None]
                    life = start.lerp(age, (torch.arange(_WITHIN).to(age) + 0.5) / _WITHIN)
                    width = torch.ones_like(life)
                else:
                    edges = self._rough_horizons(2 if kind == "exact" else 33)
                    life, width = age + (edges[:1] if kind == "exact" else (edges[1:] + edges[:-1]) / 2), edges.diff()
                log_prior = self._log_prior(self._lifetimes(part, 0), life)[:, 0].mT + width.log()[..., None]
                log_prior = (log_prior[..., None] + allowed[index].to(life).log()[:, None]).flatten(2)
                groups.append(Group(self._candidates(part)(life), log_prior, weight[index].to(life)))
        return groups

    def from_evidence(self, fleet: Fleet, seed: int, read: Reader, members: Mask | None = None) -> list[Tensor]:
        """What `read` makes of the units' evidence. Those with gaps cost more, and are taken apart from the rest.

        `members`, of shape (units, members), asks only some of them, equally many for each unit.
        """
        fleet, whole = self.intake.apply(fleet), self._likelihood
        runs, gaps = [(np.arange(len(fleet)), whole)], has_gaps(fleet) & self.span.is_cpu
        if len(fleet):
            kind = np.unique(gaps if members is None else np.c_[members, gaps], return_inverse=True, axis=0)[1]
            runs, order = [], np.argsort(-fleet.lengths, kind="stable")  # Short records together need fewer bins.
            for own in (order[kind[order] == k] for k in range(kind.max() + 1)):
                asked = whole if members is None else whole.among(np.flatnonzero(members[own[0]]).tolist())
                runs += [(own[piece], asked) for piece in pieces(len(own), _PIECE if self.span.is_cpu else len(own))]
        parts = in_parallel(lambda run: read(self._evidence(fleet.select(run[0]), seed, run[1])), runs)
        back = torch.as_tensor(np.argsort(np.concatenate([index for index, _ in runs])), device=self.span.device)
        return [torch.cat(each)[back] for each in zip(*parts, strict=True)]

    def evidence(self, fleet: Fleet, seed: int) -> Evidence:
        """Of every unit."""
        return Evidence(*self.from_evidence(fleet, seed, lambda evidence: evidence))

    def _evidence(self, fleet: Fleet, seed: int, likelihood: LifetimeLikelihood) -> Evidence:
        """Evaluate a wide grid of lifetimes, then a second one where the first finds the posterior."""
        candidates, lifetimes = self._candidates(fleet), self._lifetimes(fleet, seed)
        age = self.span.new_tensor(fleet.age)[:, None]

        def evaluate(horizons: Tensor) -> Evidence:
            life = age + horizons
            log_prior = self._log_prior(lifetimes, life)
            log_tail = self._log_tail(fleet, seed, life, log_prior)
            return Evidence(horizons, likelihood(candidates(life)), log_prior, log_tail)

        rough = evaluate(self._rough_horizons(self._rough).expand(len(fleet), -1))
        beyond = (rough.beyond(1.0) + rough.beyond(0.1)).mean(1).sum(1, keepdim=True) / 2
        fine = evaluate(place_horizons(rough.horizons[:, 1:], beyond[..., 1:], beyond[..., 0], self._fine + 1)[:, 1:])
        horizons, order = torch.cat([rough.horizons, fine.horizons], -1).sort(-1)
        pairs = (torch.cat(pair, -1) for pair in zip(rough[1:3], fine[1:3], strict=True))
        log_likelihood, log_prior = (part.gather(-1, order[:, None, None].expand_as(part)) for part in pairs)
        return Evidence(horizons, log_likelihood, log_prior, rough.log_tail)

    def curves(self, fleet: Fleet, seed: int) -> Curves:
        grid, beyond = self.from_evidence(fleet, seed, lambda own: (own.horizons, self._trusted(own).mean(1)))
        return Curves(grid, beyond / beyond[..., :1], beyond[..., 0] / beyond[..., 0].sum(-1, keepdim=True))

    def draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        """Pair each member with several draws of the head, and with the powers in proportion to their trust."""
        evidence = self.evidence(fleet, seed)
        life = self.span.new_tensor(fleet.age)[:, None] + evidence.horizons
        priors = self._log_prior(self._lifetimes(fleet, seed, each=True), life)
        count, members = 4 * _HEAD_DRAWS, evidence.log_likelihood.shape[1]
        index = torch.arange(count, device=life.device)
        power = life.new_tensor(POWERS)[torch.searchsorted(self.trust.cumsum(0), (index + 0.5).to(life) / count)]
        joint = priors[:, index % _HEAD_DRAWS] + power[:, None, None] * evidence.log_likelihood[:, index % members]
        tail = self._log_tail(fleet, seed, life, priors, each=True)[:, index % _HEAD_DRAWS]
        beyond = _beyond(joint, evidence.horizons, tail).transpose(1, 2)
        survival = survival_at(evidence.horizons[:, None, None], beyond / beyond[..., :1], horizons[:, None, None])
        return Draws(survival, beyond[..., 0] / beyond[..., 0].sum(-1, keepdim=True))

    def forecast(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        """One normal component for each draw of member, mode and lifetime. Past its failure a path stays level."""
        evidence, age = self.evidence(fleet, seed), self.span.new_tensor(fleet.age)[:, None]
        steps = -self._trusted(evidence).diff()
        cumulative = steps.permute(0, 3, 1, 2).flatten(1).cumsum(-1)
        levels = (torch.arange(_FORECAST_DRAWS, device=age.device).to(age) + 0.5) / _FORECAST_DRAWS
        drawn = torch.searchsorted(cumulative, levels * cumulative[:, -1:])
        members, modes = steps.shape[1:3]
        step, member, mode = drawn // (members * modes), drawn // modes % members, drawn % modes
        life = age + (evidence.horizons.gather(1, step) + evidence.horizons.gather(1, step + 1)) / 2

        data = self._candidates(self.intake.apply(fleet))(life)
        likelihood, x, covariance = self.signals.condition(data, self._likelihood.tables)
        unit, draw = torch.arange(len(fleet), device=age.device)[:, None], torch.arange(len(levels), device=age.device)
        share = likelihood.unflatten(1, (modes, -1))[member, mode, :, unit, draw].softmax(-1)
        scrambled = (levels * _FORECAST_DRAWS * _GOLDEN).frac()[:, None]
        variant = mode * share.shape[-1] + (share.cumsum(-1)[..., :-1] < scrambled).sum(-1)
        x, covariance = x[:, member, variant, unit, draw], covariance[:, :, member, variant, unit, draw]
        coefficients = self.signals.coefficients[member, variant]
        free = coefficients.mT @ covariance.movedim((0, 1), (-2, -1))[:, :, None] @ coefficients
        basis = self.signals.basis((age + horizons)[:, None] / life[..., None])
        mean = basis @ torch.einsum("rus,usjrp->uspj", x, coefficients)
        spread = (basis[..., None] * basis[..., None, :]).flatten(-2) @ free.flatten(-2).mT
        # The variance is that of the tempered likelihood, at the typical trust.
        power = (self.trust * self.trust.new_tensor(POWERS)).sum().clamp(0.01, 1)
        level, scatter = (each[:, None, None].repeat(1, *mean.shape[1:3], 1) for each in self._own_levels(fleet))
        level[..., self.intake.sensors], scatter[..., self.intake.sensors] = mean, spread.clamp_min(0) / power
        return Signals(level, scatter, torch.full_like(mean[..., 0], 1 / _FORECAST_DRAWS))

    def _own_levels(self, fleet: Fleet) -> tuple[Tensor, Tensor]:
        """An idle sensor's forecast: the mean and variance of the unit's bins, each of shape (units, sensors)."""
        bins = self._bins(fleet)
        seen = (bins.weight > 0).to(bins.values)[..., bins.pattern]
        count = seen.sum(1)
        mean = bins.values.sum(1) / count.clamp_min(1)
        # With few readings, the fleet's own variance, which is one, prevails.
        return mean, (seen * (bins.values - mean[:, None]) ** 2).sum(1) / count.clamp_min(1) + (1 + count) ** -2

    def _trusted(self, evidence: Evidence) -> Tensor:
        used = [k for k in range(len(POWERS)) if not self.trust.is_cpu or self.trust[k]]
        return torch.stack([self.trust[k] * evidence.beyond(POWERS[k]) for k in used]).sum(0)

    def _rough_horizons(self, count: int) -> Tensor:
        steps = torch.linspace(0, 1, count, dtype=self.span.dtype, device=self.span.device)
        return self.span * (steps**2.5 + 7 * steps**16)

    def _log_tail(self, fleet: Fleet, seed: int, life: Tensor, log_prior: Tensor, each: bool = False) -> Tensor:
        """For `Evidence`. Only where failures are rare does much of the prior lie beyond the candidates."""
        if self.surprise == SURPRISE:
            return torch.zeros_like(log_prior[..., -1:])
        survival = interpolate(self._ages, self._lifetimes(fleet, seed, each, density=False), life[:, None, None, -1:])
        return (survival + self.heads.modes.shares.log()[:, None] - log_prior[..., -1:]).clamp(0, 50)

    def _lifetimes(self, fleet: Fleet, seed: int, each: bool = False, density: bool = True) -> Tensor:
        """The lifetime's log density or survival at `_ages`, shape (units or 1, 1, modes, ages), or for `each` draw."""
        cox, ages = self.heads.cox, self._ages
        coefficients = cox.draw(normal_draws(_HEAD_DRAWS, cox.origin.shape[1], seed, ages)[:, None])
        of_age, of_covariates, _ = cox.split(coefficients)
        baseline = of_age @ cox.baseline(ages).T - (coefficients * cox.centre).sum(-1, keepdim=True)
        baseline = never_falling(baseline, ages >= self.span).clamp(-200, MAX_LOG_HAZARD)
        covariates = ages.new_tensor(fleet.covariate_values if fleet.covariates else np.empty((1, 0)))
        risk = torch.einsum("skc,uc->usk", of_covariates, covariates)[..., None].clamp(-30, 30)
        logs = (baseline + risk if density else 0) - risk.exp() * cumulative_hazard(baseline, ages)
        return (logs if each else logs.logsumexp(1, keepdim=True) - np.log(_HEAD_DRAWS)).clamp_min(-200)

    def _log_prior(self, lifetimes: Tensor, life: Tensor) -> Tensor:
        """The density of mode and lifetime at candidates of shape (units, candidates), which replace the last axis."""
        density = interpolate(self._ages, lifetimes, life[:, None, None])
        surprise = np.log(self.surprise) - life[:, None, None]
        return torch.logaddexp(density, surprise) + self.heads.modes.shares.log()[:, None]


def surprise_in(fleet: TrainingFleet) -> float:
    """`SURPRISE`, but less where failures are so rare that it would outweigh all that were seen."""
    return SURPRISE * min(1.0, 5 * float(np.average(fleet.failed, weights=fleet.weight)))


def _beyond(log_density: Tensor, horizons: Tensor, log_tail: Tensor) -> Tensor:
    """Normalise over modes and candidates (units, any, modes, candidates), and sum from each candidate upwards."""
    log_density = (log_density - log_density.amax((-2, -1), keepdim=True)).clamp_min(-200)
    mass = step_integrals(log_density, horizons[:, None, None])
    # Beyond the last candidate the density decays at the surprise's rate, which is one, or as `log_tail` says.
    beyond = torch.cat([mass, (log_density[..., -1:] + log_tail).exp()], -1).flip(-1).cumsum(-1).flip(-1)
    return beyond / beyond[..., :1].sum(-2, keepdim=True)
