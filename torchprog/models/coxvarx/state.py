"""Arrays and named tuples of arrays, to and from what a model file holds."""

from typing import Any

import numpy as np
import torch


def pack(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn arrays into tensors, and named tuples into dictionaries."""
    packed: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            packed[name] = torch.from_numpy(value.copy())
        else:
            packed[name] = pack(value._asdict()) if hasattr(value, "_asdict") else value
    return packed


def unpack(state: dict[str, Any], **tuples: Any) -> dict[str, Any]:
    """Invert `pack`, given the class of each named tuple."""
    fields = {name: value.numpy() if isinstance(value, torch.Tensor) else value for name, value in state.items()}
    return fields | {name: kind(**unpack(state[name])) for name, kind in tuples.items()}
