"""Training and test units, with the protocol by which the test units are predicted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchprog.arrays import Floats
from torchprog.data.fleet import UNLABELLED, Fleet, Label


class Truth(Protocol):
    """The generator's own answer, which only a simulated fleet has."""

    def survival(self, units: Sequence[Label], age: float, horizons: Floats) -> Floats:
        """P(RUL > horizon) of units that have survived to `age`, shape (units, horizons)."""

    def mean_rul(self, units: Sequence[Label], age: float) -> Floats:
        """E[RUL], shape (units,)."""


class Case(NamedTuple):
    """Running units, and what became of them: the time left, whether it ended in failure, and the mode if known."""

    running: Fleet
    rul: Floats
    failed: np.ndarray
    mode: list[Label | None]


@dataclass(frozen=True)
class Split:
    """A data set.

    Attributes:
        train: The units to learn from.
        test: The units to predict, with their true ends and modes. Predict `at(...).running`, never these.
        ages: The ages at which the protocol predicts. If empty, it predicts at each unit's last reading.
        truth: The true survival functions, where they are known.
    """

    train: Fleet
    test: Fleet
    ages: tuple[float, ...] = ()
    truth: Truth | None = None

    def at(self, age: float | None = None) -> Case:
        """The test units that were under observation at `age`, or else every unit at its last reading."""
        if age is None:
            fleet, now = self.test, self.test.entry.copy()
            np.maximum.at(now, fleet.owner, fleet.times)
        else:
            fleet = self.test.select((self.test.entry <= age) & (self.test.age > age))
            now = np.full(len(fleet), age)
        modes = [None if mode == UNLABELLED else fleet.modes[mode] for mode in fleet.mode]
        return Case(fleet.at(now), fleet.age - now, fleet.failed, modes)
