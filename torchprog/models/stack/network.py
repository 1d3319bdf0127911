"""An ensemble of small networks that predict the distribution of remaining life from the history's features."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.models.stack.learner import Examples, HistoryLearner
from torchprog.models.stack.perceptrons import outputs, position
from torchprog.training.threads import one_thread

if TYPE_CHECKING:
    import lightning as L


class Network(HistoryLearner):
    """Networks with two hidden layers, trained on the censored likelihood of a log-logistic remaining life.

    Trees average over neighbours, and so blur a fleet whose sensors tell its life sharply. These interpolate instead.

    Args:
        seed: Makes the fit repeatable.
    """

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        self._trainer = trainer
        try:
            super()._fit(fleet, trainer)
        finally:
            del self._trainer

    def _fit_folds(self, examples: Examples) -> dict[str, Tensor]:
        from torchprog.models.stack.ensemble import EnsembleTraining
        from torchprog.training.loop import train

        with one_thread():  # Sums in single precision would depend on the number of threads.
            features = torch.from_numpy(examples.features)
            scale = features.std(1, keepdim=True, correction=0) + 1e-3
            scaling = {"mean": features.mean(1, keepdim=True), "scale": scale}
            module = EnsembleTraining(_inputs(features, scaling), examples, self.seed)
            train(module, self._trainer)
        return scaling | {name: weight.detach().cpu() for name, weight in module.weights.items()}

    def _survival(self, features: np.ndarray, prior: Tensor, share: Floats) -> Tensor:
        learned = {name: each.to(self._grid) for name, each in self._learned.items()}
        repeats = len(learned["bias0"]) // len(share)
        inputs = _inputs(self._grid.new_tensor(features), learned).repeat_interleave(repeats, 0)
        weight = self._grid.new_tensor(share).repeat_interleave(repeats, 0) / repeats
        location, scale = ((weight * each).sum(0)[:, None] for each in outputs(inputs, learned))
        log_survival = logsigmoid(-position(self._grid, location, scale))
        return (log_survival - log_survival[:, :1]).exp()


def _inputs(features: Tensor, scaling: dict[str, Tensor]) -> Tensor:
    return ((features - scaling["mean"]) / scaling["scale"]).clamp(-5, 5)
