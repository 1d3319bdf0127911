"""FirstPassage: a sensor wears towards its limit, and remaining life is the time that it takes to get there."""

from torchprog.models.firstpassage.model import FirstPassage

__all__ = ["FirstPassage"]
