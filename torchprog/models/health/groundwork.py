"""What every fit of a machine starts from: the options, its steady readings and its baseline."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Mask
from torchprog.data.fleet import Label
from torchprog.data.healthlog import HealthLog, of_machine
from torchprog.errors import DataError, DataWarning
from torchprog.models.health.history import History
from torchprog.models.health.notices import warn_of_rows
from torchprog.preparation.steady import SteadyState, count_kinds
from torchprog.reading.logclock import Clock
from torchprog.statespace.physics import Physics

LEAST_READINGS = 10
DEFAULT_INTERVAL = 60.0

# Scaled gaps are rounded to this step, so that a regular log has one gap whatever its unit of time.
_TIME_STEP = 2.0**-36


class Settings(NamedTuple):
    """The options of `HealthModel` that a fit needs."""

    baseline: Any
    interval: float
    startup: float
    order: int
    copula: str
    disturbance: bool
    curvature: bool
    inference: str
    chains: int
    sweeps: int
    surface: bool = False
    mu: Any = None
    bounds: bool = True

    @property
    def tracked(self) -> bool:
        """Whether they ask for the learned surface, and not for the paper's model."""
        return self.surface and self.curvature and self.bounds and self.inference == "gradient" and self.mu is None


class TooShortError(DataError):
    """A machine has run too little to be fitted."""


class Groundwork(NamedTuple):
    """One machine's log, ready for a fit.

    Attributes:
        history: Its rows and steady readings.
        rules: Turn the one into the other.
        baseline: The first and last time of the baseline period.
        reference: Its median conditions, by name.
        span: The length of the steady log, which is the model's unit of time.
        step: The usual gap, in that unit.
    """

    history: History
    rules: SteadyState
    baseline: tuple[float, float]
    reference: dict[str, float]
    span: float
    step: float

    @classmethod
    def of(cls, log: HealthLog, label: Label, settings: Settings) -> Groundwork:
        readings, minute = log.with_sources(label), 60 / (log.clock.seconds or np.inf)
        chiller = log.load_factor is not None
        rules = SteadyState.fit(readings, chiller, settings.startup * minute, settings.interval * minute, log.columns)
        if settings.tracked and settings.interval == DEFAULT_INTERVAL:
            rules = rules.shortened(readings, minute)
        if log.load_factor is not None:
            rules.check_units(readings, log.load_factor)
        history = History.of(readings, rules)
        (times, values), counts = history.steady, count_kinds(history.kinds)
        warn_of_rows(rules, readings, history.kinds, history.kinds[:0], log.clock, label)
        if len(times) < LEAST_READINGS:
            averaged = " after averaging" if rules.interval else ""
            raise TooShortError(
                f"The log{of_machine(label)} has {len(times)} steady readings{averaged}"
                f", and {LEAST_READINGS} are needed. Of its {len(readings.times)} rows, {counts['off']} are switched "
                f"off, {counts['starting']} starting up, {counts['incomplete']} incomplete and {counts['glitches']} "
                + (f"glitches, and {counts['frozen']} have a frozen sensor." if "frozen" in counts else "glitches.")
            )
        if counts["incomplete"] > counts["used"]:
            message = f"Left out {counts['incomplete']} rows{of_machine(label)} that have an empty cell: most of them."
            warnings.warn(message, DataWarning, stacklevel=2)
        if chiller and np.ptp(values[:, 1]) <= 1e-9 * values[0, 1] and values[:, 0].std() > 0.05 * values[:, 0].mean():
            message = f"The load{of_machine(label)} never changes, while the power does. Is its sensor frozen?"
            warnings.warn(f"{message} Changes in the true load would pass for health.", DataWarning, stacklevel=2)
        baseline = _baseline(times, settings.baseline, log.clock)
        if not (rows := within(baseline, times)).any():
            first, last = log.clock.to_user(times[[0, -1]])
            raise DataError(
                f"The baseline period holds no steady reading{of_machine(label)}. Choose one from {first} to {last}."
            )
        reference = dict(zip(log.conditions, np.median(values[rows, 1:], 0).tolist(), strict=True))
        span = float(times[-1] - times[0])
        return cls(history, rules, baseline, reference, span, float(scaled_gaps(times, span)[1:].median()))


def within(period: tuple[float, float], times: Floats) -> Mask:
    return (period[0] <= times) & (times <= period[1])


def scaled_gaps(times: Floats, span: float) -> Tensor:
    """The time before each reading. The first has the second's, so that a regular log has one transition."""
    gaps = np.diff(times) / span if len(times) > 1 else np.zeros(1)
    return torch.tensor(np.maximum(np.round(np.r_[gaps[0], gaps][: len(times)] / _TIME_STEP), 1) * _TIME_STEP)


def conditions_for(physics: Physics, names: tuple[str, ...], values: Floats) -> Tensor:
    if missing := [name for name in physics.conditions if name not in names]:
        raise DataError(
            f"The physics {physics.name} takes {missing}, and the log has {list(names)}. Read it with response= and "
            f"conditions={physics.conditions}."
        )
    return torch.tensor(values[..., [names.index(name) for name in physics.conditions]])


def _baseline(times: Floats, option: Any, clock: Clock) -> tuple[float, float]:
    if isinstance(option, list | tuple):
        return clock.moment(option[0]), clock.moment(option[1])
    # A long stop soon after the start must not leave the baseline with a handful of readings.
    by_count = times[int(np.ceil(option * len(times) - 1e-9)) - 1]
    return float(times[0]), float(max(times[0] + (option + 1e-9) * (times[-1] - times[0]), by_count))
