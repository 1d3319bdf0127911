"""A model's predictions of units that it had not seen, kept small, so that any plan can be replayed on them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers, Mask
from torchprog.curves import Curves, horizon_at
from torchprog.prognosis import Prognosis

# A plan acts far in the lower tail of remaining life, so these survival probabilities crowd there.
_LEVELS = (1, 0.9999, 0.999, 0.997, 0.99, 0.97, 0.93, 0.85, 0.7, 0.5, 0.3, 0.1, 0.02, 0.001)
_MOST_PREDICTIONS = 6000


class Track(NamedTuple):
    """Predictions sorted by unit and age, at evenly spaced ages that take no account of a unit's end.

    Attributes:
        unit: Shape (predictions,), as are the next four.
        age: The unit's age.
        rul: The time from then to the end of its record.
        failed: Whether that end was a failure.
        weight: How many like units it stands for.
        horizons: At which its survival fell to each of some levels, shape (predictions, levels).
    """

    unit: Integers
    age: Floats
    rul: Floats
    failed: Mask
    weight: Floats
    horizons: Floats

    @classmethod
    def of(
        cls, unit: Integers, age: Floats, rul: Floats, failed: Mask, weight: Floats, grid: Tensor, survival: Tensor
    ) -> "Track":
        horizons = horizon_at(grid, survival, grid.new_tensor(_LEVELS[1:])).cummax(1).values.numpy(force=True)
        return cls(unit, age, rul, failed, weight, np.pad(horizons, ((0, 0), (1, 0))))

    @classmethod
    def of_prognosis(
        cls, unit: Integers, age: Floats, rul: Floats, failed: Mask, weight: Floats, prognosis: Prognosis
    ) -> "Track":
        horizons = prognosis.quantile(1 - np.array(_LEVELS[1:])).cummax(1).values.numpy(force=True)
        return cls(unit, age, rul, failed, weight, np.pad(horizons, ((0, 0), (1, 0))))

    @classmethod
    def from_rows(cls, rows: list[list[float]], time_scale: float) -> "Track":
        """Invert `rows`, for times that were counted in units of `time_scale`."""
        unit, age, rul, failed, weight, *horizons = np.array(rows).T
        age, rul = age * time_scale, rul * time_scale
        return cls(unit.astype(np.int64), age, rul, failed > 0, weight, np.array(horizons).T * time_scale)

    def rows(self) -> list[list[float]] | None:
        """As plain data, unless that would swell a model file."""
        return np.column_stack(self).tolist() if len(self.unit) <= _MOST_PREDICTIONS else None

    def curves(self) -> Curves:
        horizons = torch.from_numpy(self.horizons.copy())
        return Curves(horizons, horizons.new_tensor(_LEVELS).expand(len(horizons), 1, -1))
