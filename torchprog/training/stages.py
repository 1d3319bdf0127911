"""The stages in which MFGPCox and LifeClock are fitted. Lightning is imported only once one runs."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchprog.arrays import Integers
from torchprog.survival.heads import Exposure
from torchprog.survival.laplace import start_heads
from torchprog.training.batches import batch_growth, grown_steps, sample_failures, sample_units
from torchprog.training.stream import StreamedFleet, TrainingFleet

if TYPE_CHECKING:
    import lightning as L

BATCH_UNITS = 512  # A larger fleet is trained in minibatches.
STEPS = 10  # In an epoch.
_SKETCH_STEPS = 15

Collate = Callable[[Integers], Any]


def fit_signals(
    parts: Any,
    start: Collate,
    collate: Collate,
    fleet: TrainingFleet,
    trainer: "L.Trainer | None",
    seed: int,
    slack: float = 1,
) -> None:
    """Train `parts.signals` on the tensors that `collate` makes, from the moments that `start` gives of a sample.

    `slack` multiplies the least gain for which another epoch is run.
    """
    from torchprog.training.variational import SignalStage

    sample = sample_units(fleet.failed, seed, BATCH_UNITS)
    with torch.no_grad():
        moments = start(sample)
    moments = moments._make(part * (len(fleet) / len(sample)) for part in moments)
    stage = SignalStage(parts, moments, len(fleet) * len(fleet.sensors), noisy=len(fleet) > BATCH_UNITS)
    stage.tolerance *= slack
    _run(stage, collate, fleet, trainer, seed)


def sketch_signals(signals: Any, moments: Any, data: Any) -> None:
    """A few steps of `SignalStage` on a small sample, which are enough to compare settings. No `Trainer` is set up."""
    from torchprog.training.variational import SignalStage

    optimizer = torch.optim.Adam(signals.parameters(), 2 * SignalStage.learning_rate, betas=SignalStage.betas)
    for _ in range(_SKETCH_STEPS):
        curves, log_evidence, _divergence = signals.update(moments)
        optimizer.zero_grad()
        (-log_evidence).backward()
        optimizer.step()
        moments = signals.expect(data, curves)[0]


def fit_heads(parts: Any, collate: Collate, fleet: TrainingFleet, trainer: "L.Trainer | None", seed: int) -> None:
    """Start `parts.heads` by Newton's method on a sample, and train them by SVI on the `Exposure` of all units."""
    from torchprog.training.variational import HeadStage

    sample = sample_failures(fleet.failed, seed)
    pieces = [collate(piece) for piece in np.array_split(sample, math.ceil(len(sample) / BATCH_UNITS))]
    start_heads(parts.heads, Exposure.joined(pieces), len(fleet) / len(sample))
    _run(HeadStage(parts, seed), collate, fleet, trainer, seed)


def _run(stage: Any, collate: Collate, fleet: TrainingFleet, trainer: "L.Trainer | None", seed: int) -> None:
    from torchprog.training.datamodule import UnitBatches
    from torchprog.training.loop import train

    ahead = fleet.read_ahead if isinstance(fleet, StreamedFleet) else None
    growth = batch_growth(len(fleet), trainer)
    steps = grown_steps(STEPS, growth)
    stage.tolerance *= steps / STEPS
    size = BATCH_UNITS * growth * (trainer.accumulate_grad_batches if trainer else 1)
    batches = UnitBatches(len(fleet), collate, size=size, steps=steps, seed=seed, ahead=ahead)
    train(stage, trainer, datamodule=batches)
