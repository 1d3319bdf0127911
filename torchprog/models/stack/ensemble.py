"""The Lightning module that trains all of `Network`'s networks."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchprog.models.stack.examples import Examples
from torchprog.models.stack.perceptrons import LAYERS, outputs, position
from torchprog.survival.intervals import log_failing
from torchprog.training.loop import TrainingModule

_WIDTH = 32
_EPOCH = 50  # Steps.
_DECAY = 0.1
_SPARSITIES = (0.5, 0.8, 1.3)  # Of the group lasso on the inputs. Each fold has one network for each.


class Schedule(NamedTuple):
    """The length and pace of a training.

    Attributes:
        per_step: There is a step for every so many examples.
        bounds: Of the number of steps.
        batch: The examples of one network in a step.
        peak: Of the learning rate.
        betas: Adam's. At a high rate a network may diverge unless its memory is short.
    """

    per_step: int
    bounds: tuple[int, int]
    batch: int
    peak: float
    betas: tuple[float, float]


BRIEF, THOROUGH = Schedule(16, (150, 250), 128, 0.025, (0.85, 0.95)), Schedule(8, (200, 600), 96, 0.015, (0.9, 0.999))


class EnsembleTraining(TrainingModule):
    """Adam on all the networks at once, for one cycle of the learning rate.

    The examples go to the device once, and every step's rows are drawn beforehand. Those are shared out among the
    processes and the accumulated batches, so neither changes the fit.

    Args:
        inputs: Shape (folds, rows, features).
        examples: Their outcomes.
        seed: Of the weights and the batches.
        schedule: Of the steps.
    """

    title = "Network"
    resumable = True

    def __init__(self, inputs: Tensor, examples: Examples, seed: int, schedule: Schedule) -> None:
        super().__init__()
        random = torch.Generator().manual_seed(seed)
        fold = torch.arange(len(inputs)).repeat_interleave(len(_SPARSITIES))
        sizes, self.weights = (inputs.shape[-1], _WIDTH, _WIDTH, 2), nn.ParameterDict()
        for k, gain in enumerate((0.3, 1, 0.3)):
            draw = torch.randn(len(fold), *sizes[k : k + 2], generator=random, dtype=inputs.dtype)
            self.weights[f"weight{k}"] = gain / math.sqrt(sizes[k]) * draw
            self.weights[f"bias{k}"] = inputs.new_zeros(len(fold), 1, sizes[k + 1])
        self.steps = int(np.clip(len(examples.rul) // schedule.per_step, *schedule.bounds))
        self.schedule, self.units, batch = schedule, len(np.unique(examples.unit)), schedule.batch
        usable = [torch.from_numpy(np.flatnonzero(examples.usable[k])) for k in fold]
        rows = torch.stack([own[torch.randint(len(own), (self.steps * batch,), generator=random)] for own in usable])
        outcomes = inputs.new_tensor(np.column_stack([examples.bounds, examples.failed]))
        lasso = inputs.new_tensor(_SPARSITIES).repeat(len(inputs))[:, None, None].repeat(1, sizes[0], 1) / self.units
        lasso[:, 0] = 0  # Age, the first input, is free.
        self.inputs, self.outcomes, self.rows = inputs.flatten(0, 1), outcomes, rows.unflatten(1, (-1, batch))
        self.first, self.lasso = fold[:, None] * inputs.shape[1], lasso
        self.any_late = bool((outcomes[:, 0] < outcomes[:, 1]).any())
        self.losses: list[Tensor] = []

    def train_dataloader(self) -> range:
        return range(_EPOCH * self.trainer.accumulate_grad_batches)

    def on_train_start(self) -> None:
        for name in ("inputs", "outcomes", "rows", "first", "lasso"):  # As buffers, DDP would send them every step.
            setattr(self, name, getattr(self, name).to(self.device))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights, biases = ([self.weights[f"{kind}{k}"] for k in range(LAYERS)] for kind in ("weight", "bias"))
        groups: Any = [{"params": weights, "weight_decay": 2 * _DECAY / self.units}, {"params": biases}]
        return torch.optim.Adam(groups, betas=self.schedule.betas, fused=True)

    def training_step(self, batch: int, _: int) -> Tensor:
        shares = self.trainer.world_size * self.trainer.accumulate_grad_batches
        own = (batch * self.trainer.world_size + self.global_rank) % shares
        rows = self.rows[:, self.global_step % self.steps, own::shares]
        inputs = self.inputs.index_select(0, (self.first + rows).flatten()).unflatten(0, rows.shape)
        rul, latest, failed = self.outcomes[rows].unbind(-1)
        location, scale = outputs(inputs, self.weights)
        z, start = (position(time, location, scale) for time in (rul, rul.new_zeros(1)))
        lasting, failing = logsigmoid(-z), logsigmoid(z) - scale.log()
        if self.any_late:
            cumulative = lasting - logsigmoid(-position(latest, location, scale))
            failing = log_failing(cumulative.clamp_min(1e-12)).where(rul < latest, failing)
        # Lightning averages over the shares.
        loss = (logsigmoid(-start) - lasting - failed * failing).sum() * (shares / self.schedule.batch)
        self.losses.append(loss.detach())
        return loss

    @torch.no_grad()
    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Add the lasso's gradient, which costs far less in closed form, and set the learning rate."""
        weight = self.weights["weight0"]
        weight.grad.addcmul_(weight, self.lasso / weight.norm(dim=-1, keepdim=True).clamp_min(1e-20))
        for group in optimizer.param_groups:
            group["lr"] = self.schedule.peak * _one_cycle(self.global_step, self.steps)

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step >= self.steps:
            self.stop()

    def on_train_epoch_end(self) -> None:
        if self.losses:
            loss, self.losses = self.trainer.strategy.reduce(torch.stack(self.losses).mean()), []
            self.check_finite(loss)
            self.log("loss", loss / len(self.rows))


def _one_cycle(step: int, steps: int) -> float:
    """Half a cosine up to one, and another down to nothing (Smith and Topin, 2019)."""
    peak = 0.3 * steps - 1
    least, far = (1 / 25, 1 - step / peak) if step < peak else (4e-6, min((step - peak) / (steps - 1 - peak), 1))
    return least + (1 - least) * (1 + math.cos(math.pi * far)) / 2
