"""The posterior and marginal likelihood of a Gaussian process in terms of its whitened inducing values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Posterior(NamedTuple):
    """Of v ~ N(0, I), given y = Φv + noise.

    Attributes:
        mean: Shape (..., inducing).
        covariance: Shape (..., inducing, inducing).
        log_evidence: The log marginal likelihood of y, differentiable, shape (...,).
        divergence: The Kullback-Leibler divergence from the prior, shape (...,).
        residual: The expected sum of squares of y - Φv, shape (...,).
    """

    mean: Tensor
    covariance: Tensor
    log_evidence: Tensor
    divergence: Tensor
    residual: Tensor


def sparse_posterior(gram: Tensor, projection: Tensor, squares: Tensor, count: Tensor, noise: Tensor) -> Posterior:
    """Solve from ΦᵀΦ, Φᵀy, yᵀy, the length of y and the noise variance, with one small Cholesky factor.

    Where Φ is itself uncertain, the expectations of ΦᵀΦ and Φᵀy give the variational posterior and its bound.
    """
    size = gram.shape[-1]
    precision = gram / noise[..., None, None] + torch.eye(size, dtype=gram.dtype, device=gram.device)
    shift = projection / noise[..., None]
    with torch.no_grad():
        covariance, log_det = invert(precision)
        mean = (covariance @ shift[..., None])[..., 0]
        # One step of refinement: with little noise, the fit is a small difference of large numbers.
        mean = mean + (covariance @ (shift[..., None] - precision @ mean[..., None]))[..., 0]
    # The mean is the optimum and d log|P| = tr(P⁻¹ dP), so this has the exact gradient without one through the solve.
    trace = (covariance * precision).sum((-2, -1))
    fit = squares / noise + (mean * ((precision @ mean[..., None])[..., 0] - 2 * shift)).sum(-1)
    log_evidence = -(fit + log_det + trace - trace.detach() + count * torch.log(2 * math.pi * noise)) / 2
    length = mean.square().sum(-1) + covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    residual = (noise * (fit + size - length)).detach()
    return Posterior(mean, covariance, log_evidence, (length - size + log_det) / 2, residual)


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of positive definite matrices, and the logarithm of their determinants."""
    root = torch.linalg.cholesky_ex(matrix).L
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return inverse.mT @ inverse, 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
