"""Simulated years of a chiller, a fan and a heat exchanger, whose maps none of the built-in physics holds."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from torchprog.arrays import Floats
from torchprog.errors import OptionError

Wander = Callable[[float], Floats]


def simulate_year(
    machine: Literal["chiller", "fan", "exchanger"] = "chiller",
    *,
    days: float = 365,
    minutes: float = 15,
    first_day: float = 0,
    wear: float = 0.0,
    ramp: tuple[float, float] = (200, 300),
    steps: Sequence[tuple[float, float]] = (),
    seed: int = 0,
) -> pd.DataFrame:
    """A log with `time`, the response, its conditions and `true_excess`. Every sensor has noise.

    A chiller has the columns that `HealthModel` reads by default. A fan has `current`, `speed` and `air`. An exchanger
    has `difference`, `duty` and `flow`. The work of each grows with the outdoor temperature and in working hours.

    Args:
        machine: Which kind.
        days: The length of the log.
        minutes: Between readings.
        first_day: The day of the year on which it starts.
        wear: The fraction by which the response rises over the `ramp`.
        ramp: The days of the log on which the wear begins and ends.
        steps: For each sudden change, its day and the fraction by which it changes the response.
        seed: Chooses the machine's map, the climate, the weather and the noise.
    """
    if machine not in _MACHINES:
        raise OptionError(f"machine must be one of {list(_MACHINES)}, not {machine!r}.")
    rng, age = np.random.default_rng(seed), np.arange(0, days * 1440, minutes) / 1440
    day = first_day + age

    def wander(duration: float) -> Floats:
        keep, shocks = np.exp(-minutes / 1440 / duration), rng.normal(size=len(day))
        return lfilter([1], [1, -keep], np.r_[shocks[0], np.sqrt(1 - keep**2) * shocks[1:]])

    season, swing, gusts, passing, noise = rng.uniform([8, 2, 2, 0.001, 0.004], [14, 5, 4, 0.005, 0.015])
    outdoor = 14 - season * np.cos(2 * np.pi * (day - 20) / 365) - swing * np.cos(2 * np.pi * (day - 0.15))
    outdoor += gusts * wander(3)
    working = (day % 7 < 5) / (1 + np.exp(40 * (np.abs(day % 1 - 0.54) - 0.22)))
    demand = np.clip(0.5 + 0.015 * (outdoor - 14) + rng.uniform(0.08, 0.2) * working + 0.03 * wander(1), 0.2, 1)
    name, response, conditions = _MACHINES[machine](demand, outdoor, wander, rng)
    health = 1 + wear * np.interp(age, ramp, (0, 1))
    for when, size in steps:
        health *= 1 + size * (age >= when)
    errors = 1 + passing * wander(rng.uniform(0.3, 1.5)) + noise * rng.normal(size=len(day))
    time = pd.Timestamp("2025-01-01") + pd.to_timedelta(day, "D").round("s")
    return pd.DataFrame({"time": time, name: response * health * errors} | conditions | {"true_excess": health - 1})


def _chiller(demand: Floats, outdoor: Floats, wander: Wander, rng: np.random.Generator) -> tuple[str, Floats, dict]:
    """Curves as manufacturers give them. One machine in three brings in a second compressor, at a cost."""
    t_cond = np.maximum(23 + 0.7 * (outdoor - 18) + 0.7 * wander(1), rng.uniform(11, 17))
    t_evap = 7 - rng.uniform(0, 0.08) * (outdoor - 14) + 0.3 * wander(1.5)
    warm, cold = (t_cond - 24) / 10, (t_evap - 7) / 3
    a = rng.uniform([0.15, -0.02, -0.12, -0.01, -0.04], [0.32, 0.07, -0.04, 0.02, 0.01])
    by_temperature = 1 + a[0] * warm + a[1] * warm**2 + a[2] * cold + a[3] * cold**2 + a[4] * warm * cold
    part = demand / (1.1 - rng.uniform(0, 0.1) * warm + rng.uniform(0.03, 0.1) * cold)
    idle, square, cube, staging = rng.uniform([0.05, -0.2, 0, -0.08], [0.3, 0.5, 0.4, 0.04])
    by_load = idle + (1 - idle - square - cube) * part + square * part**2 + cube * part**3
    by_load *= 1 + max(staging, 0) * np.tanh((part - 0.5) / 0.06)
    conditions = {
        "load": 1000 * demand * rng.normal(1, rng.uniform(0.005, 0.02), len(part)),
        "t_cond": t_cond + rng.normal(273.15, 0.1, len(part)),
        "t_evap": t_evap + rng.normal(273.15, 0.05, len(part)),
    }
    return "power", 170 * by_temperature * by_load * demand / part, conditions


def _fan(demand: Floats, outdoor: Floats, wander: Wander, rng: np.random.Generator) -> tuple[str, Floats, dict]:
    """The cube law in air that thins as it warms, beside the motor's magnetising current."""
    speed, air = 0.25 + 0.75 * demand, 10 + 0.6 * outdoor + wander(0.5)
    current = np.hypot(rng.uniform(2, 8), 30 * speed**3 * 293 / (273 + air))
    measured = {"speed": 1450 * speed * rng.normal(1, 0.003, len(air)), "air": air + rng.normal(0, 0.2, len(air))}
    return "current", current, measured


def _exchanger(demand: Floats, _: Floats, wander: Wander, rng: np.random.Generator) -> tuple[str, Floats, dict]:
    """The temperature difference that passes the duty, by effectiveness and transfer units."""
    duty, flow = 400 * demand, (15 + 25 * demand) * np.exp(0.08 * wander(0.5))
    resistance = rng.uniform(0.1, 0.4) / flow**0.8 + rng.uniform(0.005, 0.02)
    measured = {"duty": duty * rng.normal(1, 0.01, len(duty)), "flow": flow * rng.normal(1, 0.01, len(duty))}
    return "difference", duty / flow / -np.expm1(-1 / (flow * resistance)), measured


_MACHINES = {"chiller": _chiller, "fan": _fan, "exchanger": _exchanger}
