"""The answers of the paper's model, which mix the filters of several draws of its parameters."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.data.healthlog import of_machine
from torchprog.errors import FitError
from torchprog.models.health.answers import Health, Wording
from torchprog.models.health.forecast import Outlook
from torchprog.models.health.groundwork import Settings, conditions_for, scaled_gaps
from torchprog.models.health.history import History
from torchprog.models.health.inference import STEPS_PER_BATCH, linearised
from torchprog.models.health.machine import Machine, dynamics_for
from torchprog.reading.logclock import Clock
from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.excess import Mixture, excess
from torchprog.statespace.extended import Extended
from torchprog.statespace.kalman import Filtered, StateSpace, kalman_filter
from torchprog.statespace.linkage import Increments
from torchprog.statespace.physics import Physics, ScaledPhysics
from torchprog.statespace.smoother import Smoothed, backward_chain, sample_paths, smooth

_DRAWS = 16


class PaperHealth(Health):
    @torch.no_grad()
    def __init__(self, machine: Machine, physics: Physics, settings: Settings, clock: Clock, wording: Wording) -> None:
        history = History.of(machine.readings, machine.rules)
        self._physics = ScaledPhysics(physics, **machine.scaling)
        self._scale, self._names, self._takes = self._physics.scale, list(physics.guesses), physics.conditions
        super().__init__(machine, history, clock, wording)
        self._machine, self._settings, self._checks = machine, settings, machine.diagnostics
        self._conditions = conditions_for(physics, tuple(self.reference), history.steady.values[:, 1:])
        self._draws = machine.posterior.thinned(_DRAWS)
        response = self._power[:, None] / self._physics.scale
        linear = linearised(self._physics, self._dynamics(machine.posterior.mode), self._conditions, response)
        self._design, self._y = linear.model.design, linear.y
        self._shift = self._correction(linear) if machine.linked and self._dynamics.copula.raw.numel() else None
        distinct, index = self._draws.unique(dim=0, return_inverse=True)
        parts = [self._infer(part) for part in distinct.split(max(1, STEPS_PER_BATCH // len(self._y)))]
        self._beliefs = _Beliefs._make(
            type(field[0])._make(torch.cat(x)[index] for x in zip(*field, strict=True))
            for field in zip(*parts, strict=True)
        )
        if not all(x.isfinite().all() for x in self._beliefs.excess):
            raise FitError(
                f"The physics {self.physics} gave no finite answer{of_machine(self.unit)}. Look for extreme readings."
            )

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        gaps = scaled_gaps(self._steady.times, self._span)
        return dynamics_for(self._physics, self._settings, gaps, self._machine.step, self._machine.mu)

    def _excess(self, as_known: bool) -> Mixture:
        return self._beliefs.known_excess if as_known else self._beliefs.excess

    def _latest(self) -> Mixture:
        return Mixture(*(x[:, -1] for x in self._beliefs.excess))

    def _states(self, as_known: bool) -> Mixture:
        return self._beliefs.known_states if as_known else self._beliefs.states

    def _one_step(self) -> Mixture:
        return self._beliefs.one_step

    def _fixed(self, conditions: Floats) -> Tensor:
        physics = self._physics.physics
        return physics.response(self._physics.origin, conditions_for(physics, tuple(self.reference), conditions))[:, 0]

    def _modelled(self, conditions: Floats, worn: bool) -> Tensor:
        now, given = self._beliefs.scaled.mean, conditions_for(self._physics.physics, tuple(self.reference), conditions)
        return self._physics(now if worn else self._within @ now / self._within.sum(), given)[:, 0] * self._scale

    def _futures(self, gap: Tensor) -> Tensor:
        machine, generator = self._machine, self._generator()
        dynamics = dynamics_for(self._physics, self._settings, gap, machine.step, machine.mu)
        states, base = self._beliefs.outlook.paths(
            dynamics, self._draws, machine.step if machine.linked else None, generator
        )
        return (torch.cat([self._physics(x, self._physics.reference) for x in states], -1) / base - 1).flatten(0, 1)

    def _noise(self, samples: int) -> Tensor:
        model = self._model(self._posterior.thinned(samples))
        paths = sample_paths(backward_chain(model, kalman_filter(model, self._y)), 1, self._generator())[0]
        return self._dynamics.residuals(model, self._y, paths)

    def _model(self, draws: Tensor) -> StateSpace:
        return self._dynamics(draws)._replace(design=self._design)

    def _correction(self, linear: Extended) -> Tensor | None:
        """The shift that stands for the copula's departure from the Gaussian one, if the readings can tell any."""
        dynamics, model = self._dynamics, linear.model
        increments = Increments.of(model, backward_chain(model, linear.filtered), dynamics.pair)
        if not len(increments.steps):
            return None
        return increments.shift(model, dynamics.link(self._posterior.mode), dynamics.pair, len(self._y))

    def _infer(self, draws: Tensor) -> _Beliefs:
        model, scale = self._model(draws), self._physics.scale
        filtered = kalman_filter(model, self._y)
        chain = backward_chain(model, filtered)
        known, _ = excess(self._physics, self._within, chain, filtered)
        if self._shift is not None:  # It draws on later readings, so it is for hindsight alone.
            shifted = model._replace(shift=self._shift)
            chain = backward_chain(shifted, kalman_filter(shifted, self._y))
        smoothed = smooth(chain)
        whole, base = excess(self._physics, self._within, chain, smoothed)
        error, variance = (x[..., 0] for x in filtered.innovations[:2])
        one_step = Mixture(self._power - scale * error, scale**2 * variance)
        states = Mixture(smoothed.mean, smoothed.cov.diagonal(dim1=-2, dim2=-1).clone()), self._physical(smoothed)
        return _Beliefs(whole, known, *states, self._physical(filtered), one_step, Outlook.of(smoothed, base))

    def _physical(self, states: Filtered | Smoothed) -> Mixture:
        """The health states and their drifts, in the user's units."""
        physics, dynamics = self._physics, self._dynamics
        blocks = [physics.basis, physics.basis.new_zeros(0, dynamics.lasting - 2 * dynamics.count)]
        blocks.append(physics.basis * self._day**self._settings.order)
        matrix = torch.block_diag(*blocks, physics.basis.new_zeros(0, dynamics.disturbance + dynamics.curvatures))
        origin = torch.cat([physics.origin, matrix.new_zeros(len(matrix) - dynamics.count)])
        return Mixture(origin + states.mean @ matrix.T, (states.cov @ matrix.T * matrix.T).sum(-2))


class _Beliefs(NamedTuple):
    excess: Mixture
    known_excess: Mixture
    scaled: Mixture
    states: Mixture
    known_states: Mixture
    one_step: Mixture
    outlook: Outlook
