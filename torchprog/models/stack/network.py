"""An ensemble of small networks that predict the distribution of remaining life from the history's features."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchprog.arrays import Floats
from torchprog.models.stack.examples import Examples
from torchprog.models.stack.history import View
from torchprog.models.stack.learner import HistoryLearner
from torchprog.models.stack.perceptrons import outputs, position
from torchprog.training.threads import one_thread

if TYPE_CHECKING:
    import lightning as L


@dataclass(kw_only=True, eq=False)
class Network(HistoryLearner):
    """Networks with two hidden layers, trained on the censored likelihood of a log-logistic remaining life.

    Trees average over neighbours, and so blur a fleet whose sensors tell its life sharply. These interpolate instead.

    Args:
        seed: Makes the fit repeatable.
        thorough: Train longer, which pays where the networks are among the best members.
    """

    thorough: bool = False

    def _fit_folds(self, examples: Examples, trainer: "L.Trainer | None") -> dict[str, Tensor]:
        from torchprog.models.stack.ensemble import BRIEF, THOROUGH, EnsembleTraining
        from torchprog.training.loop import train

        with one_thread():  # Sums in single precision would depend on the number of threads.
            features = torch.from_numpy(examples.view.features)
            scale = features.std(1, keepdim=True, correction=0) + 1e-3
            scaling = {"mean": features.mean(1, keepdim=True), "scale": scale}
            schedule = THOROUGH if self.thorough else BRIEF
            module = EnsembleTraining(_inputs(features, scaling), examples, self.seed, schedule)
            train(module, trainer)
        return scaling | {name: weight.detach().cpu() for name, weight in module.weights.items()}

    def _survival(self, view: View, prior: Tensor, share: Floats) -> Tensor:
        learned = {name: each.to(prior) for name, each in self._learned.items()}
        repeats = len(learned["bias0"]) // len(share)
        inputs = _inputs(prior.new_tensor(view.features), learned).repeat_interleave(repeats, 0)
        weight = prior.new_tensor(share).repeat_interleave(repeats, 0) / repeats
        location, scale = ((weight * each).sum(0)[:, None] for each in outputs(inputs, learned))
        log_survival = logsigmoid(-position(self._history.grid, location, scale))
        return (log_survival - log_survival[:, :1]).exp()


def _inputs(features: Tensor, scaling: dict[str, Tensor]) -> Tensor:
    return (features - scaling["mean"]).div_(scaling["scale"]).clamp_(-5, 5)
