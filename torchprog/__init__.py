"""Probabilistic prognostics: how long each unit will last, how it will fail, and how sure that is."""

from torchprog.exports import EXPORTS as _EXPORTS
from torchprog.exports import resolve as __getattr__  # noqa: F401

__all__ = list(_EXPORTS)
