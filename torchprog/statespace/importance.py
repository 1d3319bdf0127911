"""Laplace's approximation, corrected by importance weights."""

from collections.abc import Callable

import torch
from torch import Tensor

_DRAWS = (96, 128, 192, 256)
_ENOUGH = 24
_PROBE = 1.5


@torch.no_grad()
def importance_sample(log_density: Callable[[Tensor], Tensor], mode: Tensor, rounds: int = 4) -> tuple[Tensor, Tensor]:
    """Draws of shape (draws, dimensions) and their weights, for a density whose curvature at `mode` is about one.

    Data rule out a large variance sooner than a small one, so the first proposal is a split normal distribution, with
    its own width on either side of each axis (Geweke, 1989). While few draws carry the weight, the proposal moves to
    the weighted moments, for at most `rounds` in all.
    """
    size = len(mode)
    centre, root = mode, torch.eye(size, dtype=mode.dtype, device=mode.device)
    heights = log_density(mode + _PROBE * torch.cat([0 * root[:1], -root, root]))
    left, right = (_PROBE / (2 * (heights[0] - heights[1:])).clamp(min=0).sqrt()).clamp(0.4, 1.5).chunk(2)
    for count in _DRAWS[:rounds]:
        uniform = torch.quasirandom.SobolEngine(size, scramble=True).draw(count, dtype=mode.dtype).to(mode.device)
        level = uniform.clamp(1e-6, 1 - 1e-6) * (left + right) - left
        width = torch.where(level < 0, left, right)
        normal = torch.special.ndtri((1 + level / width) / 2)
        draws = centre + (normal * width) @ root.T
        weights = (log_density(draws) + normal.square().sum(-1) / 2).softmax(0)
        enough = 1 / weights.square().sum() >= _ENOUGH
        # Truncation (Ionides, 2008) keeps one lucky draw from standing for the whole density.
        weights = weights.clamp(max=count**-0.5)
        weights = weights / weights.sum()
        if enough:
            break
        trust = 1 / (1 + size * weights.square().sum())
        spread = trust * draws.T.cov(correction=0, aweights=weights) + (1 - trust) * draws.T.cov()
        centre, root = weights @ draws, torch.linalg.cholesky(spread.view(size, size))
        left = right = torch.full_like(mode, 1.1)
    return draws, weights
