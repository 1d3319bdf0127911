"""The ways in which LifeClock's symmetric matrices are held, and moving between them."""

import torch
from torch import Tensor


def layouts(curves: int, functions: int, device: torch.device) -> dict[str, Tensor]:
    """Indices between the ways in which symmetric matrices are held. Large products take only a triangle of each.

    Returns:
        `triangle`, the pairs of functions, and `lower`, those of curves. `unpacked`, each pair of curves' place in
        `lower`. `square`, which makes a matrix over (curve, function) of a table over (pair, curve, curve). `crossed`,
        the two places in that matrix of each of `lower` with each of `triangle`.
    """
    (p, q), (a, b) = (
        torch.triu_indices(functions, functions, device=device),
        torch.tril_indices(curves, curves, device=device),
    )
    pair, unpacked = p.new_zeros(functions, functions), a.new_zeros(curves, curves)
    pair[p, q] = pair[q, p] = torch.arange(len(p), device=device)
    unpacked[a, b] = unpacked[b, a] = torch.arange(len(a), device=device)
    size = curves * functions
    curve, function = torch.arange(size, device=device) // functions, torch.arange(size, device=device) % functions
    square = (pair[function[:, None], function] * curves + curve[:, None]) * curves + curve
    crossed = [
        (one[:, None] * functions + p) * size + other[:, None] * functions + q for one, other in ((a, b), (b, a))
    ]
    triangles = {"triangle": torch.stack([p, q]), "lower": torch.stack([a, b])}
    return triangles | {"unpacked": unpacked, "square": square, "crossed": torch.stack(crossed)}


def take(rows: Tensor, index: Tensor) -> Tensor:
    """`rows[..., index]`, several times faster."""
    return rows.gather(-1, index.flatten().expand(*rows.shape[:-1], -1)).unflatten(-1, index.shape)


def blocks(matrix: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A view of the diagonal blocks of matrices over (curve, function), shape (..., curves, functions, functions)."""
    return matrix.unflatten(-1, shape).unflatten(-3, shape).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
