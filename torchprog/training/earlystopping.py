"""Training a network on minibatches of units, until its loss on held-out units stops falling."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from torchprog.arrays import Integers
from torchprog.training.batches import own_share
from torchprog.training.datamodule import Batch, UnitBatches
from torchprog.training.isolation import isolated
from torchprog.training.loop import TrainingModule
from torchprog.training.threads import one_thread

_LEAST_GAIN = 1e-3  # In the held-out loss of one example.
_SMALL_NETWORK = 100_000  # Parameters.
Examples = Callable[[Integers, float, int], tuple[Any, Any]]


class ExampleBatches(UnitBatches):
    """Cuts fresh examples from each step's units. They depend on the seed, the step and the rank alone.

    Args:
        examples: Makes inputs and targets from units' positions, the number wanted of a unit, and a seed.
        training: Positions of the units to learn from.
        held_out: Positions of the units that judge each epoch.
        batch_size: About this many examples make a step, over all processes.
        units: The most units in a step.
        steps: In an epoch.
        seed: Of the units' order and of the examples.
        ahead: As in `UnitBatches`.
    """

    def __init__(
        self,
        examples: Examples,
        training: Integers,
        held_out: Integers,
        *,
        batch_size: int,
        units: int,
        steps: int,
        seed: int,
        ahead: Callable[[Iterator[Integers]], None] | None = None,
    ) -> None:
        super().__init__(len(training), training.take, size=units, steps=steps, seed=seed, ahead=ahead)
        self.examples, self.training, self.held_out, self.batch_size = examples, training, held_out, batch_size

    def batch(self, step: int) -> Batch:
        if self.ahead:
            coming = (self.training[self.positions(later)] for later in itertools.count(step))
            self.ahead(own_share(positions, *self._place()) for positions in coming)
        return self._share(self.training[self.positions(step)], self.batch_size, step + 1)

    def validation(self) -> Batch:
        return self._share(self.held_out, min(100 * len(self.held_out), 8 * self.batch_size), 0)

    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _share(self, positions: Integers, examples: int, stream: int) -> Batch:
        """This process's examples with their seed, and the weight that makes the sum over processes a mean."""
        rank, processes = self._place()
        seed = int(np.random.SeedSequence([self.seed, stream, rank]).generate_state(1)[0])
        own = own_share(positions, rank, processes)
        # A process with no unit must still take part in the step, so it works on another's at no weight.
        data = self.examples(own if len(own) else positions[:1], examples / len(positions), seed)
        return Batch((*data, seed), bool(len(own)) / examples)


class NetworkTraining(TrainingModule):
    """Adam, with a moving average of the weights that is judged on the held-out units after every epoch.

    The average, the best one so far and the count of epochs since then are all in the module's checkpoint.

    Attributes:
        best: The network to keep.
    """

    resumable = True
    takes_precision = True
    lowest: Tensor
    waited: Tensor

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Any, Any], Tensor],
        batches: ExampleBatches,
        *,
        title: str,
        learning_rate: float,
        patience: int,
        max_epochs: int,
    ) -> None:
        super().__init__()
        self.network, self.loss, self.batches = network, loss, batches
        self.title, self.learning_rate, self.patience, self.max_epochs = title, learning_rate, patience, max_epochs
        self.average, self.best = (copy.deepcopy(network).requires_grad_(False) for _ in range(2))
        self.register_buffer("lowest", torch.tensor(math.inf, dtype=torch.float32))
        self.register_buffer("waited", torch.tensor(0))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        fused = "mixed" not in self.trainer.precision  # The fused step unscales gradients too late for clipping.
        return torch.optim.AdamW(self.network.parameters(), self.learning_rate, weight_decay=0.05, fused=fused)

    def on_train_start(self) -> None:
        held_out = self.trainer.precision_plugin.convert_input(self.batches.validation())
        self.held_out = self.transfer_batch_to_device(held_out, self.device, 0)
        self.total = self.lowest.new_zeros(())

    def training_step(self, batch: Batch, *_: Any) -> Tensor:
        loss = self._loss(self.network, batch) * self.trainer.world_size  # Lightning averages the gradients.
        self.total += loss.detach()
        return loss

    def configure_gradient_clipping(self, optimizer: Any, *given: Any, **named: Any) -> None:
        if self.trainer.gradient_clip_val is None:
            nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
        else:
            super().configure_gradient_clipping(optimizer, *given, **named)

    @torch.no_grad()
    def on_train_batch_end(self, *arguments: Any) -> None:
        share = max(1 / (2 * self.batches.steps), 4 / (self.global_step + 4))
        for averaged, current in zip(self.average.parameters(), self.network.parameters(), strict=True):
            averaged.lerp_(current, share)
        for copied, buffer in zip(self.average.buffers(), self.network.buffers(), strict=True):
            copied.copy_(buffer)
        super().on_train_batch_end(*arguments)

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        own = torch.stack([self.total / self.trainer.world_size, self._loss(self.average.eval(), self.held_out)])
        total, held_out = losses = self.trainer.strategy.reduce(own, reduce_op="sum")
        self.total.zero_()
        self.check_finite(losses)
        self.log_dict({"loss": total / self.batches.steps, "val_loss": held_out})
        if self.waited < self.patience:  # Otherwise a finished run has been resumed.
            self.waited += 1
            if held_out < self.lowest - _LEAST_GAIN:
                self.best.load_state_dict(self.average.state_dict())
                self.lowest.copy_(held_out)
                self.waited.zero_()
        if self.waited >= self.patience:
            self.stop()

    def _loss(self, network: nn.Module, batch: Batch) -> Tensor:
        inputs, targets, seed = batch.data
        with isolated(seed):  # So that dropout, too, repeats in a resumed run.
            with _any_cpu(self.device):
                output = network(inputs)
            with torch.autocast(self.device.type, enabled=False):  # A likelihood's tails need single precision.
                return self.loss(apply_to_collection(output, Tensor, _at_least_single), targets).sum() * batch.scale


@contextmanager
def _any_cpu(device: torch.device) -> Iterator[None]:
    """Under autocast, keep from oneDNN, whose recurrent layers fail on a processor with no bfloat16 of its own."""
    backend: Any = torch.backends.mkldnn
    before = backend.enabled
    backend.enabled = before and not (device.type == "cpu" and torch.is_autocast_enabled("cpu"))
    try:
        yield
    finally:
        backend.enabled = before


def _at_least_single(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def threads_for(network: nn.Module) -> AbstractContextManager[None]:
    """Train a small network on one thread: more gain it little."""
    return one_thread() if sum(each.numel() for each in network.parameters()) < _SMALL_NETWORK else nullcontext()


def steps_in_an_epoch(readings: int, batch_size: int) -> int:
    """About one example for each reading, within bounds that hold for a fleet of any size."""
    return min(max(readings // batch_size, 4), 40)
