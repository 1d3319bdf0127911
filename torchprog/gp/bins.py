"""Each unit's readings averaged in a fixed number of bins, so that a long record costs no more than a short one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

BINS = 40
MEMORY = 0.25  # Of wandering noise, in mean lifetimes.


class Bins(NamedTuple):
    """Equal bins between each unit's first and last reading.

    Attributes:
        times: The mean age of each bin's readings, shape (units, bins).
        values: Their mean, zero where there is none, shape (units, bins, sensors).
        weight: How many readings each mean is worth, shape (units, bins, patterns).
        pattern: Each sensor's pattern of empty cells, numbered from zero. Sensors with the same one share much work.
    """

    times: Tensor
    values: Tensor
    weight: Tensor
    pattern: list[int]

    def packed(self) -> "Bins":
        """With the empty bins moved to the end, and those that are then empty in every unit cut off."""
        used = self.weight.amax(-1) > 0
        if not (used.is_cpu and len(used)) or (most := max(int(used.sum(1).max()), 1)) == BINS:
            return self
        kept = torch.arange(len(used))[:, None], (~used).argsort(dim=1, stable=True)[:, :most]
        return Bins(self.times[kept], self.values[kept], self.weight[kept], self.pattern)


def empty_patterns(values: np.ndarray) -> list[int]:
    """Number the columns of shape (readings, sensors) alike where the same cells are NaN."""
    empty = np.isnan(values)
    if not empty.any():
        return [0] * values.shape[1]
    numbers: dict[bytes, int] = {}
    return [numbers.setdefault(column.tobytes(), len(numbers)) for column in empty.T]


def bin_readings(units: int, owner: Tensor, times: Tensor, values: Tensor, pattern: list[int], density: Tensor) -> Bins:
    """Average readings, given as their unit's index, their time, and values of shape (readings, sensors) with NaNs.

    Args:
        units: How many there are.
        owner: Shape (readings,).
        times: Shape (readings,).
        values: Shape (readings, sensors).
        pattern: From `empty_patterns`.
        density: The most readings that count in a unit of time. Sampling faster than in training tells little more
            where noise is correlated, and must not pass for more evidence.
    """
    first, last = (
        times.new_zeros(units).scatter_reduce(0, owner, times, end, include_self=False) for end in ("amin", "amax")
    )
    width = ((last - first) / BINS).clamp_min(1e-12)
    # The nudge keeps regular readings that fall on a boundary from changing sides with rounding.
    cell = owner * BINS + ((times - first[owner]) / width[owner] + 1e-4).long().clamp_max(BINS - 1)

    def total(terms: Tensor) -> Tensor:
        return (
            terms.new_zeros(units * BINS, terms.shape[1]).index_add_(0, cell, terms).view(units, BINS, terms.shape[1])
        )

    seen = (~values[:, [pattern.index(each) for each in range(max(pattern) + 1)]].isnan()).to(values)
    count, any_seen = total(seen), seen.amax(1, keepdim=True)
    mean_time = total(times[:, None] * any_seen) / total(any_seen).clamp_min(1)
    weight = torch.minimum(count, (density * width).clamp_min(1)[:, None, None])
    return Bins(mean_time[..., 0], total(values.nan_to_num()) / count.clamp_min(1)[..., pattern], weight, pattern)


def whiten(times: Tensor, weight: Tensor, wander: float, *series: Tensor) -> list[Tensor]:
    """Transform series of shape (units, any, bins) so that their errors are independent, of one reading's variance.

    A bin's error is white noise, which its readings average away, plus an Ornstein-Uhlenbeck process, which they do
    not. Empty bins become zero.

    Args:
        times: Shape (units, bins).
        weight: The same shape.
        wander: The variance of that process, relative to the white noise of one reading.
        series: What to transform.
    """
    root = weight.sqrt()
    if not wander:
        return [each * root[:, None] for each in series]
    covariance = (times[:, :, None] - times[:, None]).abs_().div_(-MEMORY).exp_()
    covariance.mul_(wander * root[:, :, None]).mul_(root[:, None]).diagonal(dim1=1, dim2=2).add_(1)
    matrix = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, root.diag_embed(), upper=False)
    return [each @ matrix.mT for each in series]
