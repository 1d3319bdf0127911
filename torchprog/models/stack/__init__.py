"""Stack: a mixture of unlike models, weighted on held-out training units."""

from torchprog.models.stack.model import Stack

__all__ = ["Stack"]
