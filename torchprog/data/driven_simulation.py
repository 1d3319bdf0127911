"""A simulated fleet in which one sensor foretells the wear that others show, so that lags and links matter."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet

_STEPS = 300
_DELAY = 6
_PERSISTENCE = 0.5
_NOISE = 0.003


def driven_tables(units: int, seed: int) -> pd.DataFrame:
    """Readings of units that run until their wear reaches 1, after about 100 steps. Their ids count from 1.

    Wear grows with the condition `load`, and with the `dust` that a unit took in six steps before. `clearance` is the
    wear, read with noise, and `leakage` and `vibration` follow it. `ambient` varies as the dust does, to no effect.
    """
    random, tables = np.random.default_rng(seed), []
    for unit in range(1, units + 1):
        shocks = random.normal(0, np.sqrt(1 - _PERSISTENCE**2), (2, _DELAY + _STEPS))
        dust, ambient = lfilter([1], [1, -_PERSISTENCE], shocks)
        load = random.uniform(45, 75) + random.normal(0, 3, _STEPS)
        wear = (load / 6500 * (1 + dust[:_STEPS]).clip(0)).cumsum()
        shown = wear + random.normal(0, _NOISE, (3, _STEPS))
        table = {"load": load, "dust": 50 + 10 * dust[_DELAY:], "ambient": 20 + 3 * ambient[_DELAY:]}
        table |= {"clearance": shown[0], "leakage": 1 + 6 * shown[1], "vibration": 2 + 3 * shown[2]}
        tables.append(pd.DataFrame({"unit": unit, "time": np.arange(1, _STEPS + 1)} | table)[: (wear < 1).sum() + 1])
    return pd.concat(tables, ignore_index=True)


def driven_fleet(units: int, seed: int) -> Fleet:
    """The same as a fleet."""
    return Fleet.from_frames(driven_tables(units, seed), conditions=["load"], run_to_failure=True)


def worn_to(fleet: Fleet, clearance: float) -> tuple[Fleet, Floats]:
    """Such a fleet as it was when each unit first showed this clearance, and the RULs then."""
    ages, past = fleet.age - 1, fleet.values[:, fleet.sensors.index("clearance")] >= clearance
    np.minimum.at(ages, fleet.owner[past], fleet.times[past])
    return fleet.at(ages), fleet.age - ages
