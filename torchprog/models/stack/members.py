"""What Stack asks of a member, and which members there are. A new one is a `Model` and a line in `MEMBERS`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, runtime_checkable

from torchprog.arrays import Integers
from torchprog.calibration.heldout import Curve
from torchprog.calibration.pool import mostly_running
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet, Label
from torchprog.models.ageonly import AgeOnly
from torchprog.models.base import Model
from torchprog.models.firstpassage import FirstPassage
from torchprog.models.lifeclock import LifeClock
from torchprog.models.mfgpcox import MFGPCox
from torchprog.models.stack.forest import Forest
from torchprog.models.stack.hazard import Hazard
from torchprog.models.stack.network import Network
from torchprog.models.stack.regression import Covariates, Regression

if TYPE_CHECKING:
    import lightning as L

# The failures that a member needs. With fewer it finds only noise, which the pool could mistake for skill.
_FOR_BOOSTING, _FOR_FLEXIBLE = 30, 12


class Member(Protocol):
    """Learn, predict and save, as every `Model` does. Stack gets its held-out curves by fitting it on folds."""

    mode_labels: tuple[Label, ...]

    def fit(self, fleet: Fleet, trainer: "L.Trainer | None" = None) -> Self: ...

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
        suits: Whether it is worth trying on a fleet in standard form.
        options: Makes its arguments, apart from the seed, from Stack's own.
        costly: Whether it is fitted on few folds, and dropped as soon as it is plainly behind.
    """

    model: type[Model]
    suits: Callable[[Fleet], bool]
    options: Callable[[dict[str, Any]], dict[str, Any]] = lambda stack: {}
    costly: bool = False

    def new(self, stack: dict[str, Any]) -> Model:
        return self.model(**self.options(stack) | {"seed": stack["seed"]})


def _has_sensors(fleet: Fleet) -> bool:
    return bool(fleet.sensors and fleet.failed.any())


def _has_curves(fleet: Fleet) -> bool:
    """Whether a sensor is more than the echo of an alarm, which follows no smooth curve."""
    return _has_sensors(fleet) and not (fleet.alarms and set(fleet.sensors) <= set(fleet.alarms.codes))


def _suits_flexible(fleet: Fleet) -> bool:
    return _has_curves(fleet) and bool(fleet.failed.sum() >= _FOR_FLEXIBLE)


def _suits_hazard(fleet: Fleet) -> bool:
    informed = bool(fleet.alarms) or (mostly_running(fleet) if fleet.sensors else bool(fleet.covariates))
    return informed and bool(fleet.weight @ fleet.failed >= _FOR_BOOSTING)


def _suits_covariates(fleet: Fleet) -> bool:
    return bool(fleet.covariates and fleet.failed.any()) and not (_has_curves(fleet) and fleet.lengths.all())


MEMBERS = {
    "LifeClock": Seat(LifeClock, _has_curves, lambda stack: {"modes": stack["modes"]}),
    "FirstPassage": Seat(FirstPassage, lambda fleet: bool(fleet.limits)),
    "Forest": Seat(Forest, _has_sensors),
    "Network": Seat(Network, _suits_flexible),
    "Regression": Seat(Regression, _suits_flexible),
    "Hazard": Seat(Hazard, _suits_hazard),
    "Covariates": Seat(Covariates, _suits_covariates),
    "AgeOnly": Seat(AgeOnly, lambda fleet: bool(fleet.failed.any())),
    # The pool calibrates it, on units that are truly held out.
    "MFGPCox": Seat(MFGPCox, _suits_flexible, lambda stack: {"modes": stack["modes"], "calibrate": False}, costly=True),
}
