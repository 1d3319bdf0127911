"""Shifting a model's curves and draws in time, so that they average to a pooled or recalibrated curve."""

import torch
from torch import Tensor

from torchprog.arrays import Mask
from torchprog.calibration.heldout import Curve
from torchprog.curves import Curves, horizon_at, interpolate, survival_at

_TAIL_POINTS = 16  # At each end of the grid, for the curves of improbable modes.


def overall(curves: Curves) -> Curve:
    """The survival function whatever the mode."""
    horizons, survival, probs = curves
    assert survival is not None
    mixed = survival[:, 0] if probs is None or survival.shape[1] == 1 else (probs[..., None] * survival).sum(1)
    return horizons, (mixed / mixed[:, :1]).clamp(0, 1).cummin(1).values


def retimed(guide: Curves, target: Curve) -> Curves:
    """The guide's curves for each mode, shifted so that they average to `target`."""
    assert guide.survival is not None
    if guide.survival.shape[1] == 1:
        return Curves(target[0], target[1][:, None], guide.mode_probs)
    grid, source = _time_map(guide, target)
    return Curves(grid, survival_at(guide.horizons[:, None], guide.survival, source[:, None]), guide.mode_probs)


def chosen_curves(mask: Mask, these: Curves, others: Curves) -> Curves:
    """The first curves for the units of `mask`, and the second for the rest. They share their modes' probabilities."""
    assert these.survival is not None and others.survival is not None
    keep = torch.as_tensor(mask, device=these.horizons.device)[:, None]
    points = max(these.horizons.shape[-1], others.horizons.shape[-1])
    horizons = padded(these.horizons, points).where(keep, padded(others.horizons, points))
    survival = padded(these.survival, points).where(keep[..., None], padded(others.survival, points))
    return Curves(horizons, survival, these.mode_probs)


def padded(values: Tensor, points: int) -> Tensor:
    """A grid or its curves with so many points. Repeating the first point changes no curve."""
    return torch.cat([values[..., :1].expand(*values.shape[:-1], points - values.shape[-1]), values], -1)


def guide_horizons(guide: Curves, target: Curve, horizons: Tensor) -> Tensor:
    """Where to read the guide's draws, for `horizons` of the target. Shape (units, horizons)."""
    grid, source = _time_map(guide, target)
    return interpolate(grid, source, horizons) + (horizons - grid[:, -1:]).clamp_min(0)


def _time_map(guide: Curves, target: Curve) -> tuple[Tensor, Tensor]:
    """Horizons of the target, and those at which the guide's survival has fallen as far. Both (units, grid)."""
    grid, source = target[0][:, 1:], horizon_at(*overall(guide), target[1][:, 1:])
    steps = torch.linspace(0, 1, _TAIL_POINTS + 1, dtype=grid.dtype, device=grid.device)
    rest = torch.maximum(guide.horizons[:, -1:] - source[:, -1:], 0.1 * source[:, -1:]) * steps[1:] ** 2
    grid, source = (torch.cat([each[:, :1] * steps[:-1], each, each[:, -1:] + rest], 1) for each in (grid, source))
    return grid, source
