"""The base of the neural models, with all that a model of your own needs."""

from torchprog.curves import Curves
from torchprog.models.neural.model import NeuralModel, Outcome, mode_loss
from torchprog.preparation.history import History

__all__ = ["Curves", "History", "NeuralModel", "Outcome", "mode_loss"]
