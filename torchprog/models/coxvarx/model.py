"""The model that users see: its options, its calibration, and the questions that it answers."""

import copy
import math
import warnings
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch

from torchprog.calibration.heldout import Calibration, HeldOut, assign_folds
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet, Label
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.models.ageonly import lifetimes_of
from torchprog.models.base import Model, check_choice, check_count, check_fleet
from torchprog.models.coxvarx import tables
from torchprog.models.coxvarx.index import Grid
from torchprog.models.coxvarx.plan import Plan, Planned
from torchprog.models.coxvarx.spread import Crossings, Spread, fit_spread
from torchprog.models.coxvarx.stages import Stages
from torchprog.models.coxvarx.state import pack, unpack
from torchprog.prognosis import Prognosis
from torchprog.survival.lifetimes import Lifetimes
from torchprog.survival.partial import Ties
from torchprog.timeseries.preparation import stationarity
from torchprog.training.threads import one_thread

if TYPE_CHECKING:
    import lightning as L

_FOLDS = 5
_HELD_OUT = 800  # About how many predictions the calibration makes.
_AGES_PER_UNIT = 8


class CoxVARX(Model):
    """Forecasts a Cox reliability index with the dynamics of similar past units, under the conditions to come.

    Readings are put on a grid whose step is their usual spacing, within 20 to 300 steps a mean life.

    Args:
        window: The steps in the trailing moving average.
        variance: The share of the variance that the principal components keep.
        ridge: The Cox penalty, per failure. It also sets how fast the index falls.
        ties: How failures in one step share their risk set.
        adjust_sensors: Take the conditions' direct effect out of the sensors. If False, as in the paper, the
            conditions join the raw sensors in the principal components.
        matches: How many training units carry a prediction.
        max_lag: By how much a match may be older, in mean training lives. The paper's 30 cycles are 0.145.
        offset_weight: How much a constant difference between two indices counts in their distance. The paper has 1.
        relaxation: The paper's λ: a match weighs exp(-distance² / λ).
        significance: The level of the ADF and Granger tests.
        clustered: Make the Granger tests allow for the autocorrelation that smoothing leaves. The paper's do not.
        max_p: The most lags of the index and the sensors in a VARX.
        max_q: The most lags of the conditions.
        min_span: The least part of a match's record that its VARX is fitted to, in mean training lives.
        pooling: How many rows of the whole fleet each VARX borrows for its slopes. The paper has 0.
        grey: "tested" keeps the conditions' trend and harmonics where they are significant, "full" always.
        calibrate: Learn the distribution's spread on held-out training units, in place of assuming a typical one.
        seed: Chooses the folds and the held-out ages.

    Attributes:
        calibration: How the model did on held-out training units, or None if it was not calibrated.
    """

    removes_conditions = False
    units_per_call = 128

    calibration: Calibration | None = None
    _plan: Plan | None = None

    def __init__(
        self,
        *,
        window: int = 5,
        variance: float = 0.9,
        ridge: float = 2.0,
        ties: Ties = "efron",
        adjust_sensors: bool = True,
        matches: int = 5,
        max_lag: float = 0.145,
        offset_weight: float = 0.02,
        relaxation: float = 0.002,
        significance: float = 0.05,
        clustered: bool = True,
        max_p: int = 10,
        max_q: int = 2,
        min_span: float = 0.24,
        pooling: int = 200,
        grey: Literal["tested", "full"] = "tested",
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        for name, count in {"max_p": max_p, "max_q": max_q, "pooling": pooling, "seed": seed}.items():
            check_count(name, count, least=0)
        check_count("window", window)
        check_count("matches", matches)
        for name, number in {"ridge": ridge, "max_lag": max_lag, "min_span": min_span}.items():
            _check_number(name, number, zero=True)
        _check_number("relaxation", relaxation)
        _check_number("offset_weight", offset_weight, most=1)
        _check_number("variance", variance, most=1)
        _check_number("significance", significance, most=1)
        check_choice("ties", ties, ("efron", "breslow"))
        check_choice("grey", grey, ("tested", "full"))
        for name, flag in {"adjust_sensors": adjust_sensors, "clustered": clustered, "calibrate": calibrate}.items():
            check_choice(name, flag, (True, False))
        self.window, self.variance, self.ridge, self.ties = window, variance, ridge, ties
        self.adjust_sensors, self.significance, self.clustered = adjust_sensors, significance, clustered
        self.matches, self.max_lag, self.offset_weight, self.relaxation = matches, max_lag, offset_weight, relaxation
        self.max_p, self.max_q, self.min_span, self.pooling = max_p, max_q, min_span, pooling
        self.grey, self.calibrate, self.seed = grey, calibrate, seed

    def predict(self, fleet: Fleet, seed: int = 0, *, planned: Planned | None = None) -> Prognosis:
        """Predict each unit from its latest known age, given that it has survived so far.

        Args:
            fleet: Running units.
            seed: Unused: nothing in a prediction is random.
            planned: Conditions to use in place of their forecast: `{"load": 80}`, or a table of conditions with the
                `horizon` from which each row holds and, optionally, the `unit` that it is for.
        """
        return Model.predict(self._planning(fleet, planned), fleet, seed)

    @one_thread()
    def describe(self) -> tables.Description:
        """What was learned: stationarity, components, hazard ratios, the causal graph and the VARX fits."""
        self._check_fitted()
        return tables.describe(
            self._stages, self.schema, self._differences, self._adf_p, self.significance, self.pooling
        )

    def prepare(self, fleet: Fleet) -> pd.DataFrame:
        """The scaled and smoothed sensors and conditions, and their principal components, indexed by unit and time."""
        self._check_input(fleet)
        return tables.prepared(self._stages, self.schema, self.standardise(fleet))

    def reliability(self, fleet: Fleet) -> pd.DataFrame:
        """Each unit's reliability `index` and `reliability` function at each `time` of the grid so far."""
        self._check_input(fleet)
        return tables.histories(self._stages, self.schema, self.standardise(fleet))

    @one_thread()
    def explain(self, fleet: Fleet, unit: Label, *, planned: Planned | None = None) -> tables.Explanation:
        """One unit's matches, forecast conditions and index paths. `planned` is as for `predict`."""
        model: CoxVARX = self._planning(fleet, planned)
        if unit not in fleet.units:
            raise OptionError(f"There is no unit {unit!r} in the fleet. Its first units are {list(fleet.units[:5])}.")
        one = fleet.select([fleet.units.index(unit)])
        one = self.standardise(one.at(one.age))
        trace = self._stages.run(one, self, model._plan)
        if np.isnan(trace.indices).all():
            raise DataError(f"Unit {unit!r} has no sensor readings, so its prognosis comes from its age alone.")
        return tables.explain(self._stages, self.schema, one, trace, self.relaxation)

    @one_thread()
    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        grid = Grid.fit(fleet, self.window, self.adjust_sensors)
        sensors = grid.apply(fleet).smooth[..., : len(grid.sensors)]
        self._differences, self._adf_p = stationarity(sensors, self.significance)
        self._stages = Stages.fit(fleet, grid, self._differences, self, trainer)
        self._lifetimes = lifetimes_of(fleet, 1, self.seed)
        self._spread, self.calibration = Spread(), None
        if self.calibrate:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # They were given above.
                self._calibrate(fleet, trainer)

    def _calibrate(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        """Refit, without each fold, every stage that learns from failures, and predict that fold's units."""
        held_out = HeldOut(fleet, min(_HELD_OUT / len(fleet), _AGES_PER_UNIT), self.seed)
        folds, records = assign_folds(fleet, _FOLDS, self.seed), set(self._stages.library.units)
        usable = fleet.failed & np.array([unit in records for unit in fleet.units])
        if len(set(folds[usable])) < 3 or not held_out.failed.any():
            return
        parts, order = [], []
        for fold in np.unique(folds[held_out.index]):
            rest, chosen = fleet.select(folds != fold), np.flatnonzero(folds[held_out.index] == fold)
            stages = Stages.fit(rest, self._stages.grid, self._differences, self, trainer)
            lifetimes = lifetimes_of(rest, 1, self.seed)
            for batch in np.array_split(chosen, math.ceil(len(chosen) / self.units_per_call)):
                parts.append(self._crossings(stages, lifetimes, held_out.running.select(batch)))
                order.append(batch)
        crossings = Crossings._make(
            torch.cat(field)[np.concatenate(order).argsort()] for field in zip(*parts, strict=True)
        )
        self._spread = fit_spread(crossings, held_out, held_out.failures)
        survival = self._spread.survival(crossings)
        self.calibration = held_out.judge((crossings.horizons, survival), (crossings.horizons, crossings.by_age))

    @one_thread()
    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        crossings = self._crossings(self._stages, self._lifetimes, fleet)
        planned = self._crossings(self._stages, self._lifetimes, fleet, self._plan) if self._plan else None
        return Curves(crossings.horizons, self._spread.survival(crossings, planned)[:, None])

    def _crossings(self, stages: Stages, lifetimes: Lifetimes, fleet: Fleet, plan: Plan | None = None) -> Crossings:
        trace, matches = stages.run(fleet, self, plan), min(self.matches, len(self._stages.library.units))
        return Crossings.of(trace, stages.grid.step, matches, self.relaxation, lifetimes, fleet.age)

    def _planning(self, fleet: Fleet, planned: Planned | None) -> "CoxVARX":
        """A copy that follows the plan."""
        self._check_input(fleet)
        model: CoxVARX = copy.copy(self)
        if planned is not None:
            model._plan = Plan.read(planned, fleet.units, self.schema, self._stages.grid)
        return model

    def _check_input(self, fleet: Fleet) -> None:
        self._check_fitted()
        check_fleet(fleet)

    def _state(self) -> dict[str, Any]:
        learned = {"differences": self._differences, "adf_p": self._adf_p, "stages": self._stages.state()}
        learned |= {"offset_weight": float(self.offset_weight)}
        return pack(learned | {"lifetimes": self._lifetimes, "spread": self._spread, "calibration": self.calibration})

    def _restore(self, state: dict[str, Any]) -> None:
        fields = unpack(state, spread=Spread)
        self._differences, self._adf_p, self._spread = fields["differences"], fields["adf_p"], fields["spread"]
        self._stages, self._lifetimes = Stages.from_state(state["stages"]), Lifetimes(**state["lifetimes"])
        # A file that does not name it was calibrated on plain distances.
        self.offset_weight = state.get("offset_weight", 1.0)
        self.calibration = Calibration(**state["calibration"]) if state["calibration"] else None


def _check_number(name: str, value: Any, *, zero: bool = False, most: float = math.inf) -> None:
    number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (number and 0 <= value <= most and (zero or value > 0)):
        limit = "" if math.isinf(most) else f" and at most {most}"
        raise OptionError(f"{name} must be a number, {'zero or more' if zero else 'above zero'}{limit}, not {value!r}.")
