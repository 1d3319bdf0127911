"""The Lightning modules of MFGPCox and LifeClock: variational EM for the signals, and SVI for the heads."""

import math
from typing import Any, Protocol, cast

import torch
from torch import Tensor, nn

from torchprog.survival.elbo import PathwiseELBO
from torchprog.survival.heads import Heads
from torchprog.training.datamodule import Batch
from torchprog.training.isolation import isolated
from torchprog.training.loop import TrainingModule


class Stage(TrainingModule):
    """Steps until an epoch gains less than `tolerance` plus the noise, then cools down to settle.

    Every process computes the same update from sums over all of them, so gradients are reduced here and not by DDP.

    Args:
        parts: The whole model, which moves to the device together. It has `signals` and `heads`.
        trained: The one of them that this stage trains.
        noisy: Whether the steps are stochastic.
    """

    tolerance: float
    learning_rate: float
    betas = (0.7, 0.95)
    max_epochs = 60
    resumable = True

    def __init__(self, parts: nn.Module, trained: nn.Module, *, noisy: bool) -> None:
        super().__init__()
        self.parts, self.trained = parts, list(trained.parameters())
        self.automatic_optimization = False
        self.least_epochs, self.cooldown = (5, 3) if noisy else (2, 0)
        self.cooled, self.previous = 0, math.inf
        self._losses: list[Tensor] = []

    @property
    def pace(self) -> float:
        return 0.4**self.cooled

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.trained, self.learning_rate, betas=self.betas)

    def total(self, *parts: Tensor) -> list[Tensor]:
        """Sum tensors over the processes, in one message."""
        if self.trainer.world_size == 1:
            return list(parts)
        flat = self.trainer.strategy.reduce(torch.cat([part.flatten() for part in parts]), reduce_op="sum")
        return [piece.view_as(part) for piece, part in zip(flat.split([p.numel() for p in parts]), parts, strict=True)]

    def descend(self, loss: Tensor) -> None:
        """Apply the gradients that are in place, and record the step's loss."""
        optimizer: Any = self.optimizers()
        optimizer.param_groups[0]["lr"] = self.learning_rate * self.pace
        if self.clipping[0]:
            self.clip_gradients(optimizer, *self.clipping)
        optimizer.step()
        optimizer.zero_grad()
        self._losses.append(loss.detach())

    def on_train_epoch_end(self) -> None:
        losses, self._losses = torch.stack(self._losses), []
        self.check_finite(losses)
        loss = losses.mean().item()
        self.log("loss", loss)
        # Second differences remove the trend, and leave six times the variance of a step.
        noise = math.sqrt(losses.diff(n=2).square().sum().item() / 3) / len(losses)
        level = self.current_epoch + 1 >= self.least_epochs and self.previous - loss < self.tolerance + noise
        self.previous = loss
        if level or self.cooled:
            self.cooled += 1
        if self.cooled > self.cooldown:
            self.stop()

    def get_extra_state(self) -> dict[str, Any]:
        return {"cooled": self.cooled, "previous": self.previous}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.cooled, self.previous = state["cooled"], state["previous"]


class SignalModel(Protocol):
    """A model of the signals that is fitted by EM. Its moments are a named tuple of sums over units."""

    def update(self, moments: Any) -> tuple[Any, Tensor, Tensor]:
        """The M-step. Returns the curves, a number with the marginal likelihood's gradient, and the divergence."""

    def expect(self, data: Any, curves: Any) -> tuple[Any, Tensor]:
        """The E-step. Returns the moments, and the units' summed bound."""


class SignalStage(Stage):
    """Closed-form updates of the curves and weights, and gradient steps on the kernel's parameters.

    With minibatches the moments are a running average of rightly scaled ones (Hoffman et al., 2013).

    Args:
        parts: Its `signals` are a `SignalModel`.
        moments: To start from.
        records: The number of sensor records in the fleet, by which the loss is divided.
        noisy: Whether the steps are minibatches.
    """

    title = "Signals"
    tolerance = 0.02
    learning_rate = 0.1

    def __init__(self, parts: Any, moments: Any, records: int, *, noisy: bool) -> None:
        super().__init__(parts, parts.signals, noisy=noisy)
        self.records, self.noisy = records, noisy
        self._make = moments._make
        self.moments = nn.Module()
        for name, value in moments._asdict().items():
            self.moments.register_buffer(name, value.contiguous())

    @property
    def signals(self) -> SignalModel:
        return cast(SignalModel, self.parts.signals)

    def update(self) -> tuple[Any, Tensor, Tensor]:
        return self.signals.update(self._make(self.moments.buffers()))

    def training_step(self, batch: Batch, _: int) -> None:
        curves, log_evidence, divergence = self.update()
        (-log_evidence).backward()
        with torch.no_grad():
            moments, bound = self.signals.expect(batch.data, curves)
            *moments, bound = self.total(*map(Tensor.expand_as, moments, self.moments.buffers()), bound)
            for running, new in zip(self.moments.buffers(), moments, strict=True):
                running.lerp_(batch.scale * new, 0.6 * self.pace if self.noisy else 1)
        self.descend((divergence - batch.scale * bound) / self.records)

    def on_train_end(self) -> None:
        with torch.no_grad():
            self.update()


class HeadStage(Stage):
    """Stochastic variational inference for the Pyro heads."""

    title = "Heads"
    tolerance = 0.05
    learning_rate = 0.05

    def __init__(self, parts: Any, seed: int) -> None:
        super().__init__(parts, parts.heads, noisy=True)
        self.seed, self.least_epochs = seed, 3
        self.elbo = PathwiseELBO(particles=16)

    def training_step(self, batch: Batch, _: int) -> None:
        # Each process sees the whole prior, so its units stand for all of the step's, and the results are averaged.
        processes, heads = self.trainer.world_size, cast(Heads, self.parts.heads)
        data = batch.data._replace(design=batch.data.design - heads.cox.centre[:, None])
        with isolated(self.seed + self.global_step):  # The same draws in every process, and in a resumed run.
            loss = self.elbo.differentiable_loss(heads.model, heads.guide, data, batch.scale * processes) / processes
        loss, *gradients = self.total(loss.detach(), *torch.autograd.grad(loss, self.trained))
        for parameter, gradient in zip(self.trained, gradients, strict=True):
            parameter.grad = gradient
        self.descend(loss)
