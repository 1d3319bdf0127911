"""The hybrid Gibbs sampler of Hajiha et al. (Algorithm 1), with all chains in one batch."""

import math
from typing import NamedTuple

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.kalman import Filtered, StateSpace, kalman_filter
from torchprog.statespace.smoother import backward_chain, sample_paths

_CANDIDATES, _COPULA_CANDIDATES = 5, 7
_FREEDOM = 10


class Diagnostics(NamedTuple):
    """Each parameter's split R-hat and effective sample size, on normal scores of ranks (Vehtari et al., 2021)."""

    r_hat: Tensor
    ess: Tensor

    @classmethod
    def of(cls, draws: Tensor) -> "Diagnostics":
        """From draws of shape (chains, sweeps, parameters)."""
        flat = draws.flatten(0, 1).T.contiguous()
        ordered = flat.sort().values
        ranks = torch.searchsorted(ordered, flat) + torch.searchsorted(ordered, flat, right=True)
        scores = torch.special.ndtri(ranks.to(draws.dtype) / (2 * flat.shape[1])).T.reshape(draws.shape)
        return cls(split_gelman_rubin(scores), effective_sample_size(scores))

    @property
    def converged(self) -> bool:
        return bool((self.r_hat <= 1.01).all() and (self.ess >= 400).all())


class Gibbs:
    """Samples the parameters of `dynamics`, which must be of first order and discretised as in equation 28.

    Given the states, a small variance can hardly move, and the paper's steps alone mix slowly. So each sweep begins
    with a step on the variances and the copula's strength that has the states integrated out. On slow readings the
    noise and the disturbance can stand in for each other, so half of that step's proposals have the two swapped.

    Args:
        dynamics: The model and its priors.
        design: Shape (steps, 1, states).
        y: Shape (steps, 1), with none missing.
        centre: Roughly the posterior mean, shape (parameters,).
        root: Roughly a root of the free parameters' covariance.
        chains: How many. They start from twice that spread.
    """

    def __init__(
        self, dynamics: Dynamics, design: Tensor, y: Tensor, centre: Tensor, root: Tensor, chains: int
    ) -> None:
        self.dynamics, self.design, self.y = dynamics, design, y
        self.centre, self.root = centre[: dynamics.free], root
        self.parameters = torch.randn_like(centre.repeat(chains, 1))
        self.parameters[:, : dynamics.free] = self.centre + 2 * self.parameters[:, : dynamics.free] @ root.T
        self.swap = list(range(dynamics.free))
        if dynamics.disturbance:
            other = dynamics.names.index("disturbance")
            self.swap[0], self.swap[other] = other, 0
        self.stride = centre.new_full((chains, 1), 0.5)

    def adapt(self, draws: Tensor) -> None:
        """Fit the collapsed step's proposal to earlier draws of shape (chains, sweeps, parameters)."""
        free = draws.flatten(0, 1)[:, : self.dynamics.free]
        swapped = free[:, self.swap]
        free = torch.where((self._log_proposal(free) >= self._log_proposal(swapped))[:, None], free, swapped)
        self.centre, self.root = (
            free.mean(0),
            torch.linalg.cholesky(0.95 * free.T.cov() + 0.05 * self.root @ self.root.T),
        )

    @torch.no_grad()
    def sweep(self, *, warming: bool = False, collapse: bool = True) -> Tensor:
        """Update every chain once. The drifts' covariance follows from equation 30 whenever the model is built."""
        model, filtered = self._collapsed_step(_CANDIDATES if collapse else 0)
        residuals = self.dynamics.residuals(model, self.y, paths := sample_paths(backward_chain(model, filtered), 1)[0])
        residuals = self._variance_step(model, residuals, paths[:, 0])
        if self.dynamics.copula.raw.numel():
            self._copula_step(residuals, warming)
        return self.parameters

    def _collapsed_step(self, candidates: int) -> tuple[StateSpace, Filtered]:
        """Choose among the current point and draws of a Student distribution, by their importance weights."""
        free = self.dynamics.free
        options = self.parameters.repeat(1 + candidates, 1, 1)
        noise = torch.randn_like(options[1:, :, :free])
        noise = noise * (_FREEDOM / _chi_squared(_FREEDOM, noise[..., :1])).sqrt()
        fresh = self.centre + noise @ self.root.T
        options[1:, :, :free] = torch.where(torch.rand_like(fresh[..., :1]) < 0.5, fresh, fresh[..., self.swap])
        proposal = torch.logaddexp(self._log_proposal(options[..., :free]), self._log_proposal(options[..., self.swap]))
        model = self.dynamics(options)._replace(design=self.design)
        filtered = kalman_filter(model, self.y)
        weights = filtered.innovations.log_likelihood + self.dynamics.log_priors(options).sum(-1)
        chosen = _choose(weights - proposal)
        self.parameters = options[chosen]
        transition = model.transition.expand_as(model.state_noise)[chosen]
        model = model._replace(transition=transition, state_noise=model.state_noise[chosen], noise=model.noise[chosen])
        return model, filtered._replace(mean=filtered.mean[chosen], cov=filtered.cov[chosen])

    def _log_proposal(self, free: Tensor) -> Tensor:
        distance = torch.linalg.solve(self.root, (free - self.centre).mT).square().sum(-2)
        return -(_FREEDOM + len(self.centre)) / 2 * (distance / _FREEDOM).log1p()

    def _variance_step(self, model: StateSpace, residuals: Tensor, first: Tensor) -> Tensor:
        """Draw each variance from its inverse-gamma conditional under a flat prior on its logarithm.

        A Metropolis test then corrects for the real prior and, for the two linked drifts together, for the copula.
        """
        dynamics, count = self.dynamics, residuals.shape[-1]
        squares, freedom = residuals.square().sum(-2), residuals.new_full((count,), residuals.shape[-2])
        squares[:, 0] += (self.y[0, 0] - first @ self.design[0, 0]).square() / model.noise[:, 0, 0]
        freedom[0] += 1
        if dynamics.disturbance:
            squares[:, -1] += (first[:, dynamics.lasting] / self.parameters[:, count - 1].exp()).square()
            freedom[-1] += 1
        factor = (squares / _chi_squared(freedom, squares)).sqrt()
        proposal = self.parameters.clone()
        proposal[:, :count] += factor.log()
        gain = (dynamics.log_priors(proposal) - dynamics.log_priors(self.parameters))[:, :count]
        hurdle = torch.rand_like(gain).log()
        if dynamics.count > 1:
            pair = slice(1 + dynamics.count, 3 + dynamics.count)
            points = dynamics.linked(torch.stack([residuals, residuals / factor[:, None]]))
            change = dynamics.link(self.parameters).log_density(*points).sum(-1).diff(dim=0).T
            gain[:, pair] = gain[:, pair].sum(-1, keepdim=True) + change
            hurdle[:, pair.start + 1] = hurdle[:, pair.start]
        factor = torch.where(gain > hurdle, factor, 1.0)
        self.parameters[:, :count] += factor.log()
        return residuals / factor[:, None]

    def _copula_step(self, residuals: Tensor, warming: bool) -> None:
        """A Metropolis step on equation 33 with several proposals, which cost hardly more than one.

        They and the current point lie alike around one pivot, and every move keeps the prior, so the likelihood alone
        chooses among them.
        """
        raw = self.parameters[:, len(self.dynamics.names) :]
        # The increments hold the strength and the first waves far more tightly than the last.
        waves = torch.arange(1, raw.shape[1] + 1, dtype=raw.dtype, device=raw.device)
        angle = (self.stride * waves**1.5 / 4).clamp(max=math.pi / 2)
        pivot = (angle.cos() * raw + angle.sin() * torch.randn_like(raw)).expand(_COPULA_CANDIDATES, -1, -1)
        options = torch.cat([raw[None], angle.cos() * pivot + angle.sin() * torch.randn_like(pivot)])
        chosen = _choose(self.dynamics.copula.at(options).log_density(*self.dynamics.linked(residuals)).sum(-1))
        raw.copy_(options[chosen])
        if warming:
            self.stride = self.stride * (0.1 * ((chosen[0] > 0).to(raw.dtype).mean() - 0.6)).exp()


def _choose(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """For weights of shape (options, chains), the index of one option a chain, drawn by Gumbel's trick."""
    scores = log_weights.nan_to_num(-math.inf) - torch.empty_like(log_weights).exponential_().log()
    return scores.argmax(0), torch.arange(scores.shape[1], device=scores.device)


def _chi_squared(freedom: Tensor | float, like: Tensor) -> Tensor:
    return torch.distributions.Chi2(torch.zeros_like(like) + freedom, validate_args=False).sample()
