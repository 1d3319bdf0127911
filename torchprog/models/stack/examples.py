"""The examples from which Forest, Network and Regression learn, and those by which they calibrate themselves."""

from typing import NamedTuple, Self

import numpy as np

from torchprog.arrays import Floats, Integers, Mask
from torchprog.calibration.heldout import HeldOut
from torchprog.calibration.lives import dated, lifetimes_of
from torchprog.calibration.pool import held_out
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.models.stack.folded import horizon_grid, usable_rows
from torchprog.models.stack.history import History, View, describe, health_indices
from torchprog.preparation.counters import counter_scales
from torchprog.preparation.spikes import noise_levels, spike_limits
from torchprog.preparation.summaries import fill_silent, moments

_ROWS = (8000, 24_000)  # About so many ages are learned from: four a unit, within these bounds.
_MOST_PER_UNIT = 80


class Examples(NamedTuple):
    """Training units at many of their readings.

    Attributes:
        view: Their histories.
        usable: Whether each fold's learner may learn from the row, shape (folds, rows).
        unit: Shape (rows,), as are the rest.
        age: The unit's age.
        rul: The time from then to the end of its record, which is a draw where a failure was found late.
        failed: Whether that end was a failure.
        bounds: The least and the greatest RUL that the record allows, shape (rows, 2).
        current: For how long a reading of about that age stays its unit's latest, on average.
    """

    view: View
    usable: Mask
    unit: Integers
    age: Floats
    rul: Floats
    failed: Mask
    bounds: Floats
    current: Floats


class Groundwork(NamedTuple):
    """All that those members have in common, so that Stack has it done once.

    Attributes:
        examples: To learn from. Only readings while a unit was watched are used, which is right for delayed entry.
        held: The predictions to calibrate by.
        positions: Of their units in the fleet.
        held_view: Their histories.
    """

    examples: Examples
    held: HeldOut
    positions: Integers
    held_view: View

    @classmethod
    def of(cls, fleet: Fleet, seed: int) -> Self:
        (held, positions), lives = held_out(fleet, seed), dated(fleet, seed)
        index, age = _choose_readings(lives, seed)
        rul, failed, usable = lives.age[index] - age, fleet.failed[index], usable_rows(fleet, index, seed)
        bounds = (np.column_stack([fleet.sound, fleet.age])[index] - age[:, None]).clip(0)
        limits, counters = spike_limits(fleet), counter_scales(fleet)
        both = describe(fleet, limits, counters, np.append(index, positions), np.append(age, held.running.age))
        own, others = zip(*(np.split(each, [len(index)]) for each in both), strict=True)
        filled = fill_silent(own[0], *(found := moments(own[0])))
        noise = np.where(np.isnan(counters[0]), noise_levels(fleet).clip(0.01), 1)
        indices = np.stack([health_indices(filled[rows, :5], rul[rows], failed[rows], noise) for rows in usable])
        grid, prior = horizon_grid(0.05, 2.5 * fleet.age.max()), lifetimes_of(fleet, 1, seed)
        history, current = History(limits, counters, found, indices, grid, prior), _time_current(index, age, rul)
        examples = Examples(history.view(fleet, *own), usable, index, age, rul, failed, bounds, current)
        return cls(examples, held, positions, history.view(fleet, *others))


def _choose_readings(fleet: Fleet, seed: int) -> tuple[Integers, Floats]:
    """Thin the readings to one in each step of a clock that knows no lifetime. Gives their units and ages."""
    owner = fleet.owner
    usable = (fleet.times >= fleet.entry[owner]) & (fleet.times < fleet.age[owner])
    if not usable.any():
        raise DataError("No unit was read between its entry and the end of its record.")
    owner, times = owner[usable], fleet.times[usable]
    rows = min(np.clip(4 * len(fleet), *_ROWS), _MOST_PER_UNIT * len(fleet))
    random = np.random.default_rng([seed, 1])
    step = np.floor(times * rows / (fleet.age - fleet.entry).sum() + random.random(len(fleet))[owner])
    first = np.flatnonzero((np.diff(step, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0))
    chosen = np.sort(random.permutation(first)[: 2 * _ROWS[1]])
    if fleet.count is not None:
        weight = fleet.weight[owner[chosen]]
        chosen = np.sort(random.choice(chosen, max(len(chosen), _ROWS[0]), p=weight / weight.sum()))
    return owner[chosen], times[chosen]


def _time_current(index: Integers, age: Floats, rul: Floats) -> Floats:
    """A weight that favours the ages at which records pause or end. It knows no unit's own lifetime."""
    until_next = np.where(np.diff(index, append=-1) == 0, np.diff(age, append=0), rul)
    step = np.searchsorted(np.quantile(age, np.linspace(0, 1, 26)[1:-1]), age, side="right")
    return np.bincount(step, until_next)[step] / np.bincount(step)[step]
