"""What the health model says of one machine."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.data.fleet import Label
from torchprog.data.healthlog import of_machine
from torchprog.errors import DataError, FitError, NotAvailableError, OptionError
from torchprog.models.health.forecast import Forecast, Outlook
from torchprog.models.health.inference import STEPS_PER_BATCH, linearised
from torchprog.models.health.machine import LEAST_READINGS, Machine, Settings, conditions_for, dynamics_for, scaled_gaps
from torchprog.reading.logclock import Clock
from torchprog.statespace.excess import Mixture, excess
from torchprog.statespace.kalman import Filtered, StateSpace, kalman_filter
from torchprog.statespace.physics import Physics, ScaledPhysics
from torchprog.statespace.smoother import Smoothed, backward_chain, sample_paths, smooth

_DRAWS = 16


class Health:
    """One machine's health over its log. Every table has a row for each steady reading, after averaging.

    Attributes:
        unit: The machine's id, or "" if the log has none.
        physics: The name of the physics in use.
        physics_scores: For each physics that was tried, the mean log density of its one-step predictions.
        threshold: The excess above which the machine counts as degraded.
        baseline: The first and last time of the baseline period.
        reference: Its median conditions, in kW and kelvin for a chiller.
        rows: How many of the log's rows were `used`, `off`, `starting`, `incomplete` and `glitches`.
        readings: The steady readings: `time`, `power` and the conditions.
        sampled: Whether the parameters come from the Gibbs sampler.
    """

    @torch.no_grad()
    def __init__(
        self,
        unit: Label,
        machine: Machine,
        physics: Physics,
        settings: Settings,
        clock: Clock,
        threshold: float,
        seed: int,
    ) -> None:
        (times, values), self.rows = machine.rules.apply(machine.readings)
        within = (machine.baseline[0] <= times) & (times <= machine.baseline[1])
        if not within.any():
            raise DataError(f"The log{of_machine(unit)} has no steady reading in the baseline period of the fit.")
        names = tuple(machine.reference)
        self.unit, self.physics, self.physics_scores = unit, machine.physics, dict(machine.scores)
        self.threshold, self.reference = threshold, dict(machine.reference)
        self.baseline = tuple(clock.to_user(times[within][[0, -1]]))
        self.readings = pd.DataFrame(
            {"time": clock.to_user(times)} | dict(zip(("power", *names), values.T, strict=True))
        )

        self.sampled = bool(machine.diagnostics)

        self._machine, self._settings, self._clock, self._seed, self._now = machine, settings, clock, seed, times[-1]
        self._day = (86400 if clock.dated else 1) / machine.span
        self._within = torch.tensor(within, dtype=torch.float64)
        self._physics = ScaledPhysics(physics, **machine.scaling)
        self._dynamics = dynamics_for(self._physics, settings, scaled_gaps(times, machine.span), machine.step)
        self._conditions = conditions_for(physics, names, values[:, 1:])
        self._power, self._draws = torch.tensor(values[:, 0]), machine.posterior.thinned(_DRAWS)
        response = self._power[:, None] / self._physics.scale
        linear = linearised(self._physics, self._dynamics(machine.posterior.mode), self._conditions, response)
        self._design, self._y = linear.model.design, linear.y
        distinct, index = self._draws.unique(dim=0, return_inverse=True)
        parts = [self._infer(part) for part in distinct.split(max(1, STEPS_PER_BATCH // len(times)))]
        self._beliefs = _Beliefs._make(
            type(field[0])._make(torch.cat(x)[index] for x in zip(*field, strict=True))
            for field in zip(*parts, strict=True)
        )
        if not all(x.isfinite().all() for x in self._beliefs.excess):
            raise FitError(
                f"The physics {self.physics} gave no finite answer{of_machine(unit)}. Look for extreme readings."
            )

    @property
    def extrapolated(self) -> list[str]:
        """The conditions whose reference value lies so far outside the last fifth of the readings that the gap is
        worth 5% of the power. The excess then leans on the physics more than its interval shows.
        """
        scaled, recent = self._physics, self._conditions[-max(len(self._power) // 5, LEAST_READINGS) :]
        nearest = scaled.reference + (scaled.reference.clamp(*recent.aminmax(dim=0)) - scaled.reference).diag()
        there, here = (scaled.physics.response(scaled.origin, x) for x in (nearest, scaled.reference))
        return [name for name, x in zip(scaled.physics.conditions, there / here, strict=True) if abs(x - 1) > 0.05]

    def to_frame(self, as_known: bool = False, level: float = 0.95) -> pd.DataFrame:
        """`time`, `excess_power`, `excess_power_lo`, `excess_power_hi`, `p_degraded`, and then the health states.

        Args:
            as_known: Use at each time only the readings up to it, from the start of the baseline period on. By
                default each row draws on the whole log.
            level: The interval's probability.
        """
        belief = self._beliefs.known_excess if as_known else self._beliefs.excess
        states = (self._beliefs.known_states if as_known else self._beliefs.states).mean.T.numpy()
        columns = _band("excess_power", belief, level) | {"p_degraded": belief.above(self.threshold).numpy()}
        return self._frame(columns | dict(zip(self._physics.physics.guesses, states, strict=False)), as_known)

    def states(self, as_known: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Each health state and its drift a day (or a unit of time), with `_lo` and `_hi`."""
        belief, states = self._beliefs.known_states if as_known else self._beliefs.states, self._physics.physics.guesses
        names = [*states, *(f"{name}_drift" for name in states)]
        bands = [_band(name, Mixture(*(x[..., i] for x in belief)), level) for i, name in enumerate(names)]
        return self._frame({name: column for band in bands for name, column in band.items()}, as_known)

    def one_step(self, level: float = 0.95) -> pd.DataFrame:
        """Each reading's `power`, and `predicted` with its interval from its conditions and the readings before it."""
        return self._frame({"power": self._power.numpy()} | _band("predicted", self._beliefs.one_step, level))

    def one_step_scores(self) -> dict[str, float]:
        """The `rmse` of `one_step`, and the `coverage` of its 95% intervals."""
        frame = self.one_step()
        covered = frame.power.between(frame.predicted_lo, frame.predicted_hi)
        return {"rmse": math.sqrt(((frame.power - frame.predicted) ** 2).mean()), "coverage": float(covered.mean())}

    def cop_change(self) -> pd.DataFrame:
        """Split the COP's departure from the baseline into `weather`, `load`, `health` and `other`.

        The parts are fractions of the baseline's COP at the reference conditions, and add up to `change`. The first
        three are Shapley values: each is averaged over the orders in which the three could have changed. `other` is
        the noise and the passing disturbance.
        """
        physics = self._physics.physics
        if "load" not in physics.conditions:
            raise NotAvailableError(f"A COP needs a condition named load, and the physics {physics.name} has none.")
        now = self._beliefs.scaled.mean
        then, column = self._within @ now / self._within.sum(), physics.conditions.index("load")

        def cop(changed: set[str]) -> Tensor:
            moved = torch.tensor([("load" if name == "load" else "weather") in changed for name in physics.conditions])
            conditions = torch.where(moved, self._conditions, self._physics.reference)
            power = self._physics(now if "health" in changed else then, conditions)[:, 0] * self._physics.scale
            return conditions[:, column] / power

        base, parts = cop(set()), dict.fromkeys(("weather", "load", "health"), torch.zeros_like(self._power))
        for order in itertools.permutations(parts):
            for i, name in enumerate(order):
                parts[name] = parts[name] + (cop(set(order[: i + 1])) - cop(set(order[:i]))) / base / math.factorial(3)
        measured = self._conditions[:, column] / self._power
        change = measured / base - 1
        columns = {"cop": measured, "change": change} | parts | {"other": change - sum(parts.values())}
        return self._frame({name: values.numpy() for name, values in columns.items()})

    def forecast(self, limit: float = 0.1, horizon: Any = None) -> Forecast:
        """When the excess will first pass `limit`, if the states go on moving as they have.

        Args:
            limit: A fraction, such as 0.1.
            horizon: How far to look: days for a log with stamps, else its unit of time. By default the length of
                the fitted log.
        """
        length = self._machine.span if horizon is None else self._clock.duration(horizon)
        if isinstance(limit, bool) or not isinstance(limit, int | float) or not math.isfinite(limit):
            raise OptionError(f"limit must be a fraction such as 0.1, not {limit!r}.")
        gap = self._power.new_tensor([length / self._machine.span / Forecast.STEPS])
        model = dynamics_for(self._physics, self._settings, gap, self._machine.step)(self._draws)
        paths = self._beliefs.outlook.paths(model, self._physics, self._generator())
        return Forecast(limit, self._clock.to_user(self._now + np.linspace(0, length, Forecast.STEPS + 1)), paths)

    def parameters(self) -> pd.DataFrame:
        """Posterior draws, each with its `weight`.

        `noise` and `disturbance` are standard deviations in kW. `wander_*` are in kW and `drift_*` in kW a day, both
        per root day, and `duration` is in days; read the log's unit for the day if its times are numbers.
        `correlation` is that of the drifts of the level and the first tilt.
        """
        dynamics, (draws, weights, _) = self._dynamics, self._machine.posterior
        powers = {"wander": 0.5, "drift": self._settings.order + 0.5}
        columns = {
            name: draws[:, i].exp() * self._physics.scale * self._day ** powers.get(name.split("_")[0], 0)
            for i, name in enumerate(dynamics.names)
        }
        if dynamics.disturbance:
            columns["duration"] = dynamics.duration(draws) / self._day
        if dynamics.copula.raw.numel():
            columns["correlation"] = dynamics.link(draws).covariance()
        return pd.DataFrame({name: values.numpy() for name, values in (columns | {"weight": weights}).items()})

    def diagnostics(self) -> pd.DataFrame:
        """`r_hat` and `ess` of each parameter that the Gibbs sampler drew."""
        if not self.sampled:
            raise NotAvailableError("Only a model with inference='gibbs' has chains to diagnose.")
        names = [*self._dynamics.names, *(f"copula_{i}" for i in range(self._dynamics.copula.raw.numel()))]
        return pd.DataFrame({name: values.numpy() for name, values in self._machine.diagnostics.items()}, index=names)

    @torch.no_grad()
    def residuals(self, samples: int = 5) -> pd.DataFrame:
        """The standardised noise of the readings and of each scaled state, along each `sample` of their path."""
        dynamics = self._dynamics
        model = self._model(self._machine.posterior.thinned(samples))
        paths = sample_paths(backward_chain(model, kalman_filter(model, self._y)), 1, self._generator())[0]
        residuals, count = dynamics.residuals(model, self._y, paths), dynamics.count
        kept = [*range(1 + count), *range(1 + dynamics.lasting - count, residuals.shape[-1])]
        frame = pd.DataFrame(residuals[..., kept].flatten(0, 1).numpy(), columns=dynamics.names[: len(kept)])
        return frame.assign(sample=np.repeat(np.arange(samples), residuals.shape[1]))

    def copulas(self, samples: int = 50) -> Any:
        """A batch of posterior draws of the copula that links the drifts of the level and the first tilt."""
        return self._dynamics.link(self._machine.posterior.thinned(samples))

    def summary(self) -> str:
        """The answer in a few sentences."""
        belief = Mixture(*(x[:, -1] for x in self._beliefs.excess))
        (low, high), (start, end) = belief.interval(0.95), self.baseline
        caution = (
            f" The machine has not lately run near the baseline's {' and '.join(self.extrapolated)}, so this leans on "
            "the physics. A baseline with conditions like today's is a firmer test."
        )
        return (
            f"At {self.readings.time.iloc[-1]} the excess power{of_machine(self.unit)} is {belief.mean:+.1%} (95% "
            f"interval {low:+.1%} to {high:+.1%}), under the conditions of the baseline from {start} to {end}. The "
            f"probability that it is above {100 * self.threshold:g}% is {belief.above(self.threshold):.2f}."
        ) + caution * bool(self.extrapolated)

    def __repr__(self) -> str:
        return f"Health({self.summary()})"

    def _model(self, draws: Tensor) -> StateSpace:
        return self._dynamics(draws)._replace(design=self._design)

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self._seed)

    def _infer(self, draws: Tensor) -> _Beliefs:
        model, scale = self._model(draws), self._physics.scale
        filtered = kalman_filter(model, self._y)
        chain = backward_chain(model, filtered)
        smoothed = smooth(chain)
        known, _ = excess(self._physics, self._within, chain, filtered)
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

    def _frame(self, columns: dict[str, Any], as_known: bool = False) -> pd.DataFrame:
        frame = pd.DataFrame({"time": self.readings.time} | columns)
        return frame.iloc[int(self._within.argmax()) :].reset_index(drop=True) if as_known else frame


class _Beliefs(NamedTuple):
    excess: Mixture
    known_excess: Mixture
    scaled: Mixture
    states: Mixture
    known_states: Mixture
    one_step: Mixture
    outlook: Outlook


def _band(name: str, belief: Mixture, level: float) -> dict[str, np.ndarray]:
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, not {level!r}.")
    low, high = belief.interval(level)
    return {name: belief.mean.numpy(), f"{name}_lo": low.numpy(), f"{name}_hi": high.numpy()}
