"""A fitted LifeClock as a module, and its posterior over each unit's mode and lifetime."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.curves import Curves, Draws, Signals, interpolate, place_horizons, survival_at
from torchprog.data.fleet import Fleet
from torchprog.gp.bins import Bins, bin_readings
from torchprog.gp.clock import ClockSignals, Group, Tables
from torchprog.models.joint import Parts, normal_draws
from torchprog.survival.hazard import age_grid, cumulative_hazard, exposure_nodes, never_falling, step_integrals
from torchprog.survival.heads import MAX_LOG_HAZARD, Exposure, Heads

# The powers to which the signals' likelihood may be raised: from more than full trust to none.
POWERS = (2.0, 1.0, 0.5, 0.25, 0.125, 1 / 16, 1 / 32, 1 / 128, 1 / 512, 0.0)

_ROUGH, _FINE = 24, 24  # Candidate lifetimes in the first pass, and added where it finds the posterior.
_HEAD_DRAWS = 32
_FORECAST_DRAWS = 96
_GOLDEN = 0.6180339887  # Its multiples fill the unit interval evenly, in no order.
_SURPRISE = 0.005  # Prior probability of a lifetime that the head does not foresee.


class Evidence(NamedTuple):
    """What the readings and the head say of some candidate lifetimes.

    Attributes:
        horizons: The candidates less the unit's age, starting at zero, shape (units, candidates).
        log_likelihood: Shape (units, members, modes, candidates).
        log_prior: The density of mode and lifetime, shape (units, 1, modes, candidates).
    """

    horizons: Tensor
    log_likelihood: Tensor
    log_prior: Tensor

    def beyond(self, power: float | Tensor) -> Tensor:
        """Each member's P(mode, RUL > horizon) with the likelihood raised to `power`. Shape as `log_likelihood`."""
        return _beyond(self.log_prior + power * self.log_likelihood, self.horizons)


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

    def __init__(self, signals: ClockSignals, heads: Heads) -> None:
        super().__init__()
        self.signals, self.heads = signals, heads
        self.register_buffer("span", signals.noise.new_ones(()))
        self.register_buffer("density", signals.noise.new_ones(()))
        self.register_buffer("trust", signals.noise.new_tensor([power == 0.5 for power in POWERS]))

    @cached_property
    def tables(self) -> Tables:
        return self.signals.tables()

    @cached_property
    def _ages(self) -> Tensor:
        return age_grid(self.span, 96)

    def bins(self, fleet: Fleet) -> Bins:
        return bin_readings(*self.readings(fleet), self.density, complete=not np.isnan(fleet.values).any())

    def exposure(self, fleet: Fleet, evidence: Tensor) -> Exposure:
        ages, weight = exposure_nodes(self.span.new_tensor(fleet.entry), self.span.new_tensor(fleet.age))
        design = self.heads.cox.regressors(ages, self.span.new_tensor(fleet.covariate_values))
        return Exposure(design, weight, self.span.new_tensor(fleet.failed), evidence.to(weight))

    @torch.no_grad()
    def groups(self, fleet: Fleet, allowed: Tensor, weight: Tensor) -> list[Group]:
        """Training units for the E-step: the failed at their lifetime, the others at every lifetime still possible."""
        groups = []
        for failed in (True, False):
            index = np.flatnonzero(fleet.failed == failed)
            if len(index) or failed:
                part = fleet.select(index)
                edges = self._rough_horizons(2 if failed else 33)
                life = self.span.new_tensor(part.age)[:, None] + (edges[:1] if failed else (edges[1:] + edges[:-1]) / 2)
                log_prior = self._log_prior(part, life, 0)[:, 0].mT + edges.diff().log()[:, None]
                log_prior = (log_prior[..., None] + allowed[index].to(life).log()[:, None]).flatten(2)
                groups.append(Group(self.signals.candidates(self.bins(part), life), log_prior, weight[index].to(life)))
        return groups

    def evidence(self, fleet: Fleet, seed: int) -> Evidence:
        """Evaluate a wide grid of lifetimes, then a second one where the first finds the posterior."""
        bins, age = self.bins(fleet), self.span.new_tensor(fleet.age)[:, None]

        def evaluate(horizons: Tensor) -> Evidence:
            likelihood = self.signals.condition(self.signals.candidates(bins, age + horizons), self.tables)[0]
            likelihood = likelihood.unflatten(-1, self.signals.log_shares.shape[1:]).logsumexp(-1)
            return Evidence(horizons, likelihood.movedim(1, -1), self._log_prior(fleet, age + horizons, seed))

        rough = evaluate(self._rough_horizons(_ROUGH).expand(len(fleet), -1))
        beyond = (rough.beyond(1.0) + rough.beyond(0.1)).mean(1).sum(1, keepdim=True) / 2
        fine = evaluate(place_horizons(rough.horizons[:, 1:], beyond[..., 1:], beyond[..., 0], _FINE + 1)[:, 1:])
        horizons, order = torch.cat([rough.horizons, fine.horizons], -1).sort(-1)
        pairs = (torch.cat(pair, -1) for pair in zip(rough[1:], fine[1:], strict=True))
        return Evidence(horizons, *(part.gather(-1, order[:, None, None].expand_as(part)) for part in pairs))

    def curves(self, fleet: Fleet, seed: int) -> Curves:
        evidence = self.evidence(fleet, seed)
        beyond = self._trusted(evidence).mean(1)
        return Curves(
            evidence.horizons, beyond / beyond[..., :1], beyond[..., 0] / beyond[..., 0].sum(-1, keepdim=True)
        )

    def draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        """Pair each member with several draws of the head, and with the powers in proportion to their trust."""
        evidence = self.evidence(fleet, seed)
        life = self.span.new_tensor(fleet.age)[:, None] + evidence.horizons
        priors = self._log_prior(fleet, life, seed, each=True)
        count, members = 4 * _HEAD_DRAWS, evidence.log_likelihood.shape[1]
        index = torch.arange(count, device=life.device)
        power = life.new_tensor(POWERS)[torch.searchsorted(self.trust.cumsum(0), (index + 0.5).to(life) / count)]
        joint = priors[:, index % _HEAD_DRAWS] + power[:, None, None] * evidence.log_likelihood[:, index % members]
        beyond = _beyond(joint, evidence.horizons).transpose(1, 2)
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

        likelihood, root, pull = self.signals.condition(self.signals.candidates(self.bins(fleet), life), self.tables)
        unit, draw = torch.arange(len(fleet), device=age.device)[:, None], torch.arange(len(levels), device=age.device)
        share = likelihood.unflatten(-1, (modes, -1))[unit, draw, member, mode].softmax(-1)
        scrambled = (levels * _FORECAST_DRAWS * _GOLDEN).frac()[:, None]
        variant = mode * share.shape[-1] + (share.cumsum(-1)[..., :-1] < scrambled).sum(-1)
        root, pull = root[unit, draw, member, variant], pull[unit, draw, member, variant]
        coefficients = self.signals.coefficients[member, variant]
        free = torch.linalg.solve_triangular(root[:, :, None], coefficients[..., 1:, :], upper=False)
        basis = self.signals.basis((age + horizons)[:, None] / life[..., None])
        mean = basis @ (coefficients[..., 0, :] + torch.einsum("usr,usjrp->usjp", pull[..., 0], free)).mT
        spread = (basis[..., None] * basis[..., None, :]).flatten(-2) @ (free.mT @ free).flatten(-2).mT
        # The variance is that of the tempered likelihood, at the typical trust.
        power = (self.trust * self.trust.new_tensor(POWERS)).sum().clamp(0.01, 1)
        return Signals(mean, spread.clamp_min(0) / power, torch.full_like(mean[..., 0], 1 / _FORECAST_DRAWS))

    @cached_property
    def _trusted_powers(self) -> list[tuple[float, float]]:
        return [(power, trust) for power, trust in zip(POWERS, self.trust.tolist(), strict=True) if trust > 0]

    def _trusted(self, evidence: Evidence) -> Tensor:
        return torch.stack([trust * evidence.beyond(power) for power, trust in self._trusted_powers]).sum(0)

    def _rough_horizons(self, count: int) -> Tensor:
        steps = torch.linspace(0, 1, count, dtype=self.span.dtype, device=self.span.device)
        return self.span * (steps**2.5 + 7 * steps**16)

    def _log_prior(self, fleet: Fleet, life: Tensor, seed: int, each: bool = False) -> Tensor:
        """The density of mode and lifetime, shape (units, 1, modes, candidates), or with `each` draw of the head."""
        cox, ages = self.heads.cox, self._ages
        coefficients = cox.draw(normal_draws(_HEAD_DRAWS, cox.origin.shape[1], seed, life)[:, None])
        of_age, of_covariates, _ = cox.split(coefficients)
        baseline = of_age @ cox.baseline(ages).T - (coefficients * cox.centre).sum(-1, keepdim=True)
        baseline = never_falling(baseline, ages >= self.span).clamp(-200, MAX_LOG_HAZARD)
        covariates = life.new_tensor(fleet.covariate_values if fleet.covariates else np.empty((1, 0)))
        risk = torch.einsum("skc,uc->usk", of_covariates, covariates)[..., None].clamp(-30, 30)
        density = baseline + risk - risk.exp() * cumulative_hazard(baseline, ages)
        if not each:
            density = density.logsumexp(1, keepdim=True) - np.log(_HEAD_DRAWS)
        density = interpolate(ages, density.clamp_min(-200), life[:, None, None])
        surprise = np.log(_SURPRISE) - life[:, None, None]
        return torch.logaddexp(density, surprise) + self.heads.modes.shares.log()[:, None]


def _beyond(log_density: Tensor, horizons: Tensor) -> Tensor:
    """Normalise over modes and candidates (units, any, modes, candidates), and sum from each candidate upwards."""
    log_density = (log_density - log_density.amax((-2, -1), keepdim=True)).clamp_min(-200)
    mass = step_integrals(log_density, horizons[:, None, None])
    # The density beyond the last candidate decays at least at the prior's slowest rate, which is one.
    beyond = torch.cat([mass, log_density[..., -1:].exp()], -1).flip(-1).cumsum(-1).flip(-1)
    return beyond / beyond[..., :1].sum(-2, keepdim=True)
