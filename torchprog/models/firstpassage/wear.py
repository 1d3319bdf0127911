"""Inference for wear: a nonlinear mixed model, linearised around each unit's state (Lindstrom and Bates, 1990).

A reading is the unit's start, plus its path, plus a Brownian motion that runs on the path's clock, plus noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.curves import interpolate
from torchprog.models.firstpassage.paths import Paths
from torchprog.models.firstpassage.priors import (
    SPEEDS,
    Scales,
    effect_covariance,
    effect_design,
    unit_covariance,
    unseen_change,
)
from torchprog.models.firstpassage.records import Records

# The error that each Gauss-Newton step adds to the readings, so that the first ones follow only the broad course.
BLURS = (0.1, 0.04, 0.015, 0.005, 0.0, 0.0, 0.0, 0.0)
_NOISE_FREEDOM = 4.0  # The fleet's noise counts for so many readings of a unit's own.
_LONGEST_STEP = 1.0


class Estimate(NamedTuple):
    """Each unit's likeliest state, shape (units, state), and the factor on its noise's variance, shape (units, 1)."""

    state: Tensor
    noisiness: Tensor

    @classmethod
    def first(cls, records: Records, mean: Tensor, scales: Scales) -> "Estimate":
        """The mean state, at the pace that takes it to the last reading, as far as that stands out of the noise."""
        worn, age = (records.wear[:, -2:-1] - mean[:, :1]).clamp_min(1e-6), records.times[:, -2:-1]
        trust = (age > 0) * worn**2 / (worn**2 + 4 * (scales.start**2 + scales.noise**2))
        state = mean.clone()
        state[:, SPEEDS] += trust * (Paths(mean[:, SPEEDS]).age(worn) / age.clamp_min(1e-9)).log()
        return cls(state, torch.ones_like(age))


class Linearised:
    """The records as a linear model of the state, around an estimate of it.

    Attributes:
        design: Shape (units, bins + 1, state), zero for an empty bin.
        target: What `design @ state` should be, shape (units, bins + 1).
        worn: The estimated path at each bin, the same shape.
    """

    def __init__(self, records: Records, estimate: Estimate) -> None:
        self.records, self.estimate = records, estimate
        self.paths, self.seen = Paths(estimate.state[:, SPEEDS]), (records.readings > 0).to(records.wear)
        self.worn, jacobian = self.paths.wear(records.times), self.paths.jacobian(records.times)
        self._failure = torch.zeros_like(self.seen)
        self._failure[:, -1] = 1
        self.design = torch.cat([self.seen[..., None], jacobian, -(self.seen * self._failure)[..., None]], 2)
        self.target = records.wear - self.worn + _times(jacobian, estimate.state[:, SPEEDS])
        self._shared = torch.minimum(self.worn[:, None], self.worn[..., None])
        self._hidden = records.hidden[:, None, None] * self.seen[:, None] * self.seen[..., None]
        # A failure that was found at an inspection lies anywhere in its interval.
        self._vague = self._failure * (self.worn[:, -1:] - self.paths.wear(records.sound[:, None])) ** 2 / 3

    def noise(self, scales: Scales) -> Tensor:
        """The variance of each bin's own error."""
        variance = scales.noise**2 / self.records.readings.clamp_min(1) + scales.floor**2
        return variance * self.estimate.noisiness * (1 - self._failure) * self.seen

    def covariance(self, prior: Tensor, scales: Scales, blur: float = 0.0) -> Tensor:
        """Of the targets, when the state has the covariance `prior`. Shape (units, bins + 1, bins + 1)."""
        own = self.noise(scales) + self.seen * (self._vague + blur**2 + 1e-8) + 1 - self.seen
        return (
            self.design @ prior @ self.design.mT + scales.diffusion**2 * self._shared + self._hidden + own.diag_embed()
        )

    def improved(self, mean: Tensor, prior: Tensor, scales: Scales, root: Tensor) -> Estimate:
        """One Gauss-Newton step, given the Cholesky factor of `covariance`."""
        whiten = torch.linalg.solve_triangular(root, torch.eye(root.shape[-1]).to(root), upper=False)
        pull = _times(whiten.mT, _times(whiten, self.target - _times(self.design, mean)))
        step = mean + _times(prior, _times(self.design.mT, pull)) - self.estimate.state
        # A cell that the path has not reached moves no reading, so it may go as far as it likes.
        reached = self.design[..., SPEEDS].amax(1) > 0
        longest = (step[:, SPEEDS].abs() * reached).amax(1, keepdim=True)
        state = self.estimate.state + step * (_LONGEST_STEP / longest.clamp_min(_LONGEST_STEP / 0.8))
        noise, old = self.noise(scales), self.estimate.noisiness
        found, expected = ((noise * each).sum(1, keepdim=True) for each in (pull**2, whiten.square().sum(1)))
        return Estimate(state, (_NOISE_FREEDOM + old * found) / (_NOISE_FREEDOM + expected))

    def reach(self, units: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The most wear that these units' paths show, without their jumps and with them."""
        both = torch.stack([self.worn[units], (self.worn + self.records.jumped)[units]]).flatten(1)
        reach, seen = torch.nn.functional.pad(both, (0, 1)).amax(1)
        return reach, seen

    def evidence(self, root: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened design of the fleet's effects, and the whitened residual of their prior mean `centre`."""
        design = self.design @ effect_design(self.records.covariates)
        both = torch.cat([design, (self.target - design @ centre)[..., None]], 2)
        both = torch.linalg.solve_triangular(root, both, upper=False)
        return both[..., :-1], both[..., -1]


class Effects(NamedTuple):
    """The posterior of the fleet's effects, and twice the negative log likelihood of the whitened residuals."""

    mean: Tensor
    covariance: Tensor
    deviance: Tensor

    @classmethod
    def given(cls, design: Tensor, residual: Tensor, centre: Tensor, scales: Scales) -> "Effects":
        """From `Linearised.evidence`."""
        covariates = (len(centre) - len(unit_covariance(scales))) // 2
        prior = torch.linalg.cholesky_ex(effect_covariance(scales, covariates)).L
        design, residual = design.flatten(0, 1), residual.flatten()
        root = torch.linalg.cholesky_ex(prior.T @ (design.T @ design) @ prior + torch.eye(len(prior)).to(prior)).L
        half = torch.linalg.solve_triangular(root, prior.T, upper=False)
        fitted = half @ (residual @ design)
        deviance = residual @ residual - fitted @ fitted + 2 * root.diagonal().log().sum()
        return cls(centre + fitted @ half, half.T @ half, deviance)


class Wear(NamedTuple):
    """What is learned of the way to one limit.

    Attributes:
        log_scales: Those of `Scales`.
        centre: The prior mean of the fleet's effects.
        mean: Their posterior mean.
        covariance: And covariance.
        reach: How far the training units' paths go.
        seen: The most wear that they show, with its jumps.
        units: How many units had a record to learn from.
    """

    log_scales: Tensor
    centre: Tensor
    mean: Tensor
    covariance: Tensor
    reach: Tensor
    seen: Tensor
    units: int

    @property
    def scales(self) -> Scales:
        return Scales(*self.log_scales.exp())

    def prior(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the states of units that training has not seen."""
        design, (change, doubt) = effect_design(covariates), unseen_change(self.reach)
        return design @ self.mean + change, design @ self.covariance @ design.mT + unit_covariance(self.scales) + doubt

    def settled(self, records: Records, mean: Tensor, prior: Tensor) -> Linearised:
        """Linearise around each unit's likeliest state. All take the same steps, so that none depends on another."""
        scales = self.scales
        model = Linearised(records, Estimate.first(records, mean, scales))
        for blur in BLURS:
            root = torch.linalg.cholesky_ex(model.covariance(prior, scales, blur)).L
            model = Linearised(records, model.improved(mean, prior, scales, root))
        return model

    def without(self, records: Records, left_out: list[Tensor]) -> list["Wear"]:
        """What the training records say of the fleet's effects without each set of units, given as a mask."""
        scales, prior = self.scales, unit_covariance(self.scales)
        model = self.settled(records, effect_design(records.covariates) @ self.mean, prior)
        design, residual = model.evidence(torch.linalg.cholesky_ex(model.covariance(prior, scales)).L, self.centre)
        parts = [(Effects.given(design[~out], residual[~out], self.centre, scales), out) for out in left_out]
        return [Wear(self.log_scales, self.centre, *each[:2], *model.reach(~out), self.units) for each, out in parts]


class Posterior:
    """Each unit's state and wear, given its readings: a normal distribution around the likeliest state."""

    def __init__(self, wear: Wear, records: Records) -> None:
        self.scales, (self._mean, self._prior) = wear.scales, wear.prior(records.covariates)
        self.model = wear.settled(records, self._mean, self._prior)
        self._root = torch.linalg.cholesky_ex(self.model.covariance(self._prior, self.scales)).L
        self._residual = self._whitened((self.model.target - _times(self.model.design, self._mean))[..., None])
        self._state_link = self._whitened(self.model.design @ self._prior)

    def joint(self, ages: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the state, followed by the wear without jumps at ages of shape (units, 1)."""
        mean, variance, cross, link = self._wear_prior(ages)
        covariance = torch.cat([torch.cat([self._prior, cross.mT], 2), torch.cat([cross, variance[..., None]], 2)], 1)
        link = torch.cat([self._state_link, link], 2)
        return torch.cat([self._mean, mean], 1) + (link * self._residual).sum(1), covariance - link.mT @ link

    def smoothed(self, ages: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the true wear at ages within the record, shape (units, ages)."""
        mean, variance, _, link = self._wear_prior(ages)
        records = self.model.records
        jumped = interpolate(records.times[:, :-1], records.jumped[:, :-1], ages)
        return mean + (link * self._residual).sum(1) + jumped, (variance - link.square().sum(1)).clamp_min(0)

    def path(self, ages: Tensor, log_speed: Tensor) -> Tensor:
        """The linearised path at ages of shape (units, 1), for log speeds of shape (units, draws, cells)."""
        change = log_speed - self.model.estimate.state[:, None, SPEEDS]
        return self.model.paths.wear(ages) + (self.model.paths.jacobian(ages) * change).sum(2)

    def _wear_prior(self, ages: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Before any reading: its mean and variance, and its covariances with the state and the whitened targets."""
        model, worn = self.model, self.model.paths.wear(ages)
        jacobian = model.paths.jacobian(ages)
        design = torch.cat([torch.ones_like(ages)[..., None], jacobian, torch.zeros_like(ages)[..., None]], 2)
        mean = worn + _times(design, self._mean) - _times(jacobian, model.estimate.state[:, SPEEDS])
        cross, diffusion = design @ self._prior, self.scales.diffusion**2
        link = model.design @ cross.mT + diffusion * torch.minimum(model.worn[..., None], worn[:, None])
        hidden = model.records.hidden[:, None]
        link = link + (hidden * model.seen)[..., None]
        return mean, (cross * design).sum(2) + diffusion * worn + hidden, cross, self._whitened(link)

    def _whitened(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, columns, upper=False)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]
