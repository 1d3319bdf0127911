"""What every remaining-life model shares: checks, standardisation, batching of predictions, and saving."""

import copy
import math
import warnings
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.curves import Curves, Draws, Signals
from torchprog.data.fleet import Fleet, Label
from torchprog.data.folder import FleetFolder
from torchprog.data.standing import Standing
from torchprog.errors import DataError, DataWarning, NotFittedError, OptionError
from torchprog.models import usable
from torchprog.models.query import Prepared, Query, blended_curves, blended_draws, blended_signals, joined
from torchprog.models.saving import Saveable
from torchprog.preparation.cleaning import Cleaning
from torchprog.preparation.findings import summary
from torchprog.preparation.schema import Schema
from torchprog.prognosis import ANY_MODE, Prognosis
from torchprog.training.isolation import isolated
from torchprog.training.launch import launched
from torchprog.training.stream import StreamedFleet, TrainingFleet

if TYPE_CHECKING:
    import lightning as L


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
        screens: Whether a fit learns to set aside readings that cannot be true. Set it on a model before `fit`.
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
    screens: bool = True
    schema: Schema
    mode_labels: tuple[Label, ...] = (ANY_MODE,)
    _cleaning = Cleaning()

    def fit(self, fleet: Fleet | FleetFolder, trainer: "L.Trainer | None" = None) -> Self:
        """Learn from a fleet, forgetting any earlier fit. A fit that fails leaves the model as it was.

        Args:
            fleet: Training units, at least one of which has failed, unless the model can do with a limit.
            trainer: Chooses devices, logging and limits. The default runs on the CPU and writes nothing.
        """
        with launched(trainer):
            return self._learn(fleet, trainer, warm=False)

    def refit(self, fleet: Fleet | FleetFolder, trainer: "L.Trainer | None" = None) -> Self:
        """Fit again on all units, old and new.

        MFGPCox and LifeClock start from what they had learned, and keep their columns, scales and modes. The other
        models start afresh.
        """
        self._check_fitted()
        with launched(trainer):
            return self._learn(fleet, trainer, warm=True) if self.warm_starts else self.fit(fleet, trainer)

    def predict(self, fleet: Fleet, seed: int = 0) -> Prognosis:
        """Predict each unit from its latest known age, given that it has survived so far."""
        self._check_fitted()
        check_fleet(fleet)
        return self._prognosis(fleet, None, seed)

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
        return self._prognosis(one, then, seed)

    def set_aside(self, fleet: Fleet) -> pd.DataFrame:
        """The readings that `predict` does not take as they are: `unit`, `sensor`, `time`, `value` and `reason`."""
        self._check_fitted()
        check_fleet(fleet)
        tables = []
        for run in usable.runs(fleet, np.arange(len(fleet)), len(fleet)) or [slice(0)]:
            part = self.schema.align(usable.gathered(fleet.select(run)))
            tables.append(self._cleaning.apply(part, hindsight=True).findings.to_frame(part))
        return pd.concat(tables, ignore_index=True)

    @property
    def gives_band(self) -> bool:
        return self._overrides("_draws")

    @property
    def gives_forecast(self) -> bool:
        return self._overrides("_signals")

    def standardise(self, fleet: Fleet) -> Fleet:
        """A fleet as this model sees it, row for row. No reading's treatment depends on a later one."""
        return self.schema.apply(self._cleaning.apply(self.schema.align(fleet)).fleet)

    def predict_curves(self, fleet: Fleet, seed: int) -> Curves:
        """The bare curves of `predict`, for another model to build on. Like the next two, in the fleet's own units."""
        curves = self._all_curves(self.standardise(fleet), seed)
        return curves._replace(horizons=curves.horizons * self.schema.time_scale)

    def predict_draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        """The draws behind the band."""
        return self._user_draws(self.standardise(fleet), horizons, seed)

    def predict_signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        """The paths behind the forecast."""
        return self._user_signals(self.standardise(fleet), horizons, seed)

    def predict_cautions(self, fleet: Fleet) -> list[str]:
        """This model's own caution for each unit, or ""."""
        return self._cautions(self.standardise(fleet)) if self._overrides("_cautions") else [""] * len(fleet)

    def _learn(self, fleet: Fleet | FleetFolder, trainer: "L.Trainer | None", warm: bool) -> Self:
        """`fit`, or with `warm` the same under the present schema and by `_refit`."""
        check_count("seed", self.seed, least=0)
        stream = StreamedFleet.survey(fleet, self.seed, trainer) if isinstance(fleet, FleetFolder) else None
        given = stream.sample if stream else cast(Fleet, fleet)
        fitted: Model = copy.copy(self)
        check_fleet(given, may_be_empty=False)
        if (chosen := fitted._choose_units(stream or given, given)) is not None:
            given, stream = chosen, None
        fleet = self._usable(given)
        with isolated(self.seed), torch.enable_grad(), self._checkpoints(fleet, stream, trainer, warm):
            standard: Any = fitted._training_form(fleet, warm)
            if stream and len(stream) > len(stream.sample):
                # The survey's outcomes are the folder's own, so lives that need treatment cannot be streamed.
                if self.streams and fleet is given and stream.age[stream.failed].all():
                    standard = stream.standardised(fitted.standardise, fitted.schema.time_scale)
                else:
                    warnings.warn(
                        f"{type(self).__name__} learns from a random {len(fleet)} of the folder's {len(stream)} units. "
                        "Stack, the default, chooses as many as help.",
                        DataWarning,
                        stacklevel=3,
                    )
            (fitted._refit if warm else fitted._fit)(standard, trainer)
        self.__dict__ = fitted.__dict__
        return self

    def _choose_units(self, fleet: TrainingFleet, sample: Fleet) -> Fleet | None:
        """The units to learn from, if the model picks them itself. `sample` has the fleet's columns."""
        return None

    def _usable(self, fleet: Fleet) -> Fleet:
        name = type(self).__name__
        usable.check_learnable(fleet, name, self.needs_failures)
        fleet = usable.without_failures_at_zero(fleet)
        fleet = fleet if self.takes_counts else usable.drawn_by_count(fleet, name, self.seed)
        fleet = usable.within_memory(fleet, name, self.seed)
        return fleet if self.takes_intervals else usable.at_midpoints(fleet, name)

    def _training_form(self, fleet: Fleet, warm: bool) -> Fleet:
        """Standardise, after learning how unless `warm`. With no hindsight, so that held-out predictions have none."""
        if warm:
            fleet = self.schema.align(fleet)
        else:
            self.mode_labels = (ANY_MODE,)
            self._cleaning = Cleaning.fit(fleet, screens=self.screens, removes_conditions=self.removes_conditions)
        cleaned = self._cleaning.apply(fleet)
        if not warm:
            self.schema = Schema.fit(cleaned.fleet)
        if self.needs_sensors and not self.schema.sensors.names:
            raise DataError(f"{type(self).__name__} needs a sensor that varies, and there is none. Use AgeOnly.")
        standard, _, _, doubts, aside = Prepared.of(fleet, cleaned, self.schema)
        for message in (doubts if warm else []) + ([] if aside is None else [summary(aside)]):
            warnings.warn(message, DataWarning, stacklevel=4)
        return standard

    def _checkpoints(
        self, fleet: Fleet, stream: StreamedFleet | None, trainer: "L.Trainer | None", warm: bool
    ) -> AbstractContextManager[None]:
        if trainer is None:
            return nullcontext()
        from torchprog.training.restarts import Restart

        if not (restart := Restart.of(trainer)):
            return nullcontext()
        whole, categories = stream or fleet, {name: list(cells) for name, cells in fleet.categories.items()}
        outcomes = whole.age, whole.failed, whole.entry, whole.mode, whole.lengths
        readings = fleet.times, fleet.values, fleet.condition_values, fleet.covariate_values
        names = fleet.sensors, fleet.conditions, fleet.covariates, categories
        return restart.fitting(
            type(self), self.options(), self.screens, warm and self.export_state(), *outcomes, *readings, *names
        )

    def _prognosis(self, fleet: Fleet, ages: Floats | None, seed: int, quiet: bool = False) -> Prognosis:
        """Of a fleet's units at their own ages, or of its only unit at each of `ages`."""
        check_count("seed", seed, least=0)
        index, age = (np.arange(len(fleet)), fleet.age) if ages is None else (np.zeros(len(ages), np.int64), ages)
        query = Query(fleet, index, age, self.schema, self._cleaning)
        with isolated(seed), torch.no_grad():
            if ages is None and len(fleet) and not fleet.shared:
                query.hold_whole()
            curves, belief, cautions = self._first_curves(query, seed)
            shares = curves.horizons.new_zeros(len(index), 1)
            if len(rows := np.flatnonzero(belief)):
                runs = usable.runs(fleet, index[rows], self.units_per_call)
                other = self._joined_curves((query.running(rows[run], believe=True) for run in runs), seed)
                curves, shares = blended_curves(curves, other, rows, belief[rows])
            if not quiet:
                query.warn()
        # Bands and forecasts are computed on demand, and must not follow a later refit of this model.
        model: Model = copy.copy(self)
        return Prognosis(
            [fleet.units[position] for position in index],
            age,
            curves._replace(horizons=curves.horizons * self.schema.time_scale),
            modes=self.mode_labels,
            sensors=self.schema.sensors.names,
            draws=partial(model._blended_draws, query, shares, seed) if self.gives_band else None,
            signals=partial(model._blended_signals, query, belief, seed) if self.gives_forecast else None,
            installed=None if fleet.installed is None else fleet.installed[index],
            count=None if fleet.count is None else fleet.count[index],
            cautions=cautions,
            floors=[0.0 if name in self.schema.counts else -math.inf for name in self.schema.sensors.names],
            standing=Standing.of(fleet) if ages is None else None,
            as_new=partial(model._as_new, fleet, index, seed),
        )

    def _first_curves(self, query: Query, seed: int) -> tuple[Curves, Floats, list[str]]:
        """The curves without the readings that are in doubt, each unit's belief in those, and its caution."""
        beliefs, cautions = [np.zeros(0)], list[str]()

        def parts() -> Iterator[Fleet]:
            for run in usable.runs(query.fleet, query.index, self.units_per_call):
                running, belief, said = query.first_look(run)
                beliefs.append(belief)
                cautions.extend(joined(said, self._cautions(running)) if self._overrides("_cautions") else said)
                yield running

        return self._joined_curves(parts(), seed), np.concatenate(beliefs), cautions

    def _as_new(self, fleet: Fleet, index: Integers, seed: int) -> Prognosis:
        """New units differ in nothing but their covariates, so each kind is predicted once."""
        new = fleet.renewed().select(index)
        first, kind = usable.kinds(new)
        prognosis = self._prognosis(new.select(first), None, seed, quiet=True).select(kind)
        prognosis.units, prognosis.installed, prognosis.count = list(new.units), new.installed, new.count
        prognosis.standing = Standing.of(new)
        return prognosis

    def _blended_draws(self, query: Query, shares: Tensor, seed: int, part: Integers, horizons: Tensor) -> Draws:
        with isolated(seed):
            draws = self._user_draws(query.running(part), horizons, seed)
            if not shares[part].any():
                return draws
            return blended_draws(draws, self._user_draws(query.running(part, True), horizons, seed), shares[part])

    def _blended_signals(self, query: Query, belief: Floats, seed: int, part: Integers, horizons: Tensor) -> Signals:
        with isolated(seed):
            signals = self._user_signals(query.running(part), horizons, seed)
            if not belief[part].any():
                return signals
            other = self._user_signals(query.running(part, True), horizons, seed)
            return blended_signals(signals, other, horizons.new_tensor(belief[part]))

    def _refit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        """Like `_fit`, starting from what was learned before."""
        raise NotImplementedError

    @abstractmethod
    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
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
        runs = usable.runs(fleet, np.arange(len(fleet)), self.units_per_call)
        return self._joined_curves(map(fleet.select, runs), seed)

    def _joined_curves(self, runs: Iterable[Fleet], seed: int) -> Curves:
        parts = []
        for run in runs:
            with isolated(seed):  # Every run of units gets the same global draws, wherever it lies in the fleet.
                parts.append(self._curves(run, seed))
        if not parts:
            nothing = torch.zeros(0, len(self.mode_labels), 2, dtype=torch.float64)
            return Curves(nothing[:, 0], nothing, nothing[..., 0])
        return Curves._make(None if field[0] is None else torch.cat(field) for field in zip(*parts, strict=True))

    def _user_draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        with isolated(seed), torch.no_grad():
            return self._draws(fleet, horizons / self.schema.time_scale, seed)

    def _user_signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        with isolated(seed), torch.no_grad():
            mean, variance, weight = self._signals(fleet, horizons / self.schema.time_scale, seed)
        offset, scale = mean.new_tensor(self.schema.sensors.mean), mean.new_tensor(self.schema.sensors.scale)
        return Signals(mean * scale + offset, variance * scale**2, weight)

    def _check_fitted(self) -> None:
        if not hasattr(self, "schema"):
            raise NotFittedError(f"This {type(self).__name__} has not been fitted. Call fit(fleet) first.")

    def export_state(self) -> dict[str, Any]:
        self._check_fitted()
        return {
            "schema": asdict(self.schema),
            **self._cleaning.state(),
            "modes": self.mode_labels,
            "learned": self._state(),
        }

    def import_state(self, state: dict[str, Any]) -> None:
        self.schema = Schema.from_state(state["schema"])
        self._cleaning = Cleaning.from_state(state)
        self.mode_labels = tuple(state["modes"])
        self._restore(state["learned"])


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise OptionError(f"{name} must be one of {list(choices)}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise OptionError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def check_fleet(fleet: Fleet, may_be_empty: bool = True) -> None:
    if isinstance(fleet, FleetFolder):
        raise DataError("Predict a folder a run of units at a time: [model.predict(part) for part in folder].")
    if not isinstance(fleet, Fleet):
        raise DataError(f"Expected a Fleet, not a {type(fleet).__name__}. Build one with Fleet.from_frames(readings).")
    if not (len(fleet) or may_be_empty):
        raise DataError("The fleet has no units.")
