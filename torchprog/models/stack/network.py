"""An ensemble of small networks that predict the distribution of remaining life from the history's features."""

import math
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, silu, softplus

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.models.stack.learner import Examples, HistoryLearner
from torchprog.survival.intervals import log_failing
from torchprog.training.loop import TrainingModule, train
from torchprog.training.threads import one_thread

_WIDTH = 32
_BATCH = 96
_OFFSET = 0.15  # log(RUL + offset) is logistic: errors are about proportional to RUL, but do not vanish with it.
_LAYERS = 3
_STEPS = (200, 600)  # One for every eight examples, within these bounds.
_EPOCH = 50  # Steps.
_PEAK_RATE = 0.015
_DECAY = 0.1
_SPARSITIES = (0.5, 0.8, 1.3)  # Of the group lasso on the inputs. Each fold has one network for each.


class Network(HistoryLearner):
    """Networks with two hidden layers, trained on the censored likelihood of a log-logistic remaining life.

    Trees average over neighbours, and so blur a fleet whose sensors tell its life sharply. These interpolate instead.

    Args:
        seed: Makes the fit repeatable.
    """

    def _fit(self, fleet: Fleet, trainer: L.Trainer | None) -> None:
        self._trainer = trainer
        try:
            super()._fit(fleet, trainer)
        finally:
            del self._trainer

    def _fit_folds(self, examples: Examples) -> dict[str, Tensor]:
        with one_thread():  # Sums in single precision would depend on the number of threads.
            features = torch.from_numpy(examples.features)
            scale = features.std(1, keepdim=True, correction=0) + 1e-3
            scaling = {"mean": features.mean(1, keepdim=True), "scale": scale}
            module = EnsembleTraining(_inputs(features, scaling), examples, self.seed)
            train(module, self._trainer, range(_EPOCH))
        return scaling | {name: weight.detach().cpu() for name, weight in module.weights.items()}

    def _survival(self, features: np.ndarray, prior: Tensor, share: Floats) -> Tensor:
        learned = {name: each.to(self._grid) for name, each in self._learned.items()}
        repeats = len(learned["bias0"]) // len(share)
        inputs = _inputs(self._grid.new_tensor(features), learned).repeat_interleave(repeats, 0)
        weight = self._grid.new_tensor(share).repeat_interleave(repeats, 0) / repeats
        location, scale = ((weight * each).sum(0)[:, None] for each in _outputs(inputs, learned))
        log_survival = logsigmoid(-_position(self._grid, location, scale))
        return (log_survival - log_survival[:, :1]).exp()


class EnsembleTraining(TrainingModule):
    """Adam on all the networks at once, for one cycle of the learning rate.

    The examples go to the device once, and every step's rows are drawn beforehand. Processes share each step's rows.

    Args:
        inputs: Shape (folds, rows, features).
        examples: Their outcomes.
        seed: Of the weights and the batches.
    """

    title = "Network"
    resumable = True
    inputs: Tensor
    outcomes: Tensor
    rows: Tensor
    first: Tensor
    lasso: Tensor

    def __init__(self, inputs: Tensor, examples: Examples, seed: int) -> None:
        super().__init__()
        random = torch.Generator().manual_seed(seed)
        fold = torch.arange(len(inputs)).repeat_interleave(len(_SPARSITIES))
        sizes, self.weights = (inputs.shape[-1], _WIDTH, _WIDTH, 2), nn.ParameterDict()
        for k, gain in enumerate((0.3, 1, 0.3)):
            draw = torch.randn(len(fold), *sizes[k : k + 2], generator=random, dtype=inputs.dtype)
            self.weights[f"weight{k}"] = gain / math.sqrt(sizes[k]) * draw
            self.weights[f"bias{k}"] = inputs.new_zeros(len(fold), 1, sizes[k + 1])
        self.steps, self.units = int(np.clip(len(examples.rul) // 8, *_STEPS)), len(np.unique(examples.unit))
        rows = torch.multinomial(inputs.new_tensor(examples.usable)[fold], self.steps * _BATCH, True, generator=random)
        outcomes = inputs.new_tensor(np.column_stack([examples.bounds, examples.failed]))
        lasso = inputs.new_tensor(_SPARSITIES).repeat(len(inputs))[:, None, None].repeat(1, sizes[0], 1) / self.units
        lasso[:, 0] = 0  # Age, the first input, is free.
        data = {"inputs": inputs.flatten(0, 1), "outcomes": outcomes, "rows": rows.unflatten(1, (-1, _BATCH))}
        for name, value in (data | {"first": fold[:, None] * inputs.shape[1], "lasso": lasso}).items():
            self.register_buffer(name, value, persistent=False)
        self.any_late = bool((outcomes[:, 0] < outcomes[:, 1]).any())
        self.losses: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights, biases = ([self.weights[f"{kind}{k}"] for k in range(_LAYERS)] for kind in ("weight", "bias"))
        groups: Any = [{"params": weights, "weight_decay": 2 * _DECAY / self.units}, {"params": biases}]
        return torch.optim.Adam(groups, fused=True)

    def training_step(self, *_: Any) -> Tensor:
        processes = self.trainer.world_size
        rows = self.rows[:, self.global_step % self.steps, self.global_rank :: processes]
        inputs = self.inputs.index_select(0, (self.first + rows).flatten()).unflatten(0, rows.shape)
        rul, latest, failed = self.outcomes[rows].unbind(-1)
        location, scale = _outputs(inputs, self.weights)
        z, start = (_position(time, location, scale) for time in (rul, rul.new_zeros(1)))
        lasting, failing = logsigmoid(-z), logsigmoid(z) - scale.log()
        if self.any_late:
            cumulative = lasting - logsigmoid(-_position(latest, location, scale))
            failing = log_failing(cumulative.clamp_min(1e-12)).where(rul < latest, failing)
        loss = (logsigmoid(-start) - lasting - failed * failing).sum() * (processes / _BATCH)
        self.losses.append(loss.detach())
        return loss

    @torch.no_grad()
    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Add the lasso's gradient, which costs far less in closed form, and set the learning rate."""
        weight = self.weights["weight0"]
        weight.grad.addcmul_(weight, self.lasso / weight.norm(dim=-1, keepdim=True).clamp_min(1e-20))
        for group in optimizer.param_groups:
            group["lr"] = _learning_rate(self.global_step, self.steps)

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step >= self.steps:
            self.stop()

    def on_train_epoch_end(self) -> None:
        if self.losses:
            loss, self.losses = self.trainer.strategy.reduce(torch.stack(self.losses).mean()), []
            self.check_finite(loss)
            self.log("loss", loss / len(self.rows))


def _learning_rate(step: int, steps: int) -> float:
    """One cycle (Smith and Topin, 2019): half a cosine up to the peak, and another down to nothing."""
    peak = 0.3 * steps - 1
    least, far = (1 / 25, 1 - step / peak) if step < peak else (4e-6, min((step - peak) / (steps - 1 - peak), 1))
    return _PEAK_RATE * (least + (1 - least) * (1 + math.cos(math.pi * far)) / 2)


def _inputs(features: Tensor, scaling: dict[str, Tensor]) -> Tensor:
    return ((features - scaling["mean"]) / scaling["scale"]).clamp(-5, 5)


def _outputs(x: Tensor, weights: dict[str, Tensor] | nn.ParameterDict) -> tuple[Tensor, Tensor]:
    """Location and scale, each of shape (networks, rows), for inputs of shape (networks, rows, features)."""
    for k in range(_LAYERS):
        x = torch.baddbmm(weights[f"bias{k}"], silu(x) if k else x, weights[f"weight{k}"])
    return x[..., 0] - 0.5, 0.005 + 0.2 * softplus(x[..., 1])


def _position(rul: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    return ((rul + _OFFSET).log() - location) / scale
