"""Integrals of hazards."""

from functools import cache

import numpy as np
import torch
from scipy.special import roots_jacobi
from torch import Tensor
from torch.nn.functional import pad


def cumulative_hazard(log_hazard: Tensor, times: Tensor) -> Tensor:
    """Integrate a hazard whose logarithm is linear between grid points.

    Exact for a Gompertz hazard, so a coarse grid is enough where the trapezoid rule would overshoot.

    Args:
        log_hazard: Shape (..., times).
        times: Never falling, shape (..., times).

    Returns:
        Shape (..., times), starting at zero.
    """
    return pad(step_integrals(log_hazard, times).cumsum(-1), (1, 0))


def step_integrals(log_values: Tensor, times: Tensor) -> Tensor:
    """The integral over each step of a function whose logarithm is linear in it. Shape (..., times - 1)."""
    left, right = log_values[..., :-1], log_values[..., 1:]
    drop = -(right - left).abs().clamp_min(1e-12)
    return torch.maximum(left, right).exp() * (torch.expm1(drop) / drop) * times.diff()


def age_grid(span: Tensor, steps: int) -> Tensor:
    """Ages for a hazard: `steps` even ones up to `span`, and geometric ones towards zero and far beyond it."""
    young, old = np.logspace(-4, -2, 8), 1 + np.logspace(-2, 1.5, 24)
    return span * span.new_tensor(np.concatenate([[0], young, np.linspace(0.015, 1, steps), old]))


def never_falling(log_hazard: Tensor, where: Tensor, floor: Tensor | float = -torch.inf) -> Tensor:
    """Keep a hazard from falling, or lying below `floor`, over the last ages of a grid, which `where` marks."""
    return log_hazard.where(~where, log_hazard.where(where, floor).cummax(-1).values)


def exposure_nodes(entry: Tensor, end: Tensor, count: int = 40) -> tuple[Tensor, Tensor]:
    """Gauss-Radau nodes over each unit's time at risk.

    The nodes crowd towards the end, where a wearing unit has nearly all of its hazard. The last one is the end itself:
    if a failure's own hazard had no weight in the integral, the likelihood could grow without bound.

    Returns:
        The ages and their weights, each of shape (units, count).
    """
    nodes, weights = (entry.new_tensor(part) for part in _radau(count))
    length = (end - entry)[:, None]
    return end[:, None] - length * (1 - nodes), length * weights


def record_nodes(entry: Tensor, sound: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`exposure_nodes` up to `sound`, followed by nodes over the interval from there to `end`.

    Returns:
        The ages, their weights in the time survived, and their weights in the interval. Each of shape (units, nodes).
    """
    sound = sound.clamp(entry, end)
    (before, survived), (after, window) = exposure_nodes(entry, sound), exposure_nodes(sound, end, 20)
    return torch.cat([before, after], 1), pad(survived, (0, after.shape[1])), pad(window, (before.shape[1], 0))


@cache
def _radau(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = roots_jacobi(count - 1, 1, 0)
    return np.append((nodes + 1) / 2, 1), np.append(weights / (1 - nodes) / 2, 1 / count**2)
