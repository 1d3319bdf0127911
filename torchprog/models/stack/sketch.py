"""A LifeClock in a tenth of the time, which shows whether a large fleet is worth the whole one."""

from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from torchprog.data.fleet import Fleet
from torchprog.models.joint.model import allowed_modes
from torchprog.models.lifeclock import LifeClock
from torchprog.models.lifeclock.intake import Intake
from torchprog.models.lifeclock.outofbag import bootstrap
from torchprog.models.lifeclock.parts import LifeClockParts, surprise_in
from torchprog.survival.laplace import start_heads
from torchprog.training.batches import sample_failures
from torchprog.training.stages import sketch_signals
from torchprog.training.stream import TrainingFleet

if TYPE_CHECKING:
    import lightning as L

_UNITS, _LARGE = 200, 512


class Sketch(LifeClock):
    """Learns from a sample, in a few steps, with the plain intake. It predicts and is saved as any LifeClock."""

    @classmethod
    def in_place_of(cls, whole: LifeClock, fleet: Fleet) -> Self | None:
        """None where the whole one is quick, or is needed anyway to tell the modes that the user has named."""
        if len(fleet) <= _LARGE or whole.modes not in ("auto", 1) or len(np.unique(fleet.mode[fleet.mode >= 0])) > 1:
            return None
        return cls(seed=whole.seed, modes=1, members=3, variants=1)

    def _train(
        self, fleet: TrainingFleet, guess: Tensor, trainer: "L.Trainer | None", earlier: LifeClockParts | None
    ) -> None:
        self._sizes = self._sizes | {"surprise": surprise_in(fleet), "intake": tuple(Intake.plain(len(fleet.sensors)))}
        self.parts = parts = self._build(torch.from_numpy(fleet.age[fleet.failed])).spanning(fleet)
        chosen = sample_failures(fleet.failed, self.seed, _UNITS)
        sample, weight = fleet.select(chosen), bootstrap(fleet, self._sizes["members"], self.seed)[chosen]
        start_heads(parts.heads, parts.exposure(sample, guess[chosen].log()))
        first, later = (
            parts.groups(sample, each[..., None], torch.from_numpy(weight))
            for each in (guess[chosen], allowed_modes(sample, len(self.mode_labels)))
        )
        sketch_signals(parts.signals, parts.signals.expect(first, parts.signals.tables())[0], later)
