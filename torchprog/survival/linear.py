"""Solving a batch of linear systems of any size, on any number of threads."""

import torch
from torch import Tensor

# From 150 rows on, torch's batched LU hangs or gives false pivots once the number of threads has been set above one.
_MOST_ROWS = 128


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """For shapes (..., rows, rows) and (..., rows, columns) with the same leading axes."""
    if matrices.shape[-1] <= _MOST_ROWS or matrices.ndim == 2 or not matrices.is_cpu:
        return torch.linalg.solve(matrices, right)
    return torch.stack([solve(*each) for each in zip(matrices, right, strict=True)])
