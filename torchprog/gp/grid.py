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
        pairs: The diagonal of WᵀW, then its first off-diagonal, shape (units, sensors, 2 grid - 1), or with one row
            for all sensors where no cell is empty.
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


def grid_sums(grid: Tensor, units: int, owner: Tensor, times: Tensor, values: Tensor, complete: bool) -> GridSums:
    """Reduce readings, given as their unit's index, their time, and values (readings, sensors).

    The values have NaNs in their empty cells, unless they are `complete`.
    """
    left, b = locate(grid, times)
    a, b, size = 1 - b[:, None], b[:, None], len(grid)
    seen, y = (torch.ones_like(b), values) if complete else ((~values.isnan()).to(values), values.nan_to_num())

    def total(length: int, of: Tensor, *terms: tuple[int, Tensor]) -> Tensor:
        result = of.new_zeros(units * length, of.shape[1])
        for shift, factor in terms:
            result.index_add_(0, owner * length + left + shift, factor * of)
        return result.view(units, length, of.shape[1]).mT

    projection = total(size, y, (0, a), (1, b))
    return GridSums(
        total(2 * size - 1, seen, (0, a * a), (1, b * b), (size, a * b)),
        projection.transpose(0, 1).contiguous().transpose(0, 1),  # Each sensor's rows together, for its products.
        *torch.broadcast_tensors(*(y.new_zeros(units, of.shape[1]).index_add_(0, owner, of) for of in (y * y, seen))),
    )


def tridiagonal_product(pairs: Tensor, columns: Tensor) -> Tensor:
    """Multiply WᵀW, given as `pairs` of shape (..., 2 grid - 1), by `columns` of shape (..., grid, any)."""
    diagonal, off = pairs[..., None].split(columns.shape[-2], -2)
    product = diagonal * columns
    product[..., 1:, :].addcmul_(off, columns[..., :-1, :])
    product[..., :-1, :].addcmul_(off, columns[..., 1:, :])
    return product


def pair_products(left: Tensor, right: Tensor) -> Tensor:
    """The terms that `pairs` weights to give tr(leftᵀ WᵀW right), from (..., grid, any) to (..., 2 grid - 1)."""
    dot = torch.linalg.vecdot
    off = dot(left[..., 1:, :], right[..., :-1, :]) + dot(left[..., :-1, :], right[..., 1:, :])
    return torch.cat([dot(left, right), off], -1)
