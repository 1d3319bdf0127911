"""A fleet's lifetimes from ages alone, and a likely age for each failure that was found at an inspection."""

import numpy as np
import torch

from torchprog.data.fleet import Fleet
from torchprog.survival.lifetimes import Lifetimes, fit_lifetimes
from torchprog.training.stream import TrainingFleet


def lifetimes_of(fleet: TrainingFleet, modes: int, seed: int) -> Lifetimes:
    """The fleet's prior prognosis. With `modes=1` the labels are ignored."""
    columns = (fleet.age, fleet.failed, fleet.entry, fleet.mode.clip(max=modes - 1), fleet.weight, fleet.sound)
    age, failed, entry, mode, weight, sound = (torch.from_numpy(column.copy()) for column in columns)
    return fit_lifetimes(age, failed, entry, mode, modes, seed, weight=weight, sound=sound)


def dated(fleet: Fleet, seed: int) -> Fleet:
    """The fleet with each failure that was found late moved to a draw from the lifetimes within its interval."""
    if not (late := fleet.failed & (fleet.sound < fleet.age)).any():
        return fleet
    lifetimes, age = lifetimes_of(fleet, 1, seed), fleet.age.copy()
    start, end = np.maximum(fleet.sound, fleet.entry)[late], age[late]
    low, high = (lifetimes.cumulative_hazard(torch.from_numpy(each)) for each in (start, end))
    share = low.new_tensor(np.random.default_rng([seed, 2]).random(len(low)))
    age[late] = lifetimes.age_at(low - (share * (low - high).expm1()).log1p()).numpy().clip(start, end)
    return fleet.changed(age=age, last_good=None)
