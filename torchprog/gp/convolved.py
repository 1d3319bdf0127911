"""The signals of MFGPCox: a convolved process for each mode and sensor, fitted by variational EM.

The kernel's tasks are a few smoothing kernels, the quadrature nodes for a unit's ξ. A unit follows one of them, and
multiplies each smoothed latent process by a weight η of its own. Both are integrated out, so there is no parameter
per unit. The first latent process is constant, which gives each unit an offset.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor, nn
from torch.nn.functional import pad

from torchprog.gp.grid import GridSums, locate, pair_products, tridiagonal_product
from torchprog.gp.kernel import ConvolvedKernel
from torchprog.gp.sparse import Posterior, sparse_posterior
from torchprog.gp.weights import UnitWeights, condition_weights, fit_weights

_LEAST_NOISE = 1e-5
_SHRINKAGE = 3.0
_BLOCKS = 32  # Over which residuals are summed, to see how far they persist.
_SECANT = 0.1  # The last fraction of the known ages, whose slope a curve keeps beyond them.


class Latents(NamedTuple):
    """The smoothed latent processes on the grid.

    Attributes:
        mean: Shape (modes, sensors, widths, grid, latents).
        covariance: For each pair of `GridSums`, shape (modes, sensors, widths, 2 grid - 1, latents, latents).
    """

    mean: Tensor
    covariance: Tensor


class Moments(NamedTuple):
    """Sums over units, weighted by their posterior probability of each mode and width. Modes are the first axis."""

    pairs: Tensor
    projection: Tensor
    squares: Tensor
    readings: Tensor
    persistent: Tensor
    factors: Tensor
    cross: Tensor
    second: Tensor
    units: Tensor


class ConvolvedSignals(nn.Module):
    """The parameters of the signal model, and the two steps of its EM.

    Args:
        modes: How many there are.
        sensors: How many there are.
        span: The greatest age in training, a float64 scalar on the device to use.
        inducing: The number of inducing points of each latent process. More points allow, and start at, a shorter
            length scale.
        widths: The number of smoothing kernels.
        factors: The number of factors that correlate a unit's weights across sensors.
    """

    grid: Tensor
    noise: Tensor
    loadings: Tensor
    own: Tensor
    shares: Tensor
    edge: Tensor
    inducing_mean: Tensor
    inducing_covariance: Tensor

    def __init__(
        self, modes: int, sensors: int, span: Tensor, inducing: Sequence[int], widths: int, factors: int
    ) -> None:
        super().__init__()

        def spaced(low: float, high: float, count: int) -> Tensor:
            return torch.linspace(low, high, count, dtype=span.dtype, device=span.device)

        points = [span[None] / 2] + [span * spaced(-1.5 / size, 1 + 1.5 / size, size) for size in inducing]
        spacing = span * span.new_tensor([1e3] + [(1 + 3 / size) / (size - 1) for size in inducing])
        constraint = GreaterThan(0.75 * spacing, torch.exp, torch.log)
        self.kernel = ConvolvedKernel(widths, len(points), points, constraint, (modes, sensors)).to(span)
        self.kernel.latent_lengthscale = spacing * span.new_tensor([2.0] + [1 + 24 / size for size in inducing])
        self.kernel.width = torch.minimum(spacing, span) * spaced(0.1, 0.5, widths)[:, None]

        latents, total = len(points), 1 + sum(inducing)
        state = {
            # Past the last point but one, curves are straight, so one far point serves for all greater ages.
            "grid": span * pad(spaced(0, 1, max(96, 3 * max(inducing))), (0, 1), value=2),
            "noise": span.new_full((modes, sensors), 0.1),
            "loadings": pad(
                0.3 * torch.randn(modes, sensors, latents, factors, dtype=span.dtype, device=span.device),
                (1, 0),
                value=1,
            ),
            "own": span.new_ones(modes, sensors, latents).diag_embed(),
            "shares": span.new_full((modes, widths), 1 / (modes * widths)),
            "edge": span.expand(modes, sensors).clone(),
            "inducing_mean": span.new_zeros(modes, sensors, total),
            "inducing_covariance": span.new_ones(modes, sensors, total).diag_embed(),
        }
        for name, value in state.items():
            self.register_buffer(name, value)

    def polynomials(self) -> Latents:
        """Latent processes to start from: 1, t and t². Any others start flat, so all units weight them alike."""
        powers = torch.arange(self.own.shape[-1], device=self.grid.device)
        curves = (2 * self.grid[:, None] / self.grid[-2]) ** powers * (powers < 3)
        mean = curves.expand(*self.kernel.weight.shape[:3], -1, -1)
        return Latents(mean, mean.new_zeros(()))

    def latents(self, features: list[Tensor] | None = None) -> Latents:
        """The posterior of the curves. Without `features`, that for prediction, straight beyond the known ages."""
        features = features or [self._straightened(block) for block in self.kernel.features(self.grid)]
        sizes = self.kernel.sizes
        means = self.inducing_mean[:, :, None, :, None].split(sizes, -2)
        blocks = [row.split(sizes, -1) for row in self.inducing_covariance[:, :, None].split(sizes, -2)]
        mean = torch.cat([block @ part for block, part in zip(features, means, strict=True)], -1)
        covariance = mean.new_empty(*mean.shape[:3], 2 * len(self.grid) - 1, len(sizes), len(sizes))
        for a, b in itertools.combinations_with_replacement(range(len(sizes)), 2):
            covariance[..., a, b] = covariance[..., b, a] = pair_products(features[a], features[b] @ blocks[b][a])
        return Latents(mean, covariance)

    def likelihood(self, sums: GridSums, products: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each unit's log likelihood as a quadratic in η, from `pair_moments` of the latents and their mean.

        Returns:
            Its matrix, vector and constant, whose axes begin (units, modes, widths, sensors).
        """
        noise = self.noise[:, None]
        gram = torch.einsum("ujp,kjnpab->uknjab", sums.pairs, products) / noise[..., None, None]
        shift = torch.einsum("ujg,kjnga->uknja", sums.projection, mean) / noise[..., None]
        constant = sums.squares[:, None, None] / noise + sums.readings[:, None, None] * torch.log(2 * math.pi * noise)
        return gram.contiguous(), shift.contiguous(), -constant / 2

    def condition(self, sums: GridSums, products: Tensor, mean: Tensor, vagueness: float = 1) -> UnitWeights:
        """Each unit's weights under each mode and width. Their evidence includes the width's share of the mode."""
        gram, shift, constant = self.likelihood(sums, products, mean)
        weights = condition_weights(self.loadings[:, None], vagueness * self.own[:, None], gram, shift)
        within = self.shares / self.shares.sum(-1, keepdim=True)
        return weights._replace(log_evidence=weights.log_evidence + constant.sum(-1) + within.log())

    def expect(self, runs: Sequence[tuple[GridSums, Tensor]], latents: Latents) -> tuple[Moments, Tensor]:
        """The E-step, from runs of units: their sums, and their labels' likelihood of each mode (units, modes).

        Returns:
            The moments, and the units' summed bound on their log likelihood.
        """
        products = pair_moments(latents.mean) + latents.covariance
        products = products.movedim(3, 0).contiguous().movedim(0, 3)  # Laid out for the products of complete units.
        moments, bound = self._expect(*runs[0], products, latents)
        for run in runs[1:]:
            more, gain = self._expect(*run, products, latents)
            moments, bound = Moments._make(map(torch.add, moments, more)), bound + gain
        return moments, bound

    def _expect(self, sums: GridSums, allowed: Tensor, products: Tensor, latents: Latents) -> tuple[Moments, Tensor]:
        weights = self.condition(sums, products, latents.mean)
        joint = weights.log_evidence + (self.shares.sum(-1).log() + allowed.log())[..., None]
        evidence = joint.logsumexp((1, 2), keepdim=True)
        share = (joint - evidence).exp()
        share = share * (share > 1e-12)

        mean, factors = weights.mean, pad(weights.factor_mean, (1, 0), value=1)
        first = share[..., None, None] * mean
        second = share[..., None, None, None] * weights.covariance() + first[..., None] * mean[..., None, :]
        cross = pad(torch.einsum("ukn,uknjaf->kjaf", share, weights.with_factors()), (1, 0))
        spread = pad(weights.factor_covariance, (1, 0, 1, 0)) + factors[..., None] * factors[..., None, :]

        path = torch.einsum("uknja,kjnga->ujg", first, latents.mean)
        residual = sums.projection - tridiagonal_product(sums.pairs, path[..., None])[..., 0]
        width = len(self.grid) // _BLOCKS
        persistent = residual.unfold(-1, width, width).sum(-1).square().sum(-1)
        by_mode = share.sum(-1).T
        moments = Moments(
            torch.einsum("ujp,uknjab->kjnabp", sums.pairs, second),
            torch.einsum("ujg,uknja->kjnag", sums.projection, first),
            by_mode @ sums.squares,
            by_mode @ sums.readings,
            by_mode @ persistent,
            torch.einsum("ukn,uknfg->kfg", share, spread),
            cross + torch.einsum("uknja,uknf->kjaf", first, factors),
            second.sum((0, 2)),
            share.sum(0),
        )
        return moments, evidence.sum()

    def posterior(self, moments: Moments, features: list[Tensor]) -> Posterior:
        """The inducing values' posterior and the marginal likelihood, differentiable in the kernel's parameters."""
        count = len(features)
        stacked = [block.flatten(2, 3) for block in features]
        blocks = {}
        for a, b in itertools.combinations_with_replacement(range(count), 2):
            weighted = tridiagonal_product(moments.pairs[..., a, b, :], features[a])
            blocks[a, b] = weighted.flatten(2, 3).mT @ stacked[b]
            blocks.setdefault((b, a), blocks[a, b].mT)
        gram = torch.cat([torch.cat([blocks[a, b] for b in range(count)], -1) for a in range(count)], -2)
        projection = [moments.projection[..., a, :].flatten(2)[..., None, :] @ stacked[a] for a in range(count)]
        return sparse_posterior(
            gram, torch.cat(projection, -1)[..., 0, :], moments.squares, moments.readings, self.noise
        )

    def update(self, moments: Moments) -> tuple[Latents, Tensor, Tensor]:
        """The M-step. Returns the curves, the differentiable marginal likelihood, and the curves' divergence."""
        features = self.kernel.features(self.grid)
        posterior = self.posterior(moments, features)
        with torch.no_grad():
            self._maximise(moments, posterior)
            latents = self.latents(features)
        return latents, posterior.log_evidence.sum(), posterior.divergence.sum()

    def _maximise(self, moments: Moments, posterior: Posterior) -> None:
        self.inducing_mean, self.inducing_covariance = posterior.mean, posterior.covariance
        # Residuals that persist are worth fewer readings than white ones. Their long-run variance says how many fewer.
        squares = torch.maximum(posterior.residual, moments.persistent)
        pooled = (squares.sum(0) + 0.1) / (moments.readings.sum(0) + 1)
        self.noise = ((squares + pooled) / (moments.readings + 1)).clamp_min(_LEAST_NOISE)
        self.loadings, self.own = fit_weights(moments.factors, moments.cross, moments.second, _SHRINKAGE)
        shares = moments.units + 0.5
        self.shares = shares / shares.sum()
        # The offset's squared weight says how much of the data lies at each age.
        mass = moments.pairs[..., 0, 0, : len(self.grid)].sum(2)
        known = mass > 0.2 * mass.sum(-1, keepdim=True) / moments.readings[..., None].clamp_min(1)
        self.edge = (self.grid * known).amax(-1).clamp(self.grid[1], self.grid[-2])

    def _straightened(self, features: Tensor) -> Tensor:
        """A zero-mean process would return to zero past the data, as if old units healed."""
        edge = self.edge[:, :, None, None]
        left, share = locate(self.grid, torch.cat([(1 - _SECANT) * edge, edge], -1))
        index = left[..., None].expand(*features.shape[:3], -1, features.shape[-1])
        before, last = torch.lerp(features.gather(3, index), features.gather(3, index + 1), share[..., None]).split(
            1, 3
        )
        beyond = ((self.grid - edge) / (_SECANT * edge))[..., None]
        return torch.where(beyond > 0, last + beyond * (last - before), features)


def pair_moments(mean: Tensor) -> Tensor:
    """Products of curves (..., grid, latents) for each pair of `GridSums`: (..., 2 grid - 1, latents, latents)."""
    off = mean[..., 1:, :, None] * mean[..., :-1, None, :]
    return torch.cat([mean[..., None] * mean[..., None, :], off + off.mT], -3)
