"""What every remaining-life model shares: checks, standardisation, batching of predictions, and saving."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any, ClassVar, Self, cast

import lightning as L
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.curves import Curves, Draws, Signals
from torchprog.data.fleet import Fleet, Label
from torchprog.data.folder import FleetFolder
from torchprog.errors import DataError, DataWarning, NotFittedError, OptionError
from torchprog.models import usable
from torchprog.models.saving import Saveable
from torchprog.preparation.conditions.effect import ConditionEffect
from torchprog.preparation.schema import Schema
from torchprog.prognosis import ANY_MODE, Prognosis
from torchprog.training.isolation import isolated
from torchprog.training.restarts import Restart
from torchprog.training.stream import StreamedFleet

Select = Callable[[Integers | slice], Fleet]


class Model(Saveable):
    """The base of the remaining-life models.

    A subclass gives `_fit`, `_curves`, `_state` and `_restore`, and if it can `_draws`, `_signals` and `_cautions`.
    All of them work on fleets in the standard form of `Schema`, under a seeded global generator. Fleets to
    predict arrive with their outcomes and labels hidden.

    Attributes:
        needs_failures: If not, `_fit` may get a fleet that has `limits` and no failure.
        takes_intervals: Whether `_fit` knows that a failure lies between `fleet.sound` and `fleet.age`. If not, it
            gets the midpoint.
        takes_counts: Whether `_fit` heeds `fleet.weight`. If not, it gets single units, drawn in proportion.
        streams: Whether `_fit` takes a `StreamedFleet`. If not, it gets a sample of a `FleetFolder`.
        warm_starts: Whether it has a `_refit`.
        schema: The columns and scales of the training fleet.
        mode_labels: The modes that the model tells apart, set by `_fit`.
    """

    needs_sensors: ClassVar[bool] = True
    needs_failures: ClassVar[bool] = True
    takes_intervals: ClassVar[bool] = False
    takes_counts: ClassVar[bool] = False
    removes_conditions: ClassVar[bool] = True
    streams: ClassVar[bool] = False
    warm_starts: ClassVar[bool] = False
    units_per_call: ClassVar[int] = 256

    seed: int = 0
    schema: Schema
    mode_labels: tuple[Label, ...] = (ANY_MODE,)
    _effect: ConditionEffect | None = None

    def fit(self, fleet: Fleet | FleetFolder, trainer: L.Trainer | None = None) -> Self:
        """Learn from a fleet, forgetting any earlier fit. A fit that fails leaves the model as it was.

        Args:
            fleet: Training units, at least one of which has failed, unless the model can do with a limit.
            trainer: Chooses devices, logging and limits. The default runs on the CPU and writes nothing.
        """
        return self._learn(fleet, trainer, warm=False)

    def refit(self, fleet: Fleet | FleetFolder, trainer: L.Trainer | None = None) -> Self:
        """Fit again on all units, old and new.

        MFGPCox and LifeClock start from what they had learned, and keep their columns, scales and modes. The other
        models start afresh.
        """
        self._check_fitted()
        return self._learn(fleet, trainer, warm=True) if self.warm_starts else self.fit(fleet, trainer)

    def predict(self, fleet: Fleet, seed: int = 0) -> Prognosis:
        """Predict each unit from its latest known age, given that it has survived so far."""
        self._check_fitted()
        check_fleet(fleet)
        return self._prognosis(fleet, np.arange(len(fleet)), fleet.age, seed)

    def replay(self, fleet: Fleet, unit: Label, ages: ArrayLike | None = None, seed: int = 0) -> Prognosis:
        """One unit's prognosis as it stood at each of its readings, or at `ages`: one row an age."""
        self._check_fitted()
        check_fleet(fleet)
        if unit not in fleet.units:
            raise OptionError(f"The fleet has no unit {unit!r}. Its ids begin with {list(fleet.units[:3])}.")
        one = fleet.select([fleet.units.index(unit)])
        then = one.times if ages is None else np.atleast_1d(np.asarray(ages, dtype=np.float64))
        if then.ndim > 1 or not len(then) or not ((then >= 0) & (then <= one.age)).all():
            raise OptionError(f"Give a list of ages for unit {unit!r}, between 0 and its own, which is {one.age[0]:g}.")
        return self._prognosis(one, np.zeros(len(then), np.int64), then, seed)

    @property
    def gives_band(self) -> bool:
        return self._overrides("_draws")

    @property
    def gives_forecast(self) -> bool:
        return self._overrides("_signals")

    def standardise(self, fleet: Fleet) -> Fleet:
        """A fleet as this model sees it."""
        fleet = self.schema.align(fleet)
        return self.schema.apply(self._effect.remove(fleet) if self._effect else fleet)

    def predict_curves(self, fleet: Fleet, seed: int) -> Curves:
        """The bare curves of `predict`, for another model to build on. Like the next two, in the fleet's own units."""
        curves = self._all_curves(self.standardise(fleet), seed)
        return curves._replace(horizons=curves.horizons * self.schema.time_scale)

    def predict_draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        """The draws behind the band."""
        return self._user_draws(self.standardise(fleet).select, seed, np.arange(len(fleet)), horizons)

    def predict_signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        """The paths behind the forecast."""
        return self._user_signals(self.standardise(fleet).select, seed, np.arange(len(fleet)), horizons)

    def predict_cautions(self, fleet: Fleet) -> list[str]:
        """This model's own caution for each unit, or ""."""
        return self._cautions(self.standardise(fleet)) if self._overrides("_cautions") else [""] * len(fleet)

    def _learn(self, fleet: Fleet | FleetFolder, trainer: L.Trainer | None, warm: bool) -> Self:
        """`fit`, or with `warm` the same under the present schema and by `_refit`."""
        check_count("seed", self.seed, least=0)
        stream = StreamedFleet.survey(fleet, self.seed) if isinstance(fleet, FleetFolder) else None
        given = stream.sample if stream else cast(Fleet, fleet)
        fleet = self._usable(given)
        fitted: Model = copy.copy(self)
        with isolated(self.seed), torch.enable_grad(), self._checkpoints(fleet, stream, trainer, warm):
            standard: Any = fitted.standardise(fleet) if warm else fitted._fit_schema(fleet)
            if stream and len(stream) > len(stream.sample):
                # The survey's outcomes are the folder's own, so lives that need treatment cannot be streamed.
                if self.streams and fleet is given and stream.age[stream.failed].all():
                    standard = stream.standardised(fitted.standardise, fitted.schema.time_scale)
                else:
                    warnings.warn(
                        f"{type(self).__name__} learns from a random {len(fleet)} of the folder's {len(stream)} units. "
                        "LifeClock, MFGPCox and the neural models draw on all of them.",
                        DataWarning,
                        stacklevel=3,
                    )
            (fitted._refit if warm else fitted._fit)(standard, trainer)
        self.__dict__ = fitted.__dict__
        return self

    def _usable(self, fleet: Fleet) -> Fleet:
        check_fleet(fleet)
        name = type(self).__name__
        usable.check_learnable(fleet, name, self.needs_failures)
        fleet = usable.without_failures_at_zero(fleet)
        fleet = fleet if self.takes_counts else usable.drawn_by_count(fleet, name, self.seed)
        fleet = usable.within_memory(fleet, name, self.seed)
        return fleet if self.takes_intervals else usable.at_midpoints(fleet, name)

    def _fit_schema(self, fleet: Fleet) -> Fleet:
        self.mode_labels, self._effect = (ANY_MODE,), None
        if self.removes_conditions and fleet.conditions:
            self._effect = ConditionEffect.fit(fleet)
            fleet = self._effect.remove(fleet)
        self.schema = Schema.fit(fleet)
        if self.needs_sensors and not self.schema.sensors.names:
            raise DataError(f"{type(self).__name__} needs a sensor that varies, and there is none. Use AgeOnly.")
        return self.schema.apply(fleet)

    def _checkpoints(
        self, fleet: Fleet, stream: StreamedFleet | None, trainer: L.Trainer | None, warm: bool
    ) -> AbstractContextManager[None]:
        if not (restart := Restart.of(trainer)):
            return nullcontext()
        whole, categories = stream or fleet, {name: list(cells) for name, cells in fleet.categories.items()}
        outcomes = whole.age, whole.failed, whole.entry, whole.mode, whole.lengths
        readings = fleet.times, fleet.values, fleet.condition_values, fleet.covariate_values
        names = fleet.sensors, fleet.conditions, fleet.covariates, categories
        return restart.fitting(type(self), self.options(), warm and self.export_state(), *outcomes, *readings, *names)

    def _prognosis(self, fleet: Fleet, index: Integers, age: Floats, seed: int) -> Prognosis:
        """Of the units at `index` as they were at `age`."""
        check_count("seed", seed, least=0)
        # Bands and forecasts are computed on demand, and must not follow a later refit of this model.
        model: Model = copy.copy(self)
        with isolated(seed), torch.no_grad():
            standard = None if fleet.shared else self.standardise(fleet)
            now = self.schema.standard_times(age)

            def running(part: Integers | slice) -> Fleet:
                if standard is None:
                    return model.standardise(usable.gathered(fleet.select(index[part]))).at(now[part])
                return standard.select(index[part]).at(now[part])

            runs = usable.runs(fleet, index, self.units_per_call)
            curves = self._joined_curves(running, runs, seed)
            own = self._overrides("_cautions")
            cautions = [each for run in runs for each in self._cautions(running(run))] if own else None
        return Prognosis(
            [fleet.units[position] for position in index],
            age,
            curves._replace(horizons=curves.horizons * self.schema.time_scale),
            modes=self.mode_labels,
            sensors=self.schema.sensors.names,
            draws=partial(model._user_draws, running, seed) if self.gives_band else None,
            signals=partial(model._user_signals, running, seed) if self.gives_forecast else None,
            installed=None if fleet.installed is None else fleet.installed[index],
            count=None if fleet.count is None else fleet.count[index],
            cautions=cautions,
            as_new=lambda: model.predict(fleet.renewed().select(index), seed),
        )

    def _refit(self, fleet: Fleet, trainer: L.Trainer | None) -> None:
        """Like `_fit`, starting from what was learned before."""
        raise NotImplementedError

    @abstractmethod
    def _fit(self, fleet: Fleet, trainer: L.Trainer | None) -> None:
        """Learn, by assigning new attributes rather than by changing those of an earlier fit in place."""

    @abstractmethod
    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        """Predict, in float64. Units share their random numbers, so that none depends on the others."""

    def _draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        """Draw survival functions at `horizons` of shape (units, horizons)."""
        raise NotImplementedError

    def _signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        """Forecast the standardised sensors at `horizons` of shape (units, horizons), which may be negative."""
        raise NotImplementedError

    def _cautions(self, fleet: Fleet) -> list[str]:
        """For each unit, a few words on why its prognosis deserves care, or ""."""
        raise NotImplementedError

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """What `_fit` learned, as plain data."""

    @abstractmethod
    def _restore(self, state: dict[str, Any]) -> None:
        """Invert `_state`. The options, `schema` and `mode_labels` are already in place."""

    def _overrides(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(Model, hook)

    def _all_curves(self, fleet: Fleet, seed: int) -> Curves:
        """`_curves` for any number of units, in bounded memory."""
        return self._joined_curves(fleet.select, usable.runs(fleet, np.arange(len(fleet)), self.units_per_call), seed)

    def _joined_curves(self, select: Select, runs: list[slice], seed: int) -> Curves:
        parts = []
        for run in runs:
            with isolated(seed):  # Every run of units gets the same global draws, wherever it lies in the fleet.
                parts.append(self._curves(select(run), seed))
        return Curves._make(None if field[0] is None else torch.cat(field) for field in zip(*parts, strict=True))

    def _user_draws(self, select: Select, seed: int, part: Integers, horizons: Tensor) -> Draws:
        with isolated(seed), torch.no_grad():
            return self._draws(select(part), horizons / self.schema.time_scale, seed)

    def _user_signals(self, select: Select, seed: int, part: Integers, horizons: Tensor) -> Signals:
        with isolated(seed), torch.no_grad():
            mean, variance, weight = self._signals(select(part), horizons / self.schema.time_scale, seed)
        offset, scale = mean.new_tensor(self.schema.sensors.mean), mean.new_tensor(self.schema.sensors.scale)
        return Signals(mean * scale + offset, variance * scale**2, weight)

    def _check_fitted(self) -> None:
        if not hasattr(self, "schema"):
            raise NotFittedError(f"This {type(self).__name__} has not been fitted. Call fit(fleet) first.")

    def export_state(self) -> dict[str, Any]:
        self._check_fitted()
        return {
            "schema": asdict(self.schema),
            "conditions": asdict(self._effect) if self._effect else None,
            "modes": self.mode_labels,
            "learned": self._state(),
        }

    def import_state(self, state: dict[str, Any]) -> None:
        self.schema = Schema.from_state(state["schema"])
        self._effect = ConditionEffect.from_state(state["conditions"]) if state["conditions"] else None
        self.mode_labels = tuple(state["modes"])
        self._restore(state["learned"])


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise OptionError(f"{name} must be one of {list(choices)}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise OptionError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def check_fleet(fleet: Fleet) -> None:
    if isinstance(fleet, FleetFolder):
        raise DataError("Predict a folder a run of units at a time: [model.predict(part) for part in folder].")
    if not isinstance(fleet, Fleet):
        raise DataError(f"Expected a Fleet, not a {type(fleet).__name__}. Build one with Fleet.from_frames(readings).")
    if not len(fleet):
        raise DataError("The fleet has no units.")
