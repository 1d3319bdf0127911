"""Where the copula of the two linked drifts counts: a filter sees only its covariance.

Importance weights on whole paths would all fall on one path in a long log. So each step is weighed by itself: the
Gaussian smoother gives its two increments, on a grid, and the weights are the density of the copula over the Gaussian
one. This is exact if only that step follows the copula, and right to first order in the departure if all do.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.statespace.copulas import Copula
from torchprog.statespace.kalman import StateSpace
from torchprog.statespace.smoother import Backward, smooth

_REACH, _NODES = 4.5, 37
# A step counts if the readings take this share off the variance of its increments, in some direction.
_LEAST_INFORMATION, _MOST_STEPS = 0.01, 10_000
# How closely the copula's correlation is held to the filter's, which the whole likelihood has set.
_HOLD = 0.01
_POOL, _MOST_SUMMED = 1000, 16


class Increments(NamedTuple):
    """What the readings tell of the linked drifts' standardised increments, at the steps where they tell anything.

    Attributes:
        steps: Shape (informed,).
        mean: Under the Gaussian model, shape (informed, 2).
        cov: Shape (informed, 2, 2).
        prior: Their correlation matrix in that model.
    """

    steps: Tensor
    mean: Tensor
    cov: Tensor
    prior: Tensor

    @classmethod
    def of(cls, model: StateSpace, chain: Backward, pair: slice) -> Increments:
        """For one draw of the parameters. The states `pair` are random walks."""
        states, count = smooth(chain), len(chain.gain)
        noise = model.state_noise.expand(count, -1, -1)[1:, pair, pair]
        scale = noise.diagonal(dim1=-2, dim2=-1).sqrt()
        slope = torch.eye(chain.gain.shape[-1]).to(noise)[pair] - chain.gain[:-1, pair]
        cov = slope @ states.cov[1:] @ slope.mT + chain.root[:-1, pair] @ chain.root[:-1, pair].mT
        cov, prior = cov / scale[:, None] / scale[..., None], noise[0] / scale[0].outer(scale[0])
        white = torch.linalg.inv(torch.linalg.cholesky(prior))
        least, most = torch.linalg.eigvalsh((white @ cov @ white.T).nan_to_num(2, 2, 2)).unbind(-1)
        # Readings cannot add variance. Where they seem to, rounding has had the last word.
        order = least.argsort()
        steps = order[((least < 1 - _LEAST_INFORMATION) & (most < 1.001))[order]][:_MOST_STEPS]
        return cls(steps + 1, (states.mean[:, pair].diff(dim=0) / scale)[steps], cov[steps], prior)

    def fitted(self, copula: Copula) -> Tensor:
        """The copula's parameters at their posterior mode, from its own as a start."""
        raw, evidence = copula.raw.detach().clone().requires_grad_(), self._evidence()
        optimiser = torch.optim.LBFGS([raw], max_iter=60, tolerance_change=1e-3, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            moved = copula.at(raw)
            away = (moved.covariance(nodes=31) - self.prior[0, 1]) / _HOLD
            value = away.square() / 2 - moved.log_prior() - (evidence @ self._masses(moved)).log().sum()
            value.backward()
            return value.detach()

        optimiser.step(loss)
        return raw.detach()

    @torch.no_grad()
    def shift(self, model: StateSpace, copula: Copula, pair: slice, count: int) -> Tensor:
        """A `shift` for the model's `count` steps, under which the Gaussian smoother gives the weighted means."""
        evidence, grid = self._evidence(), self._grid()
        masses = self._masses(copula), _log_normal(grid, self.prior).softmax(-1)
        weighted, plain = ((evidence * each) @ grid / (evidence @ each)[:, None] for each in masses)
        pull = torch.linalg.solve(self._blurred(), weighted - plain)
        columns = model.state_noise.expand(count, -1, -1)[self.steps][..., pair]
        scale = columns[:, pair].diagonal(dim1=-2, dim2=-1).sqrt()
        shift = columns.new_zeros(count, columns.shape[-2])
        shift[self.steps] = (columns @ (pull / scale)[..., None])[..., 0]
        return shift

    def _grid(self) -> Tensor:
        line = torch.linspace(-_REACH, _REACH, _NODES).to(self.prior)
        return torch.cartesian_prod(line, line)

    def _blurred(self) -> Tensor:
        """The covariance, but never so narrow that it could fall between the grid's nodes."""
        values, vectors = torch.linalg.eigh(self.cov)
        return vectors * values.clamp(min=(_REACH / (_NODES - 1)) ** 2)[:, None] @ vectors.mT

    def _evidence(self) -> Tensor:
        """The likelihood of each node for each step, up to a factor for the step."""
        grid = self._grid()
        return (_log_normal(grid - self.mean[:, None], self._blurred()) - _log_normal(grid, self.prior)).softmax(-1)

    def _masses(self, copula: Copula) -> Tensor:
        grid = self._grid()
        return (copula.log_density(*torch.special.ndtr(grid).T) - grid.square().sum(-1) / 2).softmax(-1)


class LinkedNoise:
    """Gives a forecast's Gaussian noise the copula's dependence between the two linked drifts.

    Args:
        copula: A batch of draws.
        cov: The covariance of one step's noise, shape (draws, states, states).
        pair: The linked states.
        readings: How many usual gaps one step spans. Each gap has one increment, which shorter steps share.
        generator: For all draws.
    """

    def __init__(self, copula: Copula, cov: Tensor, pair: slice, readings: float, generator: torch.Generator) -> None:
        pool = torch.special.ndtri(torch.stack(copula.sample(_POOL, generator), -1).clamp(1e-9, 1 - 1e-9))
        # A pool's own small mean would add up over the steps.
        scale = cov[:, pair, pair].diagonal(dim1=-2, dim2=-1).sqrt()[:, None]
        self.pool = (pool - pool.mean(1, keepdim=True)) / pool.std(1, keepdim=True) * scale
        self.regression = torch.linalg.solve(cov[:, pair, pair], cov[:, pair])
        self.pair, self.summed, self.generator = pair, min(max(round(readings), 1), _MOST_SUMMED), generator
        self.shared, self.calls = max(round(1 / readings), 1), 0

    def __call__(self, noise: Tensor) -> Tensor:
        """Takes and gives the shape (draws, paths, states)."""
        draws, paths, _ = noise.shape
        if self.calls % self.shared == 0:
            picks = torch.randint(_POOL, (draws, paths * self.summed, 1), generator=self.generator).expand(-1, -1, 2)
            total = self.pool.gather(1, picks).view(draws, paths, self.summed, 2).sum(2)
            self.linked = total / (self.summed * self.shared) ** 0.5
        self.calls += 1
        return noise + (self.linked - noise[..., self.pair]) @ self.regression


def _log_normal(x: Tensor, cov: Tensor) -> Tensor:
    return -(x @ torch.linalg.inv(cov) * x).sum(-1) / 2
