"""What the health model knows of one machine, and how it learns it."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.data.fleet import Label
from torchprog.data.healthlog import HealthLog, Readings, of_machine
from torchprog.errors import DataError, DataWarning
from torchprog.models.health.inference import HealthFit, Posterior
from torchprog.preparation.steady import SteadyState, warn_of_glitches
from torchprog.reading.logclock import Clock
from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.physics import Physics, ScaledPhysics

LEAST_READINGS = 10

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


@dataclass(frozen=True)
class Machine:
    """One machine's readings so far, and all that was learned from those that it was fitted on.

    Attributes:
        readings: As they were given.
        rules: Turn them into steady readings.
        baseline: The first and last time of the baseline period.
        reference: Its median conditions, by name.
        span: The length of the fitted log, which is the model's unit of time.
        step: The usual gap, in that unit.
        physics: The name of the chosen physics.
        scaling: The arguments of its `ScaledPhysics`.
        scores: For each physics that was tried, the mean log density of its one-step predictions.
        posterior: Of the parameters.
        diagnostics: Each parameter's `r_hat` and `ess`, if they were sampled.
    """

    readings: Readings
    rules: SteadyState
    baseline: tuple[float, float]
    reference: dict[str, float]
    span: float
    step: float
    physics: str
    scaling: dict[str, Any]
    scores: dict[str, float]
    posterior: Posterior
    diagnostics: dict[str, Tensor]

    @classmethod
    def fit(
        cls, log: HealthLog, label: Label, candidates: list[Physics], settings: Settings, trainer: L.Trainer | None
    ) -> Machine:
        """Fit each physics, and go on with the one that predicts the log best."""
        readings, minute = log.machines[label], 60 / (log.clock.seconds or np.inf)
        chiller = log.load_factor is not None
        rules = SteadyState.fit(readings, chiller, settings.startup * minute, settings.interval * minute)
        if log.load_factor is not None:
            rules.check_units(readings, log.load_factor)
        (times, values), counts = rules.apply(readings)
        warn_of_glitches(counts["glitches"], of_machine(label))
        if len(times) < LEAST_READINGS:
            averaged = " after averaging" if rules.interval else ""
            raise TooShortError(
                f"The log{of_machine(label)} has {len(times)} steady readings{averaged}"
                f", and {LEAST_READINGS} are needed. Of its {len(readings.times)} rows, {counts['off']} are switched "
                f"off, {counts['starting']} starting up, {counts['incomplete']} incomplete and {counts['glitches']} "
                "glitches."
            )
        if counts["incomplete"] > counts["used"]:
            message = f"Left out {counts['incomplete']} rows{of_machine(label)} that have an empty cell: most of them."
            warnings.warn(message, DataWarning, stacklevel=2)
        baseline = _baseline(times, settings.baseline, log.clock)
        if not (within := (baseline[0] <= times) & (times <= baseline[1])).any():
            first, last = log.clock.to_user(times[[0, -1]])
            raise DataError(
                f"The baseline period holds no steady reading{of_machine(label)}. Choose one from {first} to {last}."
            )
        medians = np.median(values[within, 1:], 0)
        reference = dict(zip(log.conditions, medians.tolist(), strict=True))
        span = float(times[-1] - times[0])
        gaps = scaled_gaps(times, span)
        step, response = float(gaps[1:].median()), torch.tensor(values[:, 0])

        def better(best: HealthFit | None, name: str, scaled: ScaledPhysics, conditions: Tensor) -> HealthFit:
            fit = HealthFit(scaled, dynamics_for(scaled, settings, gaps, step), conditions, response, best)
            fit.run(trainer, rival=best.log_likelihood if best else -math.inf)
            scores[name] = fit.log_likelihood / len(times) - math.log(scaled.scale)
            return best if best and best.log_likelihood >= fit.log_likelihood else fit

        best, scores = None, dict[str, float]()
        for physics in candidates:
            conditions, centre = (conditions_for(physics, log.conditions, x) for x in (values[:, 1:], medians))
            best = better(best, physics.name, ScaledPhysics.fit(physics, conditions, response, centre), conditions)
        assert best is not None
        name = best.physics.physics.name
        if settings.curvature:
            best = better(best, f"{name} with curvature", best.physics.bent(best.conditions), best.conditions)
        if settings.inference == "gibbs":
            posterior, checks = best.gibbs(settings.chains, settings.sweeps)
            diagnostics = checks._asdict()
        else:
            best.run(trainer, copula=True)
            posterior, diagnostics = best.laplace(), {}
        scaling = best.physics.arguments()
        return cls(readings, rules, baseline, reference, span, step, name, scaling, scores, posterior, diagnostics)

    def with_readings(self, readings: Readings, label: Label) -> Machine:
        """The same fit on other readings, with a warning if they bring more glitches."""
        before, after = (self.rules.apply(each)[1]["glitches"] for each in (self.readings, readings))
        warn_of_glitches(after - before, of_machine(label))
        return replace(self, readings=readings)

    def to_state(self) -> dict[str, Any]:
        readings = [torch.tensor(part) for part in self.readings]
        return vars(self) | {"readings": readings, "rules": asdict(self.rules), "posterior": self.posterior._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Machine:
        return replace(
            cls(**state),
            readings=Readings(*(part.numpy() for part in state["readings"])),
            rules=SteadyState(**state["rules"]),
            posterior=Posterior(**state["posterior"]),
        )


class TooShortError(DataError):
    """A machine has run too little to be fitted."""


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


def dynamics_for(physics: ScaledPhysics, settings: Settings, gaps: Tensor, step: float) -> Dynamics:
    exact = settings.inference != "gibbs"
    options = settings.order, settings.copula, settings.disturbance, exact
    return Dynamics(gaps, step, len(physics.origin), *options, physics.curvatures)


def _baseline(times: Floats, option: Any, clock: Clock) -> tuple[float, float]:
    if isinstance(option, list | tuple):
        return clock.moment(option[0]), clock.moment(option[1])
    # A long stop soon after the start must not leave the baseline with a handful of readings.
    by_count = times[int(np.ceil(option * len(times) - 1e-9)) - 1]
    return float(times[0]), float(max(times[0] + (option + 1e-9) * (times[-1] - times[0]), by_count))
