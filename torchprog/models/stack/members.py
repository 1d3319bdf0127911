"""What Stack asks of a member, and which members there are. A new one is a `Model` and a line in `MEMBERS`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import lightning as L

from torchprog.arrays import Integers
from torchprog.calibration.heldout import Curve
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet
from torchprog.models.ageonly import AgeOnly
from torchprog.models.base import Model
from torchprog.models.lifeclock import LifeClock
from torchprog.models.mfgpcox import MFGPCox
from torchprog.models.stack.forest import Forest
from torchprog.models.stack.network import Network


class Member(Protocol):
    """Learn, predict and save, as every `Model` does. Stack gets its held-out curves by fitting it on folds."""

    def fit(self, fleet: Fleet, trainer: L.Trainer | None = None) -> Self: ...

    def predict_curves(self, fleet: Fleet, seed: int) -> Curves: ...

    def options(self) -> dict[str, Any]: ...

    def export_state(self) -> dict[str, Any]: ...

    def import_state(self, state: dict[str, Any]) -> None: ...


@runtime_checkable
class SelfJudging(Member, Protocol):
    """An ensemble whose parts each leave some units out, so that one fit gives its held-out curves too."""

    def held_out_curves(self, fleet: Fleet, running: Fleet, positions: Integers) -> Curve:
        """Predict `running`, which are earlier states of the units at `positions` in the training fleet."""


class Seat(NamedTuple):
    """A member's place in Stack.

    Attributes:
        model: Its class.
        options: Makes its arguments, apart from the seed, from Stack's own.
        costly: Whether it is fitted on few folds, and dropped as soon as it is plainly behind.
    """

    model: type[Model]
    options: Callable[[dict[str, Any]], dict[str, Any]] = lambda stack: {}
    costly: bool = False

    def new(self, stack: dict[str, Any]) -> Model:
        return self.model(**self.options(stack) | {"seed": stack["seed"]})


MEMBERS = {
    "LifeClock": Seat(LifeClock, lambda stack: {"modes": stack["modes"]}),
    "Forest": Seat(Forest),
    "Network": Seat(Network),
    "AgeOnly": Seat(AgeOnly),
    # The pool calibrates it, on units that are truly held out.
    "MFGPCox": Seat(MFGPCox, lambda stack: {"modes": stack["modes"], "calibrate": False}, costly=True),
}
