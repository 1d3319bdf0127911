"""The fleet's distribution of unit weights η, and each unit's posterior under it.

Sensor j of a unit has the weights η_j = B_j [1, z] + ε_j, with z ~ N(0, I) shared by its sensors and ε_j ~ N(0, Ψ_j)
its own. That correlates the sensors at a cost that is linear in their number.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprog.gp.sparse import invert


class UnitWeights(NamedTuple):
    """A posterior in the form of the prior: η_j = loadings_j [1, z] + ε_j, with z centred.

    Attributes:
        loadings: Shape (..., sensors, latents, 1 + factors). The first column is the mean.
        own: The covariance of ε, shape (..., sensors, latents, latents).
        factor_mean: Where z is centred, shape (..., factors).
        factor_covariance: Shape (..., factors, factors).
        log_evidence: The logarithm of the likelihood's mean under the prior, shape (...,).
    """

    loadings: Tensor
    own: Tensor
    factor_mean: Tensor
    factor_covariance: Tensor
    log_evidence: Tensor

    @property
    def mean(self) -> Tensor:
        """Shape (..., sensors, latents)."""
        return self.loadings[..., 0]

    def with_factors(self) -> Tensor:
        """The covariance of η with z, shape (..., sensors, latents, factors)."""
        return (self.loadings[..., 1:].flatten(-3, -2) @ self.factor_covariance).view_as(self.loadings[..., 1:])

    def covariance(self) -> Tensor:
        """Within each sensor, shape (..., sensors, latents, latents)."""
        return self.own + self.with_factors() @ self.loadings[..., 1:].mT


def condition_weights(loadings: Tensor, own: Tensor, gram: Tensor, shift: Tensor) -> UnitWeights:
    """Update the prior B = `loadings`, Ψ = `own` by the likelihood exp(Σ_j shift_jᵀη_j - η_jᵀ gram_j η_j / 2)."""
    own_precision, prior_log_det = invert(own)
    covariance, log_det = invert(gram + own_precision)
    kept = covariance @ (own_precision @ loadings)
    alone = (covariance * shift[..., None, :]).sum(-1)

    # With ε integrated out, the log likelihood is a quadratic form in [1, z].
    stacked = kept.flatten(-3, -2).mT
    quadratic = stacked @ (gram @ loadings).flatten(-3, -2)
    linear = (stacked @ shift.flatten(-2)[..., None])[..., 0]
    identity = torch.eye(loadings.shape[-1] - 1, dtype=gram.dtype, device=gram.device)
    factor_covariance, factor_log_det = invert(quadratic[..., 1:, 1:] + identity)
    pull = linear[..., 1:] - quadratic[..., 1:, 0]
    factor_mean = (factor_covariance * pull[..., None, :]).sum(-1)

    fit = (alone * shift).sum((-2, -1)) + 2 * linear[..., 0] - quadratic[..., 0, 0] + (pull * factor_mean).sum(-1)
    log_evidence = (fit - (log_det + prior_log_det).sum(-1) - factor_log_det) / 2
    mean = alone + (kept * pad(factor_mean, (1, 0), value=1)[..., None, None, :]).sum(-1)
    posterior = torch.cat([mean[..., None], kept[..., 1:]], -1)
    return UnitWeights(posterior, covariance, factor_mean, factor_covariance, log_evidence)


def fit_weights(factors: Tensor, cross: Tensor, second: Tensor, shrinkage: float) -> tuple[Tensor, Tensor]:
    """B and Ψ from sums over units of expected products.

    Args:
        factors: Of [1, z] with itself, shape (..., 1 + factors, 1 + factors).
        cross: Of η with [1, z], shape (..., sensors, latents, 1 + factors).
        second: Of η with itself, shape (..., sensors, latents, latents).
        shrinkage: A number of imagined units with independent sensors, which matters in a small fleet.
    """
    units = factors[..., :1, :1] + 1e-6
    factor_mean, mean = factors[..., 1:, :1] / units, cross[..., :1] / units[..., None]
    spread = factors[..., 1:, 1:] - units * factor_mean * factor_mean.mT
    cross = cross[..., 1:] - cross[..., :1] * factor_mean.mT[..., None, :, :]
    total = second - units[..., None] * mean * mean.mT

    # Whitening z by its own spread, not by its prior, speeds EM many times (Liu, Rubin and Wu, 1998).
    identity = torch.eye(spread.shape[-1], dtype=spread.dtype, device=spread.device)
    root = torch.linalg.cholesky_ex(spread + 1e-6 * identity).L[..., None, :, :]
    shared = (
        torch.linalg.solve_triangular(root, cross.mT, upper=False).mT * (units / (units + shrinkage)).sqrt()[..., None]
    )
    # A new unit also varies by the error of the estimated mean.
    divisor = (units * (units - 1).clamp_min(0.5) / (units + 1))[..., None].clamp_min(0.1)
    own = (total - shared @ shared.mT) / divisor
    floor = 1e-8 + (1e-4 * total / divisor + 0.05 * mean**2 / (1 + units[..., None]) ** 3).diagonal(dim1=-2, dim2=-1)
    return torch.cat([mean, shared / divisor.sqrt()], -1), (own + own.mT) / 2 + floor.diag_embed()
