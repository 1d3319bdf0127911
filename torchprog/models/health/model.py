"""The model that users see: its options, its fit to each machine of a log, and its answers."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, Literal, Self

import lightning as L
import numpy as np
import pandas as pd
import torch

from torchprog.data.fleet import Label
from torchprog.data.healthlog import CHILLER_CONDITIONS, ONLY_MACHINE, HealthLog, Readings, in_order
from torchprog.errors import DataError, DataWarning, NotFittedError, OptionError
from torchprog.models.base import check_choice, check_count
from torchprog.models.health.answers import Health, Wording
from torchprog.models.health.fitting import fit_machines
from torchprog.models.health.groundwork import Settings
from torchprog.models.health.machine import Machine
from torchprog.models.health.paper import PaperHealth
from torchprog.models.health.response import NO_PHYSICS
from torchprog.models.health.tracked import TrackedMachine
from torchprog.models.health.tracked_answers import TrackedHealth
from torchprog.models.saving import Saveable
from torchprog.reading.cells.labels import fold, listed
from torchprog.reading.logclock import Clock
from torchprog.statespace.dynamics import COPULAS
from torchprog.statespace.physics import CHILLERS, Physics
from torchprog.training.isolation import isolated

PhysicsName = Literal["auto", "gordon_ng", "three_state", "two_state", "none"]

# Stands for a user's function in a saved model, which holds no code.
_OWN = "own:"


class HealthModel(Saveable):
    """Tracks how much more power a machine needs than it did, under the same conditions. It needs no failures.

    Each machine in a log is fitted by itself. The model keeps the readings, so that it can continue from new ones.

    Args:
        physics: "two_state", "three_state", "gordon_ng", a function for another machine, or "none" for the learned
            surface alone. "auto" is the chiller's form that predicts the log best, or "none" for any other machine.
        baseline: The share of the log, from its start, against which the rest is measured; or a first and a last time.
        threshold: `p_degraded` is the probability that the excess is above this fraction.
        worse: "higher", or "lower" for a response that falls with wear. `p_degraded` then speaks of a fall.
        interval: Readings are averaged over this many minutes. 0 keeps each one. The default shrinks for a short log.
        startup: Readings within this many minutes of the machine's being off are left out.
        inference: "gradient", or "gibbs" for the paper's sampler.
        copula: "spline", "clayton", "frank", "amh" or "independence".
        order: Of the health states' differential equation.
        mu: Its coefficients μ₀ to μₙ₋₁, with days as the unit of time, or "learn". They give the paper's model.
        bounds: Whether the prior bounds the tilts and the noise. Off gives the paper's model, for a precise log.
        disturbance: Whether the power also has passing disturbances. The paper's model has none.
        curvature: Whether the response may bend away from the physics.
        surface: Whether it bends by a surface that goes on learning, and steps are looked for. Without it, and always
            under the Gibbs sampler, it bends by one quadratic term, if that predicts the log better.
        chains: Of the Gibbs sampler.
        sweeps: The most that it runs after its warm-up. It stops once it has converged.
        seed: Fixes every random choice.
    """

    def __init__(
        self,
        *,
        physics: PhysicsName | Callable[..., torch.Tensor] = "auto",
        baseline: float | tuple[float | str, float | str] = 0.1,
        threshold: float = 0.03,
        worse: Literal["higher", "lower"] = "higher",
        interval: float = 60.0,
        startup: float = 60.0,
        inference: str = "gradient",
        copula: str = "spline",
        order: int = 1,
        mu: Literal["learn"] | float | Sequence[float] | None = None,
        bounds: bool = True,
        disturbance: bool = True,
        curvature: bool = True,
        surface: bool = True,
        chains: int = 8,
        sweeps: int = 4000,
        seed: int = 0,
    ) -> None:
        if callable(physics):
            Physics.of(physics)
        elif not str(physics).startswith(_OWN):
            check_choice("physics", physics, ("auto", *CHILLERS, NO_PHYSICS))
        if isinstance(baseline, list | tuple) and len(baseline) == 2:
            first, last = (each if _is_number(each) else str(each) for each in baseline)
            baseline = first, last
        elif not (_is_number(baseline) and 0 < baseline <= 1):  # type: ignore[operator]
            raise OptionError(f"baseline must be a share of the log in (0, 1], or two times, not {baseline!r}.")
        for name, value in {"threshold": threshold, "interval": interval, "startup": startup}.items():
            if not (_is_number(value) and value >= 0):
                raise OptionError(f"{name} must be a number, at least 0, not {value!r}.")
        if threshold >= 1:
            raise OptionError(f"threshold is a fraction: for {threshold:g}% give {threshold / 100:g}.")
        check_choice("inference", inference, ("gradient", "gibbs"))
        check_choice("copula", copula, tuple(COPULAS))
        check_choice("disturbance", disturbance, (True, False))
        check_choice("curvature", curvature, (True, False))
        check_choice("bounds", bounds, (True, False))
        check_choice("surface", surface, (True, False))
        check_choice("worse", worse, ("higher", "lower"))
        for name, value, least in (
            ("order", order, 1),
            ("chains", chains, 2),
            ("sweeps", sweeps, 10),
            ("seed", seed, 0),
        ):
            check_count(name, value, least)
        if inference == "gibbs" and order != 1:
            raise OptionError("The Gibbs sampler is for order=1. Use inference='gradient' for a higher order.")
        if inference == "gibbs" and mu is not None:
            raise OptionError("The Gibbs sampler is for equation 28, in which mu is zero. Use inference='gradient'.")
        self.mu, self.bounds = _checked_mu(mu, order), bounds
        self.physics, self.baseline, self.threshold = physics, baseline, threshold
        self.interval, self.startup, self.inference, self.copula = interval, startup, inference, copula
        self.order, self.disturbance, self.curvature = order, disturbance, curvature
        self.surface, self.worse, self.chains, self.sweeps, self.seed = surface, worse, chains, sweeps, seed
        self._machines: dict[Label, Machine | TrackedMachine] = {}

    @property
    def units(self) -> list[Label]:
        """The ids of the fitted machines. A log without ids has the one id ""."""
        if not self._machines:
            raise NotFittedError("This HealthModel has not been fitted. Call fit(log) first.")
        return list(self._machines)

    def fit(self, log: HealthLog | pd.DataFrame, trainer: L.Trainer | None = None, *, jobs: int | None = None) -> Self:
        """Learn from a log, forgetting any earlier fit. A fit that fails leaves the model as it was.

        Args:
            log: A `HealthLog`, or a frame with its default columns.
            trainer: Chooses devices, logging and limits. The default runs on the CPU and writes nothing.
            jobs: How many machines may be fitted at once. By default one on each core, if there is work enough.
                With a trainer they are fitted in turn.
        """
        log, candidates = _as_log(log), self._candidates()
        settings = Settings._make(getattr(self, name) for name in Settings._fields)
        if jobs is not None:
            check_count("jobs", jobs, 1)
        if self.physics == "auto" and not set(CHILLER_CONDITIONS) <= set(log.conditions):
            candidates = []
        if not log.conditions:
            raise OptionError("Name the columns on which the response depends: --conditions (conditions= in Python).")
        if not candidates and not settings.tracked:
            raise OptionError(
                "Without physics there is only the learned surface, which needs the default surface, curvature, "
                "inference, mu and bounds. For the paper's model, give the machine's physics."
            )
        machines = fit_machines(log, candidates, settings, trainer, self.seed, jobs)
        self._machines, self._settings, self._clock, self._response = machines, settings, log.clock, log.response
        self._flows = dict(log.assumed_flows)
        return self

    def update(self, log: HealthLog | pd.DataFrame) -> Self:
        """Add readings, which may overlap the earlier ones. The parameters and the baseline stay as fitted."""
        machines = dict(self._machines)
        for label, new in self._match(_as_log(log)).items():
            held = machines[label].readings
            split = int(np.searchsorted(held.times, new.times[0]))
            joined = held.select(slice(split)).then(
                in_order(held.select(slice(split, None)).then(new), self._clock, label)
            )
            machine = machines[label] = machines[label].with_readings(joined, self._clock, label)
            # Without the user's function, the filter waits for the next prediction.
            if isinstance(machine, TrackedMachine) and not str(self.physics).startswith(_OWN):
                machines[label] = machine.followed(self._physics_of(machine), label)
        self._machines = machines
        return self

    def predict(self, log: HealthLog | pd.DataFrame | None = None, unit: Label | None = None) -> Health:
        """One machine's health.

        Args:
            log: By default the readings that the model holds. Otherwise these, after the held ones that precede them.
            unit: Which machine, if there are several.
        """
        given = None if log is None else self._match(_as_log(log))
        choices = self.units if given is None else list(given)
        if unit is None and len(choices) > 1:
            raise OptionError(
                f"There are several machines: {listed(choices)}. Choose one with unit=, or use to_frame()."
            )
        label = choices[0] if unit is None else _find(unit, choices)
        if label is None:
            raise OptionError(f"There is no machine {unit!r}, only {listed(choices)}.")
        machine = self._machines[label]
        if given is not None:
            earlier = machine.readings.select(machine.readings.times < given[label].times[0])
            machine = machine.with_readings(earlier.then(given[label]), self._clock, label)
        physics, wording = (
            self._physics_of(machine),
            Wording(label, self._response, self.threshold, self.worse, self.seed),
        )
        if isinstance(machine, TrackedMachine):
            return TrackedHealth(machine.followed(physics, label), physics, self._clock, wording)
        assert physics is not None
        with isolated(self.seed):
            return PaperHealth(machine, physics, self._settings, self._clock, wording)

    def to_frame(self, as_known: bool = False, level: float = 0.95) -> pd.DataFrame:
        """`Health.to_frame` of every machine, after a column `unit` if the log has ids."""
        return join_frames({unit: self.predict(unit=unit).to_frame(as_known, level) for unit in self.units})

    def options(self) -> dict[str, Any]:
        return super().options() | ({"physics": _OWN + Physics.of(self.physics).name} if callable(self.physics) else {})

    def _candidates(self) -> list[Physics]:
        if callable(self.physics):
            return [Physics.of(self.physics)]
        if self.physics.startswith(_OWN):
            name = self.physics.removeprefix(_OWN)
            raise OptionError(
                f"This model uses your physics function {name}, and a model file holds no code. Give it again: "
                f"model.physics = {name}, or --physics on the command line."
            )
        return [Physics.of(function) for name, function in CHILLERS.items() if self.physics in (name, "auto")]

    def _physics_of(self, machine: Machine | TrackedMachine) -> Physics | None:
        physics = {each.name: each for each in self._candidates()}.get(machine.physics)
        if physics is None and machine.physics != NO_PHYSICS:
            raise OptionError(f"This model was fitted with the physics {machine.physics}. Set that, or fit again.")
        return physics

    def _match(self, log: HealthLog) -> dict[Label, Readings]:
        """A log's readings under the model's ids and in the order of its columns."""
        units, matched = self.units, {}
        self._clock.check_matches(log.clock)
        for label, readings in log.machines.items():
            known = units[0] if label == ONLY_MACHINE and len(units) == 1 else _find(label, units)
            if known is None:
                continue
            machine = self._machines[known]
            if missing := [name for name in machine.reference if name not in log.conditions]:
                raise DataError(f"The model was fitted with the conditions {missing}, which the new readings lack.")
            columns = [0, *(1 + log.conditions.index(name) for name in machine.reference)]
            values, count = readings.values[:, columns], machine.rules.sources
            if (label in log.assumed_flows) != (known in self._flows):
                raise DataError(
                    "Either the model's log or the new one assumes a constant flow, so their loads cannot be compared. "
                    "Read both with the same flags, or fit again."
                )
            if known in self._flows:
                values[:, 1] *= self._flows[known] / log.assumed_flows[label]
            sources = log.sources.get(label, np.full((len(values), count), np.nan))[:, :count]
            matched[known] = Readings(readings.times, np.hstack([values, sources]))
            if log.load_factor is not None:
                machine.rules.check_units(matched[known], log.load_factor)
        if len(matched) < len(log.machines):
            unknown = [label for label in log.machines if _find(label, units) is None]
            message = f"The model has no machine {listed(unknown)}, only {listed(units)}. Fit again to add a machine."
            if not matched:
                raise DataError(message)
            warnings.warn(message, DataWarning, stacklevel=3)
        return matched

    def export_state(self) -> dict[str, Any]:
        return {
            "machines": [(unit, self._machines[unit].to_state()) for unit in self.units],
            "settings": self._settings._asdict(),
            "clock": asdict(self._clock),
            "response": self._response,
            "flows": list(self._flows.items()),
        }

    def import_state(self, state: dict[str, Any]) -> None:
        self._settings, self._clock = Settings(**state["settings"]), Clock(**state["clock"])
        # A file from before there was a surface holds a model without one.
        self.surface, self._response = self._settings.surface, state.get("response")
        self._flows = dict(state.get("flows", []))
        kind = TrackedMachine if self._settings.tracked else Machine
        self._machines = {unit: kind.from_state(machine) for unit, machine in state["machines"]}


def join_frames(frames: dict[Label, pd.DataFrame]) -> pd.DataFrame:
    """One table from each machine's. A state that a machine's physics lacks is empty in its rows."""
    if list(frames) == [ONLY_MACHINE]:
        return frames[ONLY_MACHINE]
    return pd.concat(frames, names=["unit"], sort=False).reset_index("unit").reset_index(drop=True)


def _as_log(log: HealthLog | pd.DataFrame) -> HealthLog:
    return log if isinstance(log, HealthLog) else HealthLog.from_frame(log)


def _find(label: Label, labels: list[Label]) -> Label | None:
    return next((each for each in labels if fold(each) == fold(label)), None)


def _checked_mu(mu: Any, order: int) -> Any:
    if mu is None or (isinstance(mu, str) and mu == "learn"):
        return mu
    values = list(mu) if isinstance(mu, list | tuple | np.ndarray) else [mu]
    if len(values) != order or not all(_is_number(value) and value >= 0 for value in values):
        raise OptionError(f"mu must be 'learn', or {order} numbers for order={order}, each at least 0, not {mu!r}.")
    if np.roots([1, *values[::-1]]).real.max() > 1e-9:
        raise OptionError(f"With mu={mu!r} the states would swing ever wider. Give coefficients of a stable equation.")
    return [float(value) for value in values]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool) and math.isfinite(value)
