"""The posterior of LifeClock's curves, given the moments of the E-step.

It is factorised over a sensor's curves. Their regressors are uncorrelated once w is standardised, so little is lost,
and the means are still those of the joint regression (Bishop, 2006, section 10.1.2).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.gp.clock_layout import blocks
from torchprog.gp.sparse import invert

_STEPS = 3  # Of conjugate gradients. Each M-step starts where the last one ended.


class CurvePosterior(NamedTuple):
    """Of every curve's coefficients. The first axes are members, modes and sensors.

    Attributes:
        mean: Shape (..., curves, functions).
        covariance: Within each curve, shape (..., curves, functions, functions).
        fit: The expected sum of squared residuals, less yᵀy.
        log_det: Of the precision.
    """

    mean: Tensor
    covariance: Tensor
    fit: Tensor
    log_det: Tensor


def solve_curves(gram: Tensor, projection: Tensor, noise: Tensor, prior: Tensor, start: Tensor) -> CurvePosterior:
    """Conjugate gradients, with the covariance as the preconditioner.

    Args:
        gram: Over (curve, function), shape (members, modes, sensors, size, size). One may stand for all sensors.
        projection: Shape (members, modes, sensors, curves, functions).
        noise: The variance of a reading, shape (members, sensors).
        prior: Each curve's prior precision, shape (sensors, curves, functions, functions).
        start: A guess at the mean.
    """
    own, precision = blocks(gram, start.shape[-2:]), 1 / noise[:, None, :, None, None]
    covariance, log_det = invert(torch.addcmul(prior, own, precision[..., None]))

    def by_gram(x: Tensor) -> Tensor:
        return (x.reshape(*gram.shape[:3], -1, gram.shape[-1]) @ gram).view(x.shape)

    def by_precision(x: Tensor) -> Tensor:
        return torch.einsum("scpq,mkscq->mkscp", prior, x).addcmul(by_gram(x), precision)

    mean, residual = start, projection * precision - by_precision(start)
    direction, before = torch.zeros_like(start), torch.ones_like(start[..., :1, :1])
    for _ in range(_STEPS):
        guess = torch.linalg.vecdot(covariance, residual[..., None, :])
        size = _dot(residual, guess)
        direction, before = guess.addcmul(direction, size / before), size.clamp_min(1e-20)
        change = by_precision(direction)
        length = size / _dot(direction, change).clamp_min(1e-20)
        mean, residual = mean.addcmul(direction, length), residual.addcmul(change, length, value=-1)
    fit = _dot(mean, by_gram(mean) - 2 * projection)[..., 0, 0] + (own * covariance).sum((-3, -2, -1))
    return CurvePosterior(mean, covariance, fit, log_det.sum(-1))


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum((-2, -1), keepdim=True)
