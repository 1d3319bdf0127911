"""Small LifeClocks of a sample, fitted quickly and with no `Trainer`, whose held-out losses settle a choice."""

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.calibration.heldout import HeldOut
from torchprog.gp.clock import ClockSignals
from torchprog.models.lifeclock.intake import Intake
from torchprog.models.lifeclock.outofbag import bootstrap, fit_trust, out_of_bag
from torchprog.models.lifeclock.parts import LifeClockParts, surprise_in
from torchprog.survival.heads import Heads
from torchprog.training.batches import sample_failures
from torchprog.training.isolation import isolated
from torchprog.training.stages import sketch_signals
from torchprog.training.stream import TrainingFleet

_UNITS, _PREDICTIONS, _MEMBERS = 200, 600, 3


class Pilot:
    """A sample of a fleet, and the predictions by which models of it are judged.

    Attributes:
        positions: Of the `sample` in the fleet.
        can_judge: Whether there are failures enough.
    """

    def __init__(self, fleet: TrainingFleet, rank: int, functions: int, seed: int) -> None:
        self.fleet, self.rank, self.functions, self.seed = fleet, rank, functions, seed
        self.positions = sample_failures(fleet.failed, seed, _UNITS)
        self.sample = fleet.select(self.positions)
        self.held = HeldOut(self.sample, int(np.clip(_PREDICTIONS // len(self.sample), 2, 12)), seed)
        self.can_judge = self.held.failures >= _MEMBERS

    def parts(self, heads: Heads, intake: Intake) -> LifeClockParts:
        """With untrained signals."""
        sizes = _MEMBERS, len(heads.cox.origin), 1, len(intake.sensors), self.rank, self.functions
        with isolated(self.seed):
            signals = ClockSignals(*sizes, heads.cox.origin)
        return LifeClockParts(signals, heads, intake, surprise_in(self.fleet)).spanning(self.fleet)

    def losses(self, heads: Heads, intake: Intake, guess: Tensor, allowed: Tensor) -> Floats:
        """Each prediction's weighted log loss, from the modes to start in and those allowed, both (units, modes)."""
        parts, held, weight = self.parts(heads, intake), self.held, bootstrap(self.sample, _MEMBERS, self.seed)
        first, later = (
            parts.groups(self.sample, each[..., None], torch.from_numpy(weight)) for each in (guess, allowed)
        )
        sketch_signals(parts.signals, parts.signals.expect(first, parts.signals.tables())[0], later)
        grid, survival = out_of_bag(parts, held.running, weight[held.index], self.seed)
        trusted = torch.tensordot(fit_trust(held, grid, survival), survival, 1)
        return held.log_loss(grid, trusted).numpy(force=True) * held.weight
