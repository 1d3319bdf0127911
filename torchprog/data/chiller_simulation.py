"""Simulated chiller logs whose true excess power is known. The log of Hajiha et al. is not public."""

from typing import Literal

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter

from torchprog.errors import OptionError
from torchprog.statespace.physics import gordon_ng, three_state

Machine = Literal["gordon_ng", "three_state", "curves"]


def simulate_chiller(
    days: float = 57,
    hours: float = 24,
    *,
    drift: float = 0.08,
    onset: float = 0.0,
    warming: float = 1.0,
    noise: float = 0.01,
    disturbance: float = 0.005,
    machine: Machine = "gordon_ng",
    seed: int = 0,
) -> pd.DataFrame:
    """A log with the columns that `HealthModel` reads by default, and `true_excess` over its first tenth.

    The defaults resemble the paper's 57 days: a load of 200 to 250 kW, a condenser at 297.5 to 300 K, a nearly
    constant evaporator, and a COP that slowly falls.

    Args:
        days: The length of the log.
        hours: Between readings. Under 24, the weather and the load have a daily cycle.
        drift: The fraction by which degradation has raised the power at the end.
        onset: The share of the log that passes before it begins to rise, in a straight line.
        warming: The kelvin by which the condenser's water warms over the log. Negative is milder weather.
        noise: The standard deviation of the power's error, as a fraction.
        disturbance: That of passing changes in the power, which last about eight hours.
        machine: Whose power it is. "curves" is an empirical part-load curve that none of the built-in physics holds.
        seed: Chooses the weather and the noise.
    """
    if not (hours > 0 and days * 24 >= 2 * hours and 0 <= onset < 1 and min(noise, disturbance) >= 0 and drift > -1):
        raise OptionError("A simulated log needs two readings, an onset in [0, 1), and no negative noise or power.")
    rng, steps = np.random.default_rng(seed), round(days * 24 / hours)
    clock, progress = np.arange(steps) * hours, np.linspace(0, 1, steps)

    def wander(duration: float) -> np.ndarray:
        keep, shocks = np.exp(-hours / duration), rng.normal(size=steps)
        return lfilter([1], [1, -keep], np.r_[shocks[0], np.sqrt(1 - keep**2) * shocks[1:]])

    daily = np.sin(2 * np.pi * (clock - 9) / 24) * (hours < 24)
    weather = wander(72)
    t_cond = 298.7 + warming * (progress - 0.5) + 0.5 * weather + 1.5 * daily + 0.15 * rng.normal(size=steps)
    load = 225 + 4 * weather + 9 * wander(12) + 15 * daily
    t_evap = 280 + 0.08 * rng.normal(size=steps)
    wear = 1 + drift * np.clip((progress - onset) / (1 - onset), 0, None)
    errors = 1 + disturbance * wander(8) + noise * rng.normal(size=steps)
    columns = {
        "time": pd.Timestamp("2025-03-01") + pd.to_timedelta(clock, "h").round("s"),
        "power": _power(machine, *map(torch.from_numpy, (load, t_cond, t_evap))).numpy() * wear * errors,
        "load": load,
        "t_cond": t_cond,
        "t_evap": t_evap,
        "true_excess": wear / wear[: int(np.ceil(steps / 10))].mean() - 1,
    }
    return pd.DataFrame(columns)


def _power(machine: str, load: torch.Tensor, t_cond: torch.Tensor, t_evap: torch.Tensor) -> torch.Tensor:
    if machine == "gordon_ng":
        return gordon_ng(load, t_cond, t_evap, entropy=0.05, leak=150.0, resistance=0.06)
    if machine == "three_state":
        return three_state(load, t_cond, t_evap, gamma_1=214.0, gamma_2=1.2, gamma_3=100.0)
    if machine == "curves":
        part, lift = load / 225, t_cond - t_evap - 18.7
        return 53 * (0.25 + 0.4 * part + 0.35 * part**2) * (1 + 0.026 * lift + 0.0003 * lift**2)
    raise OptionError(f"machine must be 'gordon_ng', 'three_state' or 'curves', not {machine!r}.")
