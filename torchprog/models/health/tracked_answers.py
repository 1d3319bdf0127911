"""The answers of the model with a surface. What was known at each time is at hand; hindsight is worked out if asked."""

from __future__ import annotations

import functools
import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.models.health.answers import Health, Wording, band
from torchprog.models.health.forecast import Outlook
from torchprog.models.health.groundwork import scaled_gaps
from torchprog.models.health.response import ResponseMap
from torchprog.models.health.tracked import TrackedMachine
from torchprog.reading.logclock import Clock
from torchprog.statespace.dynamics import SlowDynamics
from torchprog.statespace.excess import Mixture, Relative
from torchprog.statespace.physics import Physics
from torchprog.statespace.regression import Hindsight, Jump
from torchprog.statespace.smoother import sample_paths

_DRAWS, _STEPS_TOLD = 16, 3
# The standard deviation of slow errors that no log can tell from health, such as those of noisy conditions.
_SLOW_ERROR = 0.0025
# A step that later readings have shrunk below this was a passing disturbance. The filter has undone it by itself.
_LEAST_STEP_TOLD = 0.01


class TrackedHealth(Health):
    _leans_on = "the map that was learned on the way"
    finds_steps = True

    def __init__(self, machine: TrackedMachine, physics: Physics | None, clock: Clock, wording: Wording) -> None:
        super().__init__(machine, machine.history, clock, wording)
        assert machine.known is not None
        self._machine, self._known, self._tracker = machine, machine.known, machine.trackers[-1]
        self._map = ResponseMap(physics, **machine.response)
        self._scale, self._slope = self._map.scale, torch.from_numpy(machine.frame.watch(self._map).slope)
        self._names, self._takes = (["level"], []) if physics is None else (list(physics.guesses), physics.conditions)

    def steps(self, level: float = 0.95) -> pd.DataFrame:
        rows = [jump.step for jump in self._tracker.jumps if jump.state == 0]
        sizes = self._change(*np.reshape(self._tracker.sizes, (-1, 2)).T * self._map.slope[0] ** np.c_[[1, 2]])
        steps = pd.DataFrame({"time": self.readings.time.array[rows]} | band("size", sizes, level))
        return steps[steps["size"].abs() >= _LEAST_STEP_TOLD].reset_index(drop=True)

    @functools.cached_property
    def _dynamics(self) -> SlowDynamics:
        return self._machine.frame.dynamics(scaled_gaps(self._steady.times, self._span))

    @functools.cached_property
    def _hindsight(self) -> Hindsight:
        machine = self._machine
        rows = machine.frame.rows(self._map, machine.history, slice(None))._replace(spread=self._known.spread)
        shocks = [Jump(t, len(self._slope) - 1, x) for t, x in enumerate(self._known.shock.tolist()) if x]
        return Hindsight(self._dynamics.moves(machine.parameters[None]), rows, self._tracker.jumps + shocks)

    def _change(self, mean: Floats | Tensor, variance: Floats | Tensor) -> Mixture | Relative:
        """A change of the linked response, as a fraction."""
        normal = Mixture(torch.as_tensor(mean)[None], torch.as_tensor(variance)[None])
        return Relative(normal, 1) if self._map.logarithmic else normal

    def _excess(self, as_known: bool) -> Mixture | Relative:
        shares = self._within / self._within.sum()
        mean, variance = self._known.change.T if as_known else self._hindsight.contrast(self._slope, shares)
        return self._change(mean, variance + _SLOW_ERROR**2)

    def _latest(self) -> Mixture | Relative:
        mean, variance = self._known.change[-1]
        return self._change(mean, variance + _SLOW_ERROR**2)

    def _states(self, as_known: bool) -> Mixture:
        source, frame = self._known if as_known else self._hindsight, self._machine.frame
        mean, cov = torch.as_tensor(source.mean), torch.as_tensor(source.cov)
        first, last = slice(frame.states), slice(frame.states * frame.order, frame.states * (frame.order + 1))
        states, jacobian = self._map.states(mean[:, first])
        rates = jacobian * self._day**frame.order
        variances = [(x @ cov[:, part, part] * x).sum(-1) for x, part in ((jacobian, first), (rates, last))]
        means = states, (rates @ mean[:, last, None])[..., 0]
        return Mixture(torch.cat(means, -1)[None], torch.cat(variances, -1)[None])

    def _one_step(self) -> Mixture | Relative:
        mean, variance = torch.from_numpy(self._known.predicted.T[:, None])
        if self._map.logarithmic:
            return Relative(Mixture(mean + math.log(self._scale), variance), 0)
        return Mixture(mean * self._scale, variance * self._scale**2)

    def _fixed(self, conditions: Floats) -> Tensor:
        coefficients = self._tracker.mean[len(self._slope) + 2 :]
        return self._response(conditions, self._known.mean[-1], coefficients)

    def _modelled(self, conditions: Floats, worn: bool) -> Tensor:
        now = self._hindsight.mean
        state = now if worn else self._within @ now / self._within.sum()
        return self._response(conditions, state.numpy(), self._hindsight.coefficients)

    def _response(self, conditions: Floats, state: Floats, coefficients: Floats) -> Tensor:
        value, effects = self._map.expected(conditions)
        value += (effects * state[..., : self._map.count]).sum(-1) + self._map.surface.features(
            conditions
        ) @ coefficients
        return torch.from_numpy(np.exp(value) if self._map.logarithmic else value) * self._scale

    def _futures(self, gap: Tensor) -> Tensor:
        size, draws = len(self._slope) + 1, self._posterior.thinned(_DRAWS)
        mean, cov = torch.from_numpy(self._tracker.mean[:size]), torch.from_numpy(self._tracker.cov[:size, :size])
        cov = cov + torch.block_diag(0 * cov[1:, 1:], cov.new_tensor((_SLOW_ERROR * self._tracker.counted) ** 2))
        outlook = Outlook(mean.expand(_DRAWS, -1), cov.expand(_DRAWS, -1, -1))
        frame = self._machine.frame
        states, total = outlook.paths(frame.dynamics(gap), draws, frame.step, self._generator())
        change = (torch.stack([x @ self._slope for x in states], -1) - total / self._tracker.counted).flatten(0, 1)
        return change.expm1() if self._map.logarithmic else change

    def _noise(self, samples: int) -> Tensor:
        generator = self._generator()
        chain, y = self._hindsight.drawn(samples, generator)
        return self._dynamics.residuals(self._hindsight.model, y, sample_paths(chain, 1, generator)[0])

    def _remarks(self) -> list[str]:
        steps = self.steps()
        told = ", ".join(f"{step['size']:+.1%} at {step['time']}" for step in steps[-_STEPS_TOLD:].to_dict("records"))
        if len(steps) > _STEPS_TOLD:
            return [f"There were {len(steps)} steps, and the last were {told}.", *super()._remarks()]
        return [f"It stepped by {told}."] * bool(told) + super()._remarks()
