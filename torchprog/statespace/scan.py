"""Running an associative recursion in logarithmic depth."""

from collections.abc import Callable

import torch
from torch import Tensor

Elements = tuple[Tensor, ...]


def scan(combine: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """Every prefix of a sequence under an associative operation, with about two operations an element.

    Args:
        combine: Takes a batch of earlier elements and a batch of later ones.
        elements: The parts of the elements, with the sequence on the first axis. `combine` keeps their shapes.
    """
    length = len(elements[0])
    if length < 2:
        return elements
    odd = scan(combine, combine(tuple(x[:-1:2] for x in elements), tuple(x[1::2] for x in elements)))
    even = tuple(x[:1] for x in elements)
    if length > 2:
        rest = combine(tuple(x[: (length - 1) // 2] for x in odd), tuple(x[2::2] for x in elements))
        even = tuple(torch.cat(pair) for pair in zip(even, rest, strict=True))
    return tuple(_interleave(*pair) for pair in zip(even, odd, strict=True))


def affine_scan(matrix: Tensor, shift: Tensor, *, reverse: bool = False) -> Tensor:
    """Solve x[t] = matrix[t] @ x[t - 1] + shift[t] from x = 0, or with x[t + 1] if `reverse`.

    Args:
        matrix: Shape (..., steps, states, states).
        shift: Shape (..., steps, states, columns), with the same leading axes.
        reverse: Whether to run from the last step to the first.
    """
    elements = tuple(x.movedim(-3, 0).flip(0) if reverse else x.movedim(-3, 0) for x in (matrix, shift))
    _, solution = scan(lambda a, b: (b[0] @ a[0], b[0] @ a[1] + b[1]), elements)
    return (solution.flip(0) if reverse else solution).movedim(0, -3)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    pairs = torch.stack([even[: len(odd)], odd], 1).flatten(0, 1)
    return pairs if len(even) == len(odd) else torch.cat([pairs, even[-1:]])
