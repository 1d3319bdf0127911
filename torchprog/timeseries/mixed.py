"""A linear mixed-effects model for each sensor: y(t) = φ(t)·b + noise, with b drawn once a unit from N(μ, Σ)."""

from typing import NamedTuple

import torch
from torch import Tensor

_ROWS_AT_ONCE = 20_000


class Statistics(NamedTuple):
    """All that the model needs of each unit's readings.

    Attributes:
        gram: ΦᵀΦ, shape (units, sensors, basis, basis).
        moment: Φᵀy, shape (units, sensors, basis).
        squares: yᵀy, shape (units, sensors).
        readings: Their number, shape (units, sensors).
    """

    gram: Tensor
    moment: Tensor
    squares: Tensor
    readings: Tensor


def gather(features: Tensor, values: Tensor, owner: Tensor, units: int, complete: bool = False) -> Statistics:
    """Sum features (readings, sensors or 1, basis) and values by the unit that owns them.

    The values have NaNs in their empty cells, unless they are `complete`.
    """
    sensors, basis = values.shape[1], features.shape[-1]
    gram = values.new_zeros(units, features.shape[1] if complete else sensors, basis, basis)
    others = [values.new_zeros(units, sensors, *[basis] * axes) for axes in (1, 0, 0)]
    for phi, y, unit in zip(*(part.split(_ROWS_AT_ONCE) for part in (features, values, owner)), strict=True):
        seen = (~y.isnan()).to(y)
        if not complete:
            phi, y = phi * seen[..., None], y.nan_to_num()
        terms = phi[..., None] * phi[..., None, :], phi * y[..., None], y**2, seen
        for total, term in zip([gram, *others], terms, strict=True):
            total.index_add_(0, unit, term)
    return Statistics(gram.expand(-1, sensors, -1, -1), *others)


class MixedEffects(NamedTuple):
    """The fleet's distribution of coefficients.

    Attributes:
        mean: μ, shape (sensors, basis).
        root: The Cholesky factor of Σ, shape (sensors, basis, basis).
        noise: Its variance, shape (sensors,).
    """

    mean: Tensor
    root: Tensor
    noise: Tensor

    def posterior(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        """Each unit's mean coefficients, shape (units, sensors, basis), and a square root of their covariance."""
        gram, moment = statistics.gram / self.noise[:, None, None], statistics.moment / self.noise[:, None]
        precision = self.root.mT @ gram @ self.root
        precision.diagonal(dim1=-2, dim2=-1).add_(1)
        factor = torch.linalg.cholesky_ex(precision).L
        root = torch.linalg.solve_triangular(factor.mT, self.root.expand_as(factor), upper=True, left=False)
        surprise = moment[..., None] - gram @ self.mean[..., None]
        return self.mean + (root @ (root.mT @ surprise))[..., 0], root


def fit_mixed_effects(statistics: Statistics, steps: int = 200, tolerance: float = 1e-5) -> MixedEffects:
    """Maximise the marginal likelihood by EM (Laird and Ware, 1982). Values and features should be of order one."""
    gram, moment, squares, count = statistics
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    model = MixedEffects(torch.zeros_like(moment[0]), identity.expand_as(gram[0]), torch.full_like(count[0], 0.1))
    for _ in range(steps):
        b, root = model.posterior(statistics)
        covariance, mean = root @ root.mT, b.mean(0)
        spread = (covariance + (b - mean)[..., None] * (b - mean)[..., None, :]).mean(0) + 1e-8 * identity
        second = covariance + b[..., None] * b[..., None, :]
        residual = squares - 2 * (b * moment).sum(-1) + (gram * second).sum((-2, -1))
        noise = (residual.sum(0) / count.sum(0).clamp_min(1)).clamp_min(1e-8)
        before, model = model, MixedEffects(mean, torch.linalg.cholesky(spread), noise)
        if max((new - old).abs().max() for new, old in zip(model, before, strict=True)) < tolerance:
            break
    return model
