"""What the health model says of one machine."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.data.fleet import Label
from torchprog.data.healthlog import ONLY_MACHINE, of_machine
from torchprog.errors import DataError, NotAvailableError, OptionError
from torchprog.models.health.forecast import Forecast
from torchprog.models.health.groundwork import LEAST_READINGS, within
from torchprog.models.health.history import History
from torchprog.models.health.notices import frozen_table, tell_frozen
from torchprog.preparation.steady import count_kinds
from torchprog.reading.logclock import Clock
from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.excess import Mixture, Relative


class Wording(NamedTuple):
    """What the answers say of a machine, apart from its fit.

    Attributes:
        unit: Its id.
        response: The name of its response, or None for a chiller's power.
        threshold: As in `HealthModel`, like `worse` and `seed`.
    """

    unit: Label
    response: str | None
    threshold: float
    worse: str
    seed: int


class Health(ABC):
    """One machine's health over its log. Every table has a row for each steady reading, after averaging.

    Attributes:
        unit: The machine's id, or "" if the log has none.
        response: The name of its response, or None for a chiller's power.
        physics: The name of the physics in use, or "none".
        physics_scores: For each physics that was tried, the mean log density of its one-step predictions.
        threshold: The excess above which the machine counts as degraded.
        worse: Whether wear makes the response "higher" or "lower".
        baseline: The first and last time of the baseline period.
        reference: Its median conditions, in kW and kelvin for a chiller.
        rows: How many of the log's rows were `used`, `off`, `starting`, `incomplete`, `glitches` and, if any, `frozen`.
        readings: The steady readings: `time`, `power` (the response) and the conditions.
        finds_steps: Whether the model looks for `steps`. The paper's does not.
    """

    # The response's usual size, the health states' names, and the conditions that the model takes.
    _scale: float
    _names: list[str]
    _takes: list[str]
    _leans_on = "the physics"
    finds_steps = False

    def __init__(self, machine: Any, history: History, clock: Clock, wording: Wording) -> None:
        (times, values), names = history.steady, list(machine.reference)
        if not (baseline := within(machine.baseline, times)).any():
            whose = of_machine(wording.unit)
            raise DataError(f"The log{whose} has no steady reading in the baseline period of the fit.")
        self.unit, self.response, self.threshold, self.worse, self._seed = wording
        self.physics, self.physics_scores, self.reference = (
            machine.physics,
            dict(machine.scores),
            dict(machine.reference),
        )
        self.rows, self.baseline = count_kinds(history.kinds), tuple(clock.to_user(times[baseline][[0, -1]]))
        columns = ["power", *(f"{name}_condition" if name in ("time", "power") else name for name in names)]
        self.readings = pd.DataFrame({"time": clock.to_user(times)} | dict(zip(columns, values.T, strict=True)))
        self._clock, self._steady, self._span, self._posterior = clock, history.steady, machine.span, machine.posterior
        self._history, self._rules = history, machine.rules
        self._day, self._checks = (86400 if clock.dated else 1) / machine.span, dict[str, Tensor]()
        self._within, self._power = torch.tensor(baseline, dtype=torch.float64), torch.tensor(values[:, 0])

    @property
    def sampled(self) -> bool:
        """Whether the parameters come from the Gibbs sampler."""
        return bool(self._checks)

    @functools.cached_property
    def frozen(self) -> pd.DataFrame:
        """The stretches in which a sensor was frozen: `sensor`, `first`, `last`, and the `rows` set aside."""
        return frozen_table(self._rules, self._history.readings, self._history.kinds, self._clock)

    @property
    def quantity(self) -> str:
        """What `excess_power` measures, in words."""
        return "excess power" if self.response is None else f"change in {self.response}"

    @property
    def time_unit(self) -> str:
        """The unit of the drifts and durations: the day, or for times that are numbers their own."""
        return "day" if self._clock.dated else self._clock.unit or "unit of time"

    @property
    def alarm(self) -> float:
        """The `excess_power` beyond which the machine counts as degraded: the threshold, with the sign of wear."""
        return -self.threshold if self.worse == "lower" else self.threshold

    @property
    def extrapolated(self) -> list[str]:
        """The conditions whose reference value lies so far outside the last fifth of the readings that the gap is
        worth 5% of the response. The excess then leans on the model more than its interval may show.
        """
        recent = self._steady.values[-max(len(self._power) // 5, LEAST_READINGS) :, 1:]
        reference = np.array(list(self.reference.values()))
        gaps = reference.clip(recent.min(0), recent.max(0)) - reference
        here, *there = self._fixed(reference + np.vstack([0 * gaps, np.diag(gaps)]))
        return [name for name, x in zip(self.reference, there, strict=True) if abs(x / here - 1) > 0.05]

    def to_frame(self, as_known: bool = False, level: float = 0.95) -> pd.DataFrame:
        """`time`, `excess_power`, `excess_power_lo`, `excess_power_hi`, `p_degraded`, and then the health states.

        Args:
            as_known: Use at each time only the readings up to it, from the start of the baseline period on. By
                default each row draws on the whole log.
            level: The interval's probability.
        """
        belief, states = self._excess(as_known), self._states(as_known).mean.T.numpy()
        columns = band("excess_power", belief, level) | {"p_degraded": self._degraded(belief).numpy()}
        return self._frame(columns | dict(zip(self._names, states, strict=False)), as_known)

    def states(self, as_known: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Each health state and its drift a day (or a unit of time), with `_lo` and `_hi`."""
        belief = self._states(as_known)
        names = [*self._names, *(f"{name}_drift" for name in self._names)]
        bands = [band(name, Mixture(*(x[..., i] for x in belief)), level) for i, name in enumerate(names)]
        return self._frame({name: column for band in bands for name, column in band.items()}, as_known)

    def steps(self, level: float = 0.95) -> pd.DataFrame:
        """The sudden changes that lasted: the `time` of the first reading after each, and its `size` in a band."""
        raise NotAvailableError(
            "The paper's model knows no steps. Fit with the default surface, curvature and inference."
        )

    def one_step(self, level: float = 0.95) -> pd.DataFrame:
        """Each reading's `power`, and `predicted` with its interval from its conditions and the readings before it."""
        return self._frame({"power": self._power.numpy()} | band("predicted", self._one_step(), level))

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
        if "load" not in self._takes or self.physics == "none":
            raise NotAvailableError(f"A COP needs physics with a condition named load. The physics is {self.physics}.")
        conditions, column = self._steady.values[:, 1:], list(self.reference).index("load")

        @functools.cache
        def cop(*changed: str) -> Tensor:
            moved = [("load" if name == "load" else "weather") in changed for name in self.reference]
            given = np.where(moved, conditions, list(self.reference.values()))
            return torch.from_numpy(given[:, column]) / self._modelled(given, "health" in changed)

        base, parts = cop(), dict.fromkeys(("weather", "load", "health"), torch.zeros_like(self._power))
        for order in itertools.permutations(parts):
            for i, name in enumerate(order):
                after, before = cop(*sorted(order[: i + 1])), cop(*sorted(order[:i]))
                parts[name] = parts[name] + (after - before) / base / math.factorial(3)
        measured = torch.tensor(conditions[:, column]) / self._power
        change = measured / base - 1
        columns = {"cop": measured, "change": change} | parts | {"other": change - sum(parts.values())}
        return self._frame({name: values.numpy() for name, values in columns.items()})

    def forecast(self, limit: float = 0.1, horizon: Any = None) -> Forecast:
        """When the excess will first pass `limit`, if the states go on moving as they have.

        Args:
            limit: A fraction, such as 0.1. For a response that falls with wear, it is how far it may fall.
            horizon: How far to look: days for a log with stamps, else its unit of time. By default the length of
                the fitted log.
        """
        length = self._span if horizon is None else self._clock.duration(horizon)
        if isinstance(limit, bool) or not isinstance(limit, int | float) or not math.isfinite(limit):
            raise OptionError(f"limit must be a fraction such as 0.1, not {limit!r}.")
        paths = self._futures(self._power.new_tensor([length / self._span / Forecast.STEPS]))
        times = self._clock.to_user(self._steady.times[-1] + np.linspace(0, length, Forecast.STEPS + 1))
        if self.worse == "lower":
            return Forecast(-abs(limit), times, paths, self.quantity, falling=True)
        return Forecast(limit, times, paths, self.quantity if self.response else "excess")

    def parameters(self) -> pd.DataFrame:
        """Posterior draws, each with its `weight`.

        `noise` and `disturbance` are standard deviations in kW. `wander_*` are in kW and `drift_*` in kW a day, both
        per root day, and `duration` is in days; read the log's unit for the day if its times are numbers.
        `correlation` is that of the drifts of the level and the first tilt. `mu_*` are per day to the power of
        the order less their number.
        """
        dynamics, (draws, weights, _) = self._dynamics, self._posterior
        powers = {"wander": 0.5, "drift": dynamics.order + 0.5}
        columns = {
            name: draws[:, i].exp() * self._scale * self._day ** powers.get(name.split("_")[0], 0)
            for i, name in enumerate(dynamics.names)
        }
        if dynamics.learns_mu:
            mu = dynamics.mu(draws)
            columns |= {f"mu_{j}": mu[:, j] * self._day ** (dynamics.order - j) for j in range(dynamics.order)}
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
        return pd.DataFrame({name: values.numpy() for name, values in self._checks.items()}, index=names)

    @torch.no_grad()
    def residuals(self, samples: int = 5) -> pd.DataFrame:
        """The standardised noise of the readings and of each scaled state, along each `sample` of their path."""
        dynamics, residuals, count = self._dynamics, self._noise(samples), self._dynamics.count
        kept = [*range(1 + count), *range(1 + dynamics.lasting - count, residuals.shape[-1])]
        names = [name for name in dynamics.names if not name.startswith("mu_")]
        frame = pd.DataFrame(residuals[..., kept].flatten(0, 1).numpy(), columns=names[: len(kept)])
        return frame.assign(sample=np.repeat(np.arange(samples), residuals.shape[1]))

    def copulas(self, samples: int = 50) -> Any:
        """A batch of posterior draws of the copula that links the drifts of the level and the first tilt."""
        return self._dynamics.link(self._posterior.thinned(samples))

    def summary(self) -> str:
        """The answer in a few sentences."""
        belief, (start, end) = self._latest(), self.baseline
        (low, high), side = belief.interval(0.95), "below" if self.worse == "lower" else "above"
        text = (
            f"At {self.readings.time.iloc[-1]} the {self.quantity}{of_machine(self.unit)} is {belief.mean:+.1%} (95% "
            f"interval {low:+.1%} to {high:+.1%}), under the conditions of the baseline from {start} to {end}. The "
            f"probability that it is {side} {100 * self.alarm:g}% is {self._degraded(belief):.2f}."
        )
        if self.response and self.worse == "higher" and belief.above(-self.threshold) < 0.1:
            text += " It has fallen. If wear lowers this response, pass --worse lower (worse= in Python)."
        if extrapolated := " and ".join(self.extrapolated):
            text += (
                f" The machine has not lately run near the baseline's {extrapolated}, so this leans on "
                f"{self._leans_on}. A baseline with conditions like today's is a firmer test."
            )
        return " ".join([text, *self._remarks()])

    def __repr__(self) -> str:
        return f"Health({self.summary()})"

    @property
    @abstractmethod
    def _dynamics(self) -> Dynamics:
        """On the readings' gaps."""

    @abstractmethod
    def _excess(self, as_known: bool) -> Mixture | Relative:
        """At each reading."""

    @abstractmethod
    def _latest(self) -> Mixture | Relative:
        """The excess at the last reading."""

    @abstractmethod
    def _states(self, as_known: bool) -> Mixture:
        """The health states and then their drifts, in the user's units."""

    @abstractmethod
    def _one_step(self) -> Mixture | Relative:
        """Each reading, given those before it."""

    @abstractmethod
    def _fixed(self, conditions: Floats) -> Tensor:
        """The response at some conditions, with the health held at one value."""

    @abstractmethod
    def _modelled(self, conditions: Floats, worn: bool) -> Tensor:
        """The response at a row of conditions for each reading, with its health or with the baseline's."""

    @abstractmethod
    def _futures(self, gap: Tensor) -> Tensor:
        """Simulated paths of the excess over the forecast's steps, each of this length."""

    @abstractmethod
    def _noise(self, samples: int) -> Tensor:
        """`Dynamics.residuals` along so many sampled paths."""

    def _remarks(self) -> list[str]:
        if not len(self.frozen):
            return []
        stale = self.frozen["last"].max() > self.readings.time.iloc[-1]
        return [tell_frozen(self.frozen, ONLY_MACHINE) + " The health since then is not known." * stale]

    def _degraded(self, belief: Mixture | Relative) -> Tensor:
        return 1 - belief.above(self.alarm) if self.worse == "lower" else belief.above(self.alarm)

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self._seed)

    def _frame(self, columns: dict[str, Any], as_known: bool = False) -> pd.DataFrame:
        frame = pd.DataFrame({"time": self.readings.time} | columns)
        return frame.iloc[int(self._within.argmax()) :].reset_index(drop=True) if as_known else frame


def band(name: str, belief: Mixture | Relative, level: float) -> dict[str, np.ndarray]:
    """The columns of a quantity and the ends of its interval."""
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, not {level!r}.")
    low, high = belief.interval(level)
    return {name: belief.mean.numpy(), f"{name}_lo": low.numpy(), f"{name}_hi": high.numpy()}
