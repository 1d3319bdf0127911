"""Many small networks, evaluated at once. Each gives a logistic law of the log of remaining life."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

LAYERS = 3
_OFFSET = 0.15  # log(RUL + offset) is logistic: errors are about proportional to RUL, but do not vanish with it.


def outputs(x: Tensor, weights: dict[str, Tensor] | nn.ParameterDict) -> tuple[Tensor, Tensor]:
    """Location and scale, each of shape (networks, rows), for inputs of shape (networks, rows, features)."""
    for k in range(LAYERS):
        x = torch.baddbmm(weights[f"bias{k}"], silu(x) if k else x, weights[f"weight{k}"])
    return x[..., 0] - 0.5, 0.005 + 0.2 * softplus(x[..., 1])


def position(rul: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    return ((rul + _OFFSET).log() - location) / scale
