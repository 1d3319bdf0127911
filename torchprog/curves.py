"""What a model hands to a `Prognosis`, and the arithmetic of survival curves that are linear between grid points."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Curves(NamedTuple):
    """Each unit's survival function on a grid of its own.

    Attributes:
        horizons: Never falling, starting at 0, shape (units, grid).
        survival: P(RUL > horizon) given each mode, shape (units, modes, grid), or whatever the mode, shape
            (units, 1, grid). A point predictor gives None, and its RUL as `horizons` of shape (units, 1).
        mode_probs: Shape (units, modes). None where the model tells no modes apart.
    """

    horizons: Tensor
    survival: Tensor | None
    mode_probs: Tensor | None = None


class Draws(NamedTuple):
    """Weighted posterior draws of each unit's survival function.

    Attributes:
        survival: Shape (units, modes or 1, draws, horizons).
        weight: Sums to one over the draws of a mode, shape (units, modes or 1, draws).
    """

    survival: Tensor
    weight: Tensor


class Signals(NamedTuple):
    """The sensors' noise-free paths, as a mixture of normal distributions.

    Attributes:
        mean: Shape (units, components, horizons, sensors).
        variance: The same shape.
        weight: Sums to one over the components, shape (units, components, horizons).
    """

    mean: Tensor
    variance: Tensor
    weight: Tensor


def interpolate(grid: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """Interpolate linearly along the last axis, holding the end values outside the grid. Other axes broadcast."""
    batch = np.broadcast_shapes(grid.shape[:-1], points.shape[:-1])  # Torch's own imports SymPy, which is slow.
    grid, points = grid.expand(*batch, -1).contiguous(), points.expand(*batch, -1).contiguous()
    right = torch.searchsorted(grid, points, right=True).clamp_(1, grid.shape[-1] - 1)
    left = right - 1
    low, high = grid.gather(-1, left), grid.gather(-1, right)
    share = torch.where(points >= high, 1.0, (points - low) / (high - low).clamp_min(1e-300)).clamp_min(0)
    batch = np.broadcast_shapes(batch, values.shape[:-1])
    values, left, right = (each.expand(*batch, -1) for each in (values, left, right))
    return torch.lerp(values.gather(-1, left), values.gather(-1, right), share)


def tail_rate(grid: Tensor, survival: Tensor) -> Tensor:
    """The constant hazard beyond the grid: that of its last step, and at least one over its length. Shape (..., 1)."""
    before, last = survival[..., -2:].clamp_min(1e-300).log().split(1, -1)
    end = grid[..., -1:].clamp_min(1e-150)
    return torch.maximum((before - last) / (end - grid[..., -2:-1]).clamp_min(1e-9 * end), 1 / end)


def survival_at(grid: Tensor, survival: Tensor, horizons: Tensor) -> Tensor:
    """Evaluate curves of shape (..., grid) at horizons of shape (..., horizons)."""
    beyond = (horizons - grid[..., -1:]).clamp_min(0)
    return interpolate(grid, survival, horizons) * torch.exp(-tail_rate(grid, survival) * beyond)


def horizon_at(grid: Tensor, survival: Tensor, levels: Tensor) -> Tensor:
    """Invert `survival_at`: the horizons at which the curves have fallen to `levels`."""
    beyond = (survival[..., -1:] / levels.clamp_min(1e-300)).clamp_min(1).log() / tail_rate(grid, survival)
    return interpolate(-survival, grid, -levels) + beyond


def restricted_mean(grid: Tensor, survival: Tensor, cap: float) -> Tensor:
    """E[min(RUL, cap)], the area under the curves up to `cap`, shape (...,)."""
    capped = grid.clamp_max(cap)
    rate, beyond = tail_rate(grid, survival), (cap - grid[..., -1:]).clamp_min(0)
    tail = survival[..., -1:] * -torch.expm1(-rate * beyond) / rate
    return torch.trapezoid(interpolate(grid, survival, capped), capped) + tail[..., 0]


def weighted_quantiles(values: Tensor, weight: Tensor, levels: Tensor) -> Tensor:
    """Quantiles over the last axis, whose weights sum to one. Shape (..., levels)."""
    values, order = values.sort(-1)
    cumulative = weight.expand_as(values).gather(-1, order).cumsum(-1)
    index = torch.searchsorted(cumulative.contiguous(), levels.expand(*values.shape[:-1], -1).contiguous())
    return values.gather(-1, index.clamp_max(values.shape[-1] - 1))


def place_horizons(rough: Tensor, survival: Tensor, mode_probs: Tensor, count: int) -> Tensor:
    """A grid that is dense where the curves fall, and reaches far into their tails.

    Args:
        rough: A wide, positive grid, shape (units, grid).
        survival: On it, shape (units, modes, grid).
        mode_probs: Shape (units, modes). Unlikely modes get a few points too.
        count: The size of the new grid, which starts at zero.
    """
    logit = survival.clamp(1e-4, 1 - 1e-3).logit()
    progress = (2 * (1 - survival) + (logit[..., :1] - logit) / 16) * (mode_probs[..., None] + 0.1)
    progress = torch.nn.functional.pad(progress.sum(1), (1, 0)).cummax(-1).values
    progress = progress + 1e-9 * torch.arange(progress.shape[-1], device=rough.device)
    levels = torch.linspace(0, 1 - 1e-4, count, dtype=rough.dtype, device=rough.device)
    return interpolate(progress, torch.nn.functional.pad(rough, (1, 0)), levels * progress[:, -1:])
