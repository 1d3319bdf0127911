"""Readings reduced to sums on a grid of ages, after which no cost depends on how many there were.

A curve is linear between grid points, so a reading involves two of them. With W the matrix of those interpolation
weights, a Gaussian likelihood needs only the tridiagonal WᵀW, Wᵀy and yᵀy (Wilson and Nickisch, 2015).
"""

from typing import NamedTuple

import torch
from torch import Tensor


class GridSums(NamedTuple):
    """Sufficient statistics of each unit's sensors.

    Attributes:
        pairs: The diagonal of WᵀW, then its first off-diagonal, shape (units, sensors, 2 grid - 1).
        projection: Wᵀy, shape (units, sensors, grid).
        squares: yᵀy, shape (units, sensors).
        readings: The number of readings, shape (units, sensors).
    """

    pairs: Tensor
    projection: Tensor
    squares: Tensor
    readings: Tensor


def locate(grid: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Each time's step of the grid, and its position in that step: outside [0, 1] beyond the ends."""
    left = (torch.searchsorted(grid, times.contiguous(), right=True) - 1).clamp(0, len(grid) - 2)
    return left, (times - grid[left]) / grid.diff()[left]


def grid_sums(grid: Tensor, units: int, owner: Tensor, times: Tensor, values: Tensor) -> GridSums:
    """Reduce readings, given as their unit's index, their time, and values of shape (readings, sensors) with NaNs."""
    left, b = locate(grid, times)
    b, size, sensors = b[:, None], len(grid), values.shape[1]
    a, seen, y = 1 - b, (~values.isnan()).to(values), values.nan_to_num()

    def total(length: int, *terms: tuple[int, Tensor]) -> Tensor:
        result = values.new_zeros(units * length, sensors)
        for shift, term in terms:
            result.index_add_(0, owner * length + left + shift, term)
        return result.view(units, length, sensors).mT

    return GridSums(
        total(2 * size - 1, (0, a * a * seen), (1, b * b * seen), (size, a * b * seen)),
        total(size, (0, a * y), (1, b * y)),
        *(values.new_zeros(units, sensors).index_add_(0, owner, term) for term in (y * y, seen)),
    )


def tridiagonal_product(pairs: Tensor, columns: Tensor) -> Tensor:
    """Multiply WᵀW, given as `pairs` of shape (..., 2 grid - 1), by `columns` of shape (..., grid, any)."""
    diagonal, off = pairs[..., None].split(columns.shape[-2], -2)
    product = diagonal * columns
    product[..., 1:, :] += off * columns[..., :-1, :]
    product[..., :-1, :] += off * columns[..., 1:, :]
    return product


def pair_products(left: Tensor, right: Tensor) -> Tensor:
    """The terms that `pairs` weights to give tr(leftᵀ WᵀW right), from (..., grid, any) to (..., 2 grid - 1)."""
    dot = torch.linalg.vecdot
    off = dot(left[..., 1:, :], right[..., :-1, :]) + dot(left[..., :-1, :], right[..., 1:, :])
    return torch.cat([dot(left, right), off], -1)
