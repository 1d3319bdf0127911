"""Simulated fleets that fail when their wear reaches 1. No model of this package assumes any of these courses."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.errors import OptionError

_STEP = 0.25
_LONGEST = 800.0

# Wear against the share of a typical life that a unit has used at its own pace.
COURSES: dict[str, Callable[[Floats, np.random.Generator], Floats]] = {
    "steady": lambda used, random: used,
    "square": lambda used, random: used**2,
    "exponential": lambda used, random: np.expm1(2.5 * used.clip(max=3)) / np.expm1(2.5),
    "crack": lambda used, random: (1 / (1 - 0.8 * used.clip(max=1.2)) - 1) / 4,  # Paris' law
    "knee": lambda used, random: 0.45 * used + 0.55 * ((used - 0.7).clip(0) / 0.3) ** 2,
    "slowing": lambda used, random: np.sqrt(used),
    "run-in": lambda used, random: 0.25 * -np.expm1(-12 * used) + 0.45 * used + 0.3 * used**4,
    "jumps": lambda used, random: 0.3 * used + _shocks(used, random),
}


def wearing_fleet(
    course: str = "square", units: int = 30, until: float | None = None, noise: float = 0.01, seed: int = 0
) -> Fleet:
    """Units that live about 100 hours and are read every other hour, with the sensor `wear` and its limit of 1.

    Each has its own pace, which depends on the covariate `load` and wanders by about a fifth.

    Args:
        course: One of `COURSES`.
        units: How many.
        until: The age at which the records end. By default every unit is run to failure.
        noise: The standard deviation of a reading.
        seed: The same one gives the same units, whatever `until` is.
    """
    if course not in COURSES:
        raise OptionError(f"course must be one of {list(COURSES)}, not {course!r}.")
    random, ages = np.random.default_rng(seed), np.arange(0, _LONGEST, _STEP)
    load, own, start = random.standard_normal((3, units, 1))
    periods, phases = random.uniform(40, 200, (3, units, 1)), random.uniform(0, 2 * np.pi, (3, units, 1))
    pace = np.exp(0.15 * load + 0.2 * own + 0.15 * np.sin(2 * np.pi * ages / periods + phases).sum(0)) / 100
    wear = 0.01 * start + COURSES[course]((pace.cumsum(1) - pace) * _STEP, random)
    reached = (wear >= 1).any(1)
    life = np.where(reached, ages[(wear >= 1).argmax(1)], _LONGEST)
    end, read = np.minimum(life, _LONGEST if until is None else until), wear + random.normal(0, noise, wear.shape)
    owner, column = np.nonzero((ages % 2 == 0) & (ages <= end[:, None]) & (ages < life[:, None]))
    readings = pd.DataFrame({"unit": owner, "time": ages[column], "wear": read[owner, column]})
    events = pd.DataFrame({"unit": range(units), "time": end, "failed": reached & (life <= end), "load": load[:, 0]})
    return Fleet.from_frames(readings, events, limit="wear>=1")


def _shocks(used: Floats, random: np.random.Generator) -> Floats:
    """About ten in a life, of exponential size."""
    struck = random.random(used.shape) < 10 * np.diff(used, prepend=0)
    return (struck * random.exponential(0.07, used.shape)).cumsum(1)
