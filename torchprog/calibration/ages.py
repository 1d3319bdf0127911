"""Ages at which to look at units whose risk comes seldom and is over soon. Even steps would nearly always miss it."""

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet

_CANDIDATES = 12  # For each age that is chosen.
_LAGS = 12  # Cuts before a failure.


def shortest_warning(fleet: Fleet) -> float:
    """The briefest time ahead that is worth telling apart: a small part of a life, or less if alarms come later."""
    life = float(np.average(fleet.age, weights=fleet.weight))
    if fleet.alarms is None:
        return 0.02 * life
    failures = np.flatnonzero(fleet.failed)
    lead = fleet.alarms.since(failures, fleet.age[failures] - 1e-5 * life).min(1, initial=life)
    return float(np.clip(np.quantile(lead, 0.25, method="lower") / 4, 1e-4 * life, 0.01 * life))


def graded_ages(fleet: Fleet, size: int, seed: int) -> tuple[Integers, Floats, Floats]:
    """About `size` ages, which crowd before failures and after alarms, with the weights that undo that.

    Returns:
        The position of each one's unit, the age, and the time under observation that it stands for, counts included.
    """
    random, shortest, watched = np.random.default_rng([seed, 4]), shortest_warning(fleet), fleet.age - fleet.entry
    if not watched.any():
        return np.arange(0), np.empty(0), np.empty(0)
    # Each record is cut into pieces, and a candidate is drawn in each.
    pieces = np.ceil(watched * (_CANDIDATES * size / watched.sum())).astype(np.int64)
    index = np.repeat(np.arange(len(fleet)), pieces)
    left = watched[index] * (np.arange(len(index)) + 1 - (pieces.cumsum() - pieces)[index]) / pieces[index]
    failures = np.flatnonzero(fleet.failed)
    lags = np.minimum(shortest * 1.5 ** np.arange(-2, _LAGS - 2), watched[failures, None])
    index, left = np.append(index, failures.repeat(_LAGS)), np.append(left, lags)
    order = np.lexsort((left, index))
    index, left = index[order], left[order]
    length = np.where(np.diff(index, prepend=-1) == 0, np.diff(left, prepend=0), left)
    rul = left - length * random.uniform(0.001, 0.999, len(left))
    age, time = fleet.age[index] - rul, length * fleet.weight[index]

    densities = [np.ones(len(age)), fleet.failed[index] / (rul + shortest)]
    if fleet.alarms:
        densities.append(1 / (fleet.alarms.since(index, age).min(1, initial=np.inf) + 2 * shortest) ** 2)
    chance = np.sum([time * each / (time @ each) for each in densities if time @ each > 0], 0)
    chance = (chance * (size / chance.sum())).clip(max=1) * (length > 1e-9 * shortest)
    chosen = np.diff(np.floor(np.append(0, chance.cumsum()) + random.random())) > 0
    return index[chosen], age[chosen], time[chosen] / chance[chosen]
