"""The likelihood of a failure that is known only to lie in an interval, over which the hazard sums to H."""

import torch
from torch import Tensor


def log_failing(cumulative: Tensor) -> Tensor:
    """log(1 - exp(-H)), the log probability that a unit which entered the interval fails in it."""
    return torch.expm1(-cumulative.clamp(1e-100, 100)).neg().log()


def failing_slopes(cumulative: Tensor) -> tuple[Tensor, Tensor]:
    """The first derivative of `log_failing`, and minus its second."""
    first = torch.expm1(cumulative.clamp(1e-100, 100)).reciprocal()
    return first, first * (1 + first)


def positive_part(information: Tensor) -> Tensor:
    """Symmetric matrices without their negative curvature, which this likelihood can have in the log-hazard."""
    values, vectors = torch.linalg.eigh(information)
    return (vectors * values.clamp_min(0)[..., None, :]) @ vectors.mT
