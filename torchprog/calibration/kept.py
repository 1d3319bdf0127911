"""The held-out predictions by which a model calibrated itself, kept so that Stack need not have them made again."""

from typing import NamedTuple

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.calibration.heldout import Curve


class Kept(NamedTuple):
    """Curves of the training units at `positions`, as they were known at the ages `age`."""

    positions: Integers
    age: Floats
    curve: Curve

    def answers(self, positions: Integers, age: Floats) -> bool:
        return np.array_equal(positions, self.positions) and np.allclose(age, self.age, rtol=1e-9, atol=0)
