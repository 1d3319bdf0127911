"""What was known of a unit at an age: its readings carried forward, or averaged into a window of equal steps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet

_STEPS_IN_A_LIFE = 200  # Denser readings are averaged, so that a window still spans a useful part of life.
_LIMIT = 20.0  # Standard deviations. A network has learned nothing of what lies beyond.


class History(NamedTuple):
    """A network's input. Sensors and covariates are standardised, and time is in mean ages of the training fleet.

    Attributes:
        window: Each step's mean reading, oldest first. An empty step repeats the reading before it, and is zero
            before the first. Shape (examples, steps, sensors).
        observed: 1 where the step held a reading and else 0, the same shape.
        latest: Each sensor's last reading, shape (examples, sensors).
        average: Each sensor's mean over the whole record so far, shape (examples, sensors).
        age: Shape (examples,).
        staleness: The time since the last reading, shape (examples,).
        covariates: Shape (examples, covariates).
    """

    window: Tensor
    observed: Tensor
    latest: Tensor
    average: Tensor
    age: Tensor
    staleness: Tensor
    covariates: Tensor


def window_step(fleet: Fleet) -> float:
    """The usual gap between readings, so that a window over regular readings holds one in each step."""
    gaps = np.diff(fleet.times)[np.diff(fleet.owner) == 0]
    return float(max(np.median(gaps) if len(gaps) else 0, fleet.age.mean() / _STEPS_IN_A_LIFE))


def reading_ends(fleet: Fleet, index: Integers, age: Floats) -> Integers:
    """One past the row of each unit's last reading at or before an age. `index` and `age` broadcast."""
    # Complex numbers sort by their real and then their imaginary part, which here is by unit and then by time.
    return np.searchsorted(fleet.owner + 1j * fleet.times, index + 1j * age, side="right")


def has_readings(fleet: Fleet, index: Integers, age: Floats) -> np.ndarray:
    """Whether a sensor of each unit had been read by an age."""
    filled = np.concatenate([[0], np.cumsum(~np.isnan(fleet.values).all(1))])
    return filled[reading_ends(fleet, index, age)] > filled[fleet.offsets[index]]


def carried_forward(fleet: Fleet) -> Floats:
    """The readings, each empty cell filled from the unit's previous one, or else with zero."""
    if not (empty := np.isnan(fleet.values)).any():
        return fleet.values
    source = np.where(empty, fleet.offsets[fleet.owner, None], np.arange(len(empty))[:, None])
    return np.nan_to_num(np.take_along_axis(fleet.values, np.maximum.accumulate(source), 0))


def latest_readings(fleet: Fleet, index: Integers, age: Floats) -> Floats:
    """Each sensor's last reading at an age, or zero. Shape (examples, sensors)."""
    ends = reading_ends(fleet, index, age)
    return _after_zeros(carried_forward(fleet))[ends * (ends > fleet.offsets[index])]


def histories(fleet: Fleet, index: Integers, age: Floats, steps: int, step: float, like: Tensor) -> History:
    """Cut the windows that end at the given ages of the given units, as tensors of the kind of `like`."""
    # The edges lie just after the times of regular readings, where rounding cannot move a reading across them.
    edges = np.minimum(age[:, None] - step * (np.arange(steps, -1, -1) - 1e-3), age[:, None])
    ends, first = reading_ends(fleet, index[:, None], edges), fleet.offsets[index]
    empty = np.isnan(fleet.values)
    seen, filled = (~empty, np.where(empty, 0, fleet.values)) if empty.any() else (~empty[:, :1], fleet.values)
    counts, sums = _after_zeros(seen).cumsum(0), _after_zeros(filled).cumsum(0)
    rows = ends[:, 1:] * (ends[:, 1:] > first[:, None])
    carried, count = _after_zeros(carried_forward(fleet))[rows], np.diff(counts[ends], axis=1)
    window = np.where(count > 0, np.diff(sums[ends], axis=1) / np.maximum(count, 1), carried)
    average = (sums[ends[:, -1]] - sums[first]) / np.maximum(counts[ends[:, -1]] - counts[first], 1)
    staleness = age - _after_zeros(fleet.times)[rows[:, -1]]
    observed = np.broadcast_to(count, window.shape) > 0
    parts = (window, observed, carried[:, -1], average, age, staleness, fleet.covariate_values[index])
    history = History._make(torch.from_numpy(part).to(like).clamp(-_LIMIT, _LIMIT) for part in parts)
    return history._replace(age=like.new_tensor(age))


def _after_zeros(values: np.ndarray) -> Floats:
    return np.concatenate([np.zeros((1, *values.shape[1:])), values])
