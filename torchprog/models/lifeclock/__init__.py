"""LifeClock: units follow the same curves at their own speeds, so the readings tell the fraction of life used."""

from torchprog.models.lifeclock.model import LifeClock

__all__ = ["LifeClock"]
