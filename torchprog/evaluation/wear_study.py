"""A study of simulated wear towards a limit, for a training config."""

from dataclasses import dataclass
from typing import Any

import lightning as L

from torchprog.calibration.heldout import HeldOut
from torchprog.data.wear_simulation import wearing_fleet
from torchprog.errors import OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.study import Results, Study
from torchprog.evaluation.truth import Truth
from torchprog.models.base import Model, check_count

_TEST_UNITS = 50


@dataclass(kw_only=True)
class SimulatedWear(Study):
    """Units that fail when their wear reaches 1, after about 100 hours. Other units are followed to their failure.

    Args:
        course: steady, square, exponential, crack, knee, slowing, run-in or jumps.
        units: To train on.
        until: The age at which their records end. With null, they run to failure.
        seed: Chooses the draw.
    """

    course: str = "crack"
    units: int = 20
    until: float | None = 50.0
    seed: int = 0

    def run(self, model: Any, trainer: L.Trainer) -> Results:
        check_count("units", self.units)
        if not isinstance(model, Model):
            raise OptionError(f"These data need a model such as torchprog.FirstPassage, not {type(model).__name__}.")
        if self.until is not None and not self.until > 0:
            raise OptionError(f"until must be above zero, not {self.until}.")
        model.fit(wearing_fleet(self.course, self.units, self.until, seed=self.seed), trainer)
        if not trainer.is_global_zero:
            return Results()
        test = wearing_fleet(self.course, _TEST_UNITS, seed=self.seed + 1)
        held, running = HeldOut(test, 6, self.seed), test.select(test.age > 60).at(60)
        figures = scores.score(model.predict(held.running), Truth(held.rul, held.failed))
        return Results.showing({"other units": {"units": len(test)} | figures}, model.predict(running), running)
