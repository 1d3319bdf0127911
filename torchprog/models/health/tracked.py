"""What the model with a learned surface knows of one machine: how it is fitted, and how it takes new readings."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Label
from torchprog.data.healthlog import HealthLog, Readings, of_machine
from torchprog.errors import FitError
from torchprog.models.health.groundwork import Groundwork, Settings, scaled_gaps, within
from torchprog.models.health.history import History
from torchprog.models.health.inference import Posterior
from torchprog.models.health.learning import NoiseFit, sample_of
from torchprog.models.health.notices import warn_of_rows
from torchprog.models.health.response import ResponseMap
from torchprog.preparation.steady import SteadyState
from torchprog.reading.logclock import Clock
from torchprog.statespace.dynamics import SlowDynamics
from torchprog.statespace.physics import Physics
from torchprog.statespace.regression import Jump, Rows
from torchprog.statespace.surface import Surface
from torchprog.statespace.tracker import STEP, Known, Tracker, Watch

_YEAR = 365.25 * 86400
# So many readings choose the physics, and so many give the noise levels.
_FOR_PHYSICS, _FOR_NOISE = 400, 1600
# The filter is kept every so many readings, for a few times back. New rows may change the readings just before them.
_STRIDE, _KEPT = 128, 3


class Frame(NamedTuple):
    """What turns steady readings into a state-space model, but for the parameters.

    Attributes:
        span: The length of the fitted log, which is the unit of time.
        step: The usual gap, in that unit.
        years: That length in years. A log whose unit of time is unknown counts as a third of one.
        size: The usual number of rows in an average.
        states: The number of health states.
        order: Of their differential equation.
        copula: Its name.
        disturbance: Whether there is one.
    """

    span: float
    step: float
    years: float
    size: float
    states: int
    order: int
    copula: str
    disturbance: bool

    def dynamics(self, gaps: Tensor) -> SlowDynamics:
        return SlowDynamics(gaps, self.step, self.states, self.order, self.copula, self.disturbance, self.years)

    def watch(self, response: ResponseMap) -> Watch:
        """A change must last for a day, or a twentieth of a shorter log, and for a few readings."""
        slope, passing = np.zeros((2, self.states * (self.order + 1) + self.disturbance))
        slope[: self.states], passing[-1] = response.slope, self.disturbance
        lasting = max(min(86400 / _YEAR / self.years, 0.05), 2 * self.step)
        return Watch(slope, passing, self.states, lasting, round(lasting / self.step))

    def rows(self, response: ResponseMap, history: History, steps: slice | Integers) -> Rows:
        spread = np.maximum(self.size / history.sizes[steps], 1)
        return response.rows(history.steady.values[steps], spread, self.watch(response).passing)


@dataclass(frozen=True)
class TrackedMachine:
    """One machine's readings so far, all that was learned from those that it was fitted on, and the filter after them.

    Attributes:
        history: The rows and the steady readings.
        rules: Turn the one into the other.
        baseline: The first and last time of the baseline period.
        reference: Its median conditions, by name.
        frame: The model's shape.
        physics: The name of the chosen physics.
        response: The arguments of the `ResponseMap`.
        scores: For each physics that was tried, the mean log density of its one-step predictions.
        posterior: Of the parameters.
        parameters: Those that the filter uses.
        trackers: The filter at a few earlier readings, and last at the latest that it has seen.
        known: What it knew at each, or None before the first.
    """

    history: History
    rules: SteadyState
    baseline: tuple[float, float]
    reference: dict[str, float]
    frame: Frame
    physics: str
    response: dict[str, Any]
    scores: dict[str, float]
    posterior: Posterior
    parameters: Tensor
    trackers: tuple[Tracker, ...] = ()
    known: Known | None = None

    @property
    def readings(self) -> Readings:
        return self.history.readings

    @property
    def span(self) -> float:
        return self.frame.span

    @classmethod
    def fit(
        cls, log: HealthLog, label: Label, candidates: list[Physics], settings: Settings, trainer: L.Trainer | None
    ) -> TrackedMachine:
        """Choose the physics by itself, learn the noise levels with the surface, and again if there are jumps."""
        history, rules, baseline, reference, span, step = Groundwork.of(log, label, settings)
        (times, values), medians = history.steady, np.array(list(reference.values()))
        surface = Surface.of(values[:, 1:], medians) if log.load_factor is None else Surface.of_chiller(medians)
        size = float(np.abs(values[within(baseline, times), 0]).mean() or 1) if rules.signed else None
        years = span * log.clock.seconds / _YEAR if log.clock.seconds else 1 / 3
        options = settings.order, settings.copula, settings.disturbance
        frame = Frame(span, step, years, float(np.median(history.sizes)), 1, *options)

        def learner(response: ResponseMap, most: int, jumps: list[Jump], bent: bool, start: Any = None) -> NoiseFit:
            shaped, steps = frame._replace(states=response.count), sample_of(len(times), most)
            rows = shaped.rows(response, history, steps)
            _check_finite(rows, response.name, label)
            placed = [jump._replace(step=int(np.searchsorted(steps, jump.step))) for jump in jumps]
            rows = rows if bent else rows._replace(features=rows.features[:, :0])
            dynamics = shaped.dynamics(scaled_gaps(times[steps], span))
            return NoiseFit(dynamics, rows, placed, surface.hinges * bent, start)

        def density(likelihood: float) -> float:
            sizes = values[sample_of(len(times), _FOR_PHYSICS), 0]
            return float(likelihood / len(sizes) - (math.log(size) if size else np.log(sizes).mean()))

        forms: list[Physics | None] = [*candidates] or [None]
        maps = [ResponseMap.fit(each, log.conditions, values, surface, size) for each in forms]
        scores = {
            each.name: density(learner(each, _FOR_PHYSICS, [], bent=False).run(trainer).log_likelihood)
            for each in maps[: len(candidates)]
        }
        response = max(maps, key=lambda each: scores.get(each.name, 0)).smoothed(values[:, 1:])
        physics = None if response.physics is None else response.physics.physics
        frame = frame._replace(states=response.count)

        def machine(fit: NoiseFit, posterior: Posterior, parameters: Tensor) -> TrackedMachine:
            arguments = response.arguments() | {"surface": surface._replace(roughness=fit.roughness)._asdict()}
            fields = history, rules, baseline, reference, frame, response.name, arguments, scores, posterior, parameters
            return cls(*fields).followed(physics, label)

        fit = learner(response, _FOR_NOISE, [], bent=True).run(trainer)
        # A step that was not allowed for has passed for a level that wanders, which would hide it.
        stiff, level = fit.mode.data.clone(), fit.dynamics.names.index("wander_level")
        stiff[level] = stiff[level].minimum(fit.dynamics.prior_mean[level])
        jumps = _suspects(machine(fit, Posterior(stiff, stiff, stiff), stiff), response)
        for allowed in ([jumps] if jumps else []) + [[]]:
            final = (
                learner(response, _FOR_NOISE, allowed, bent=True, start=fit.mode.data).run(trainer) if allowed else fit
            )
            check = learner(response, _FOR_PHYSICS, allowed, bent=True, start=final.mode.data)
            check.roughness, posterior = final.roughness, final.laplace()
            scores[f"{response.name} with surface"] = density(check.likelihood(final.mode.data[None])[0])
            fitted = machine(final, posterior, _representative(posterior, len(final.dynamics.names)))
            if fitted.trackers[-1].jumps:  # Else the suspects were passing ones, which the noise levels must cover.
                break
        return fitted

    def with_readings(self, readings: Readings, clock: Clock, label: Label) -> TrackedMachine:
        """The same fit on other rows, with the filter taken back to before the first reading that they change."""
        history, shared = self.history.changed(readings, self.rules)
        warn_of_rows(self.rules, readings, history.kinds, self.history.kinds, clock, label)
        return replace(self, history=history, trackers=tuple(each for each in self.trackers if each.done <= shared))

    def followed(self, physics: Physics | None, label: Label) -> TrackedMachine:
        """The same with the filter run on to the last reading."""
        times, trackers = self.history.steady.times, list(self.trackers)
        done = trackers[-1].done if trackers else 0
        parts = [Known._make(field[:done] for field in self.known)] if self.known and done else []
        if done == len(times):
            return replace(self, known=parts[0] if parts else None)
        response = ResponseMap(physics, **self.response)
        rows, watch = self.frame.rows(response, self.history, slice(done, None)), self.frame.watch(response)
        _check_finite(rows, self.physics, label)
        gaps = scaled_gaps(times[max(done - 1, 0) :], self.span)[min(done, 1) :]
        moves = self.frame.dynamics(gaps).moves(self.parameters[None])
        ages, baseline = (times[done:] - times[0]) / self.span, within(self.baseline, times[done:])
        tracker = trackers[-1] if trackers else Tracker.start(moves.first[0], rows.features.shape[1], watch)
        while tracker.done < len(times):
            part = slice(tracker.done - done, (tracker.done // _STRIDE + 1) * _STRIDE - done)
            these = moves._replace(gap=moves.gap[part]), rows.select(part), ages[part], baseline[part]
            tracker, known = tracker.after(*these, watch)
            known.predicted[:, 0] += response.link(self.history.steady.values[done:][part, 0]) - rows.y[part]
            trackers = [*[each for each in trackers if each.done % _STRIDE == 0][-_KEPT:], tracker]
            parts.append(known)
        known = Known._make(np.concatenate(field) for field in zip(*parts, strict=True))
        return replace(self, trackers=tuple(trackers), known=known)

    def to_state(self) -> dict[str, Any]:
        return vars(self) | {
            "history": self.history.to_state(),
            "rules": asdict(self.rules),
            "posterior": self.posterior._asdict(),
            "trackers": [[_saved(field) for field in vars(each).values()] for each in self.trackers],
            "known": self.known and [torch.tensor(field) for field in self.known],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> TrackedMachine:
        trackers = [Tracker(*map(_loaded, each)) for each in state["trackers"]]
        return replace(
            cls(**state),
            history=History.from_state(state["history"]),
            rules=SteadyState(**state["rules"]),
            frame=Frame(*state["frame"]),
            posterior=Posterior(**state["posterior"]),
            trackers=tuple(replace(each, jumps=[Jump(*jump) for jump in each.jumps]) for each in trackers),
            known=state["known"] and Known(*map(_loaded, state["known"])),
        )


def _suspects(machine: TrackedMachine, response: ResponseMap) -> list[Jump]:
    """The jumps that were found, or else the greatest surprise: a step may hide in the disturbance that it swells."""
    assert machine.known is not None
    jumps, (mean, variance) = machine.trackers[-1].jumps, machine.known.predicted.T
    surprise = np.abs(response.link(machine.history.steady.values[:, 0]) - mean) / np.sqrt(variance)
    if jumps or surprise.max() < math.sqrt(2 * math.log(len(mean))) + 0.5:
        return jumps
    return [Jump(int(surprise.argmax()), 0, STEP**2)]


def _representative(posterior: Posterior, count: int) -> Tensor:
    """The mode, with each of the first parameters at its posterior mean: the data leave a skewed posterior."""
    return torch.cat([(posterior.weights @ posterior.draws[:, :count].exp()).log(), posterior.mode[count:]])


def _check_finite(rows: Rows, physics: str, label: Label) -> None:
    if not all(np.isfinite(field).all() for field in rows):
        raise FitError(f"The physics {physics} gave no finite answer{of_machine(label)}. Look for extreme readings.")


def _saved(value: Floats | Any) -> Any:
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def _loaded(value: Any) -> Any:
    return value.numpy() if isinstance(value, Tensor) else value
