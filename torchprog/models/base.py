"""What every remaining-life model shares: checks, standardisation, batching of predictions, and saving."""

import copy
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import asdict
from functools import partial
from typing import Any, ClassVar, Self

import lightning as L
import torch
from torch import Tensor

from torchprog.curves import Curves, Draws, Signals
from torchprog.data.conditions import ConditionEffect
from torchprog.data.fleet import Fleet, Integers, Label
from torchprog.data.schema import Schema
from torchprog.errors import DataError, NotFittedError, OptionError
from torchprog.models.isolation import isolated
from torchprog.models.saving import Saveable
from torchprog.prognosis import ANY_MODE, Prognosis


class Model(Saveable):
    """The base of the remaining-life models.

    A subclass gives `_fit`, `_curves`, `_state` and `_restore`, and if it can `_draws` and `_signals`. All of them
    work on fleets in the standard form of `Schema`, under a seeded global generator. Fleets to predict arrive with
    their outcomes and labels hidden.

    Attributes:
        schema: The columns and scales of the training fleet.
        mode_labels: The modes that the model tells apart, set by `_fit`.
    """

    needs_sensors: ClassVar[bool] = True
    removes_conditions: ClassVar[bool] = True
    units_per_call: ClassVar[int] = 256

    seed: int = 0
    schema: Schema
    mode_labels: tuple[Label, ...] = (ANY_MODE,)
    _effect: ConditionEffect | None = None

    def fit(self, fleet: Fleet, trainer: L.Trainer | None = None) -> Self:
        """Learn from a fleet, forgetting any earlier fit. A fit that fails leaves the model as it was.

        Args:
            fleet: Training units, at least one of which has failed.
            trainer: Chooses devices, logging and limits. The default runs on the CPU and writes nothing.
        """
        _check_fleet(fleet)
        if not fleet.failed.any():
            raise DataError(
                "No unit has failed, so there is nothing to learn lifetimes from. Give an events table with "
                "failed=1 for the failures, or, if every unit failed at its last reading, run_to_failure=True "
                "(--run-to-failure)."
            )
        fitted = copy.copy(self)
        with isolated(self.seed), torch.enable_grad():
            fitted.mode_labels, fitted._effect = (ANY_MODE,), None
            if self.removes_conditions and fleet.conditions:
                fitted._effect = ConditionEffect.fit(fleet)
                fleet = fitted._effect.remove(fleet)
            fitted.schema = Schema.fit(fleet)
            if self.needs_sensors and not fitted.schema.sensors.names:
                raise DataError(f"{type(self).__name__} needs a sensor that varies, and there is none. Use AgeOnly.")
            fitted._fit(fitted.schema.apply(fleet), trainer)
        self.__dict__ = fitted.__dict__
        return self

    def predict(self, fleet: Fleet, seed: int = 0) -> Prognosis:
        """Predict each unit from its latest known age, given that it has survived so far."""
        self._check_fitted()
        _check_fleet(fleet)
        # Bands and forecasts are computed on demand, and must not follow a later refit of this model.
        model = copy.copy(self)
        with isolated(seed), torch.no_grad():
            standard = self._standardise(fleet.at(fleet.age))
            curves = self._all_curves(standard, seed)
        return Prognosis(
            fleet.units,
            fleet.age,
            curves._replace(horizons=curves.horizons * self.schema.time_scale),
            modes=self.mode_labels,
            sensors=self.schema.sensors.names,
            draws=partial(model._user_draws, standard, seed) if self._gives("_draws") else None,
            signals=partial(model._user_signals, standard, seed) if self._gives("_signals") else None,
            installed=fleet.installed,
            as_new=lambda: model.predict(fleet.renewed(), seed),
        )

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

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """What `_fit` learned, as plain data."""

    @abstractmethod
    def _restore(self, state: dict[str, Any]) -> None:
        """Invert `_state`. The options, `schema` and `mode_labels` are already in place."""

    def _gives(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(Model, hook)

    def _standardise(self, fleet: Fleet) -> Fleet:
        fleet = self.schema.align(fleet)
        return self.schema.apply(self._effect.remove(fleet) if self._effect else fleet)

    def _all_curves(self, fleet: Fleet, seed: int) -> Curves:
        """`_curves` for any number of units, in bounded memory."""
        size = self.units_per_call
        parts = [self._curves(fleet.select(slice(start, start + size)), seed) for start in range(0, len(fleet), size)]
        return Curves._make(None if field[0] is None else torch.cat(field) for field in zip(*parts, strict=True))

    def _user_draws(self, fleet: Fleet, seed: int, part: Integers, horizons: Tensor) -> Draws:
        with isolated(seed), torch.no_grad():
            return self._draws(fleet.select(part), horizons / self.schema.time_scale, seed)

    def _user_signals(self, fleet: Fleet, seed: int, part: Integers, horizons: Tensor) -> Signals:
        with isolated(seed), torch.no_grad():
            mean, variance, weight = self._signals(fleet.select(part), horizons / self.schema.time_scale, seed)
        offset, scale = mean.new_tensor(self.schema.sensors.mean), mean.new_tensor(self.schema.sensors.scale)
        return Signals(mean * scale + offset, variance * scale**2, weight)

    def _check_fitted(self) -> None:
        if not hasattr(self, "schema"):
            raise NotFittedError(f"This {type(self).__name__} has not been fitted. Call fit(fleet) first.")

    def _export(self) -> dict[str, Any]:
        self._check_fitted()
        return {
            "schema": asdict(self.schema),
            "conditions": asdict(self._effect) if self._effect else None,
            "modes": self.mode_labels,
            "learned": self._state(),
        }

    def _import(self, state: dict[str, Any]) -> None:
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


def _check_fleet(fleet: Fleet) -> None:
    if not isinstance(fleet, Fleet):
        raise DataError(f"Expected a Fleet, not a {type(fleet).__name__}. Build one with Fleet.from_frames(readings).")
    if not len(fleet):
        raise DataError("The fleet has no units.")
