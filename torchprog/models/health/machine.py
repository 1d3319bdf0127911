"""What the paper's model knows of one machine, and how it learns it."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor

from torchprog.data.fleet import Label
from torchprog.data.healthlog import HealthLog, Readings
from torchprog.models.health.groundwork import Groundwork, Settings, conditions_for, scaled_gaps
from torchprog.models.health.inference import HealthFit, Posterior
from torchprog.models.health.notices import warn_of_rows
from torchprog.preparation.steady import SteadyState
from torchprog.reading.logclock import Clock
from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.physics import Physics, ScaledPhysics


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
        mu: The option of that name, in the model's unit of time.
        linked: Whether the answers use the whole copula. Those of an older file use only its covariance.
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
    mu: Any = None
    linked: bool = False

    @classmethod
    def fit(
        cls, log: HealthLog, label: Label, candidates: list[Physics], settings: Settings, trainer: L.Trainer | None
    ) -> Machine:
        """Fit each physics, and go on with the one that predicts the log best."""
        history, rules, baseline, reference, span, step = Groundwork.of(log, label, settings)
        (times, values), medians = history.steady, np.array(list(reference.values()))
        readings, gaps, response = history.readings, scaled_gaps(times, span), torch.tensor(values[:, 0])
        mu, days = settings.mu, span / (86400 if log.clock.dated else 1)
        if isinstance(mu, list):
            mu = [value * days ** (settings.order - j) for j, value in enumerate(mu)]

        def better(best: HealthFit | None, name: str, scaled: ScaledPhysics, conditions: Tensor) -> HealthFit:
            fit = HealthFit(scaled, dynamics_for(scaled, settings, gaps, step, mu), conditions, response, best)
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
        fields = readings, rules, baseline, reference, span, step, name, scaling, scores, posterior, diagnostics
        return cls(*fields, mu, linked=True)

    def with_readings(self, readings: Readings, clock: Clock, label: Label) -> Machine:
        """The same fit on other readings, with a warning if they bring more that are set aside."""
        warn_of_rows(self.rules, readings, self.rules.kinds(readings), self.rules.kinds(self.readings), clock, label)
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


def dynamics_for(physics: ScaledPhysics, settings: Settings, gaps: Tensor, step: float, mu: Any) -> Dynamics:
    exact = settings.inference != "gibbs"
    options = settings.order, settings.copula, settings.disturbance, exact
    return Dynamics(gaps, step, len(physics.origin), *options, physics.curvatures, mu, settings.bounds)
