"""What a model learns of its training fleet's columns and scales, and how it holds other fleets to them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning
from torchprog.preparation.experience import Experience
from torchprog.preparation.leaks import leak_warnings
from torchprog.preparation.levels import common_levels, with_indicators, with_numbers
from torchprog.reading.cells.labels import find_name, listed
from torchprog.reading.rules import Limit

# Standardised numbers are rounded to these steps. A change of units then gives a model the same bits, not rounding
# differences that an optimiser would amplify.
_VALUE_STEP = 2.0**-20
_TIME_STEP = 2.0**-32


@dataclass(frozen=True)
class Scaler:
    """The mean and standard deviation of the named columns that vary, with stray values drawn in first."""

    names: list[str]
    mean: list[float]
    scale: list[float]

    @classmethod
    def fit(cls, names: Sequence[str], values: Floats, kind: str) -> Scaler:
        """Learn from `values` of shape (rows, columns). `kind` is what a message calls a column."""
        kept = {}
        for name, column in zip(names, values.T, strict=True):
            seen = column[~np.isnan(column)]
            if len(seen) and np.ptp(seen) > 1e-12 * np.abs(seen).max():
                seen = _drawn_in(seen)
                kept[name] = float(seen.mean()), float(seen.std())
        if dropped := [name for name in names if name not in kept]:
            message = f"Ignoring {kind}s that are constant or empty in training: {', '.join(dropped)}."
            warnings.warn(message, DataWarning, stacklevel=2)
        order = sorted(kept)
        return cls(order, [kept[name][0] for name in order], [kept[name][1] for name in order])

    def apply(self, names: Sequence[str], values: Floats, kind: str) -> Floats:
        """Standardise the columns that were kept, found by name."""
        if not len(values):
            return np.empty((0, len(self.names)))
        found = [find_name(name, names) for name in self.names]
        if missing := [name for name, each in zip(self.names, found, strict=True) if each is None]:
            raise DataError(
                f"The model was fitted with the {kind} columns {missing}, which this fleet lacks: it has "
                f"{list(names)}. Add them to the {'events' if kind == 'covariate' else 'readings'}, with empty cells "
                "where they are unknown."
            )
        chosen = values.take([names.index(name) for name in found], axis=1).astype(np.float64, copy=False)
        chosen -= self.mean
        chosen /= self.scale
        return _rounded(chosen, _VALUE_STEP)


@dataclass(frozen=True)
class Schema:
    """Maps a user's fleet to the standard form in which models see it.

    In that form time is in units of the training fleet's mean age, columns are sorted by name and standardised,
    constant columns are gone, text covariates are indicators, and an empty covariate is the training mean.

    Attributes:
        levels: Those of each text covariate.
        calendar: Whether the training times were dates.
        layout: The keywords with which the training tables were read.
        experience: The reach of the training fleet, unless that was in standard form already.
        alarms: The names of its alarm signals.
        limits: Its `Limit`s, which every fleet in standard form has, standardised like their sensors.
        counts: The sensors that held whole numbers, none of them negative.
        constants: The value of each sensor that never moved.
    """

    time_scale: float
    sensors: Scaler
    conditions: Scaler
    covariates: Scaler
    levels: dict[str, list[str]] = field(default_factory=dict)
    calendar: bool = False
    layout: dict[str, Any] = field(default_factory=dict)
    experience: Experience | None = None
    alarms: list[str] = field(default_factory=list)
    limits: list[tuple[str, bool, float]] = field(default_factory=list)
    counts: list[str] = field(default_factory=list)
    constants: dict[str, float] = field(default_factory=dict)

    @classmethod
    def fit(cls, fleet: Fleet) -> Schema:
        """Learn from a training fleet, and warn of columns that are useless or that give the answer away."""
        if not fleet.standard:
            _warn(leak_warnings(fleet))
        levels = {name: common_levels(cells) for name, cells in sorted(fleet.categories.items())}
        if free := [name for name, each in levels.items() if not each]:
            _warn([f"Ignoring text covariates that do not sort the units into a few groups: {', '.join(free)}."])
        levels = {name: each for name, each in levels.items() if each}
        fleet = with_indicators(fleet, levels)[0]
        schema = cls(
            float(np.average(fleet.age, weights=fleet.weight)),
            Scaler.fit(fleet.sensors, fleet.values, "sensor"),
            Scaler.fit(fleet.conditions, fleet.condition_values, "condition"),
            Scaler.fit(fleet.covariates, fleet.covariate_values, "covariate"),
            levels,
            fleet.installed is not None,
            dict(fleet.layout),
            alarms=list(fleet.alarms.codes if fleet.alarms else ()),
            limits=[(limit.sensor, limit.rising, limit.value) for limit in fleet.limits],
        )
        if fleet.standard:
            return schema
        counts, constants = [], {}
        for name, column in sorted(zip(fleet.sensors, fleet.values.T, strict=True), key=lambda pair: pair[0]):
            if len(seen := column[~np.isnan(column)]) and name not in schema.sensors.names:
                constants[name] = float(seen[0])
            elif len(seen) and seen.min() >= 0 and (seen == seen.round()).all():
                counts.append(name)
        return replace(schema, experience=Experience.fit(schema._scaled(fleet)), counts=counts, constants=constants)

    @classmethod
    def from_state(cls, state: dict) -> Schema:
        """Invert `dataclasses.asdict`."""
        fields: dict[str, Any] = {key: Scaler(**state[key]) for key in ("sensors", "conditions", "covariates")}
        fields["experience"] = Experience.from_state(state["experience"]) if state.get("experience") else None
        return cls(**state | fields)

    def align(self, fleet: Fleet) -> Fleet:
        """Spell the readings' columns as in training, and sort them into sensors and conditions as they were there."""
        if fleet.standard:
            return fleet
        fleet = self._with_alarms(fleet)
        given = [*fleet.sensors, *fleet.conditions]
        conditions = [name for name in self.layout.get("conditions", []) if name not in self.sensors.names]
        spelt = {find_name(name, given): name for name in (*self.sensors.names, *conditions)}
        names = np.array([spelt.get(name, name) for name in given], dtype=object)
        is_condition = np.array(
            [spelt[name] in conditions if name in spelt else name in fleet.conditions for name in given], bool
        )
        if (is_condition == (np.arange(len(given)) >= len(fleet.sensors))).all():
            return replace(fleet, sensors=tuple(names[~is_condition]), conditions=tuple(names[is_condition]))
        values = np.hstack([fleet.values, fleet.condition_values])
        return replace(
            fleet,
            sensors=tuple(names[~is_condition]),
            values=values[:, ~is_condition],
            conditions=tuple(names[is_condition]),
            condition_values=values[:, is_condition],
        )

    def apply(self, fleet: Fleet) -> Fleet:
        """Put a fleet into standard form, and warn where it lies beyond the training fleet."""
        standard, _, doubts = self.review(fleet)
        _warn(doubts)
        return standard

    def review(self, fleet: Fleet) -> tuple[Fleet, list[str], list[str]]:
        """A fleet in standard form, with a caution for each unit or "", and warnings."""
        if self.calendar and fleet.installed is None:
            raise DataError(
                "The model was fitted on dates and counts age in days, but this fleet's times are plain numbers, "
                "in a unit that it cannot know. Give them as dates, with an 'installed' date for each unit."
            )
        if fleet.installed is not None and not self.calendar:
            raise DataError(
                "This fleet's times are dates, but the model was fitted on plain numbers, in a unit that it cannot "
                "know. Give each unit's age in that unit, or fit again on dates."
            )
        numeric, unknown = with_indicators(with_numbers(fleet, self.covariates.names), self.levels)
        standard = self._scaled(numeric)
        said: list[list[str]] = [[] for _ in fleet.units]
        doubts: list[str] = []
        if self.experience:
            cautions, doubts = self.experience.review(standard, self.time_scale)
            doubts += [
                f"The covariate {name!r} has levels that training showed seldom or never ({listed(levels)}). Those "
                "units are taken as average in it."
                for name, levels in unknown.items()
            ]
            for name, moved in self._moved(fleet).items():
                cautions[f"{name!r} has left the one value that it had in training, and is not heeded"] = moved
                doubts.append(
                    f"{name!r} never moved in training, so the model cannot tell what it means that it has in units "
                    f"{listed(dict.fromkeys(fleet.units[i] for i in np.flatnonzero(moved)))}. Look at them."
                )
            for caution, units in cautions.items():
                for position in np.flatnonzero(units):
                    said[position].append(caution)
        return standard, ["; ".join(each) for each in said], doubts

    def standard_times(self, times: Floats) -> Floats:
        """Ages in standard form, rounded like those of the readings."""
        return _rounded(times / self.time_scale, _TIME_STEP)

    def _moved(self, fleet: Fleet) -> dict[str, Mask]:
        """The units whose last reading of a constant sensor is another."""
        moved, read = {}, fleet.lengths > 0
        for name, value in self.constants.items():
            if (found := find_name(name, fleet.sensors)) and read.any():
                last = fleet.values[fleet.offsets[1:] - 1, fleet.sensors.index(found)]
                moved[name] = read & (np.abs(last - value) > 1e-9 * abs(value))
        return {name: units for name, units in moved.items() if units.any()}

    def _with_alarms(self, fleet: Fleet) -> Fleet:
        """A code that these machines have not raised is a signal at zero."""
        if not self.alarms:
            return fleet
        if fleet.alarms is None:
            raise DataError("The model was fitted with alarms. Give these machines' too: --alarms (alarms= in Python).")
        absent = [name for name in self.alarms if not find_name(name, fleet.sensors)]
        values = np.pad(fleet.values, ((0, 0), (0, len(absent))))
        alarms = fleet.alarms.with_codes(self.alarms)
        return replace(fleet, sensors=(*fleet.sensors, *absent), values=values, alarms=alarms)

    def _standard_limits(self) -> tuple[Limit, ...]:
        scales = dict(zip(self.sensors.names, zip(self.sensors.mean, self.sensors.scale, strict=True), strict=True))
        return tuple(
            Limit(name, rising, round((value - scales[name][0]) / scales[name][1] / _VALUE_STEP) * _VALUE_STEP)
            for name, rising, value in self.limits
            if name in scales
        )

    def _scaled(self, fleet: Fleet) -> Fleet:
        return replace(
            fleet,
            times=self.standard_times(fleet.times),
            age=self.standard_times(fleet.age),
            entry=self.standard_times(fleet.entry),
            last_good=None if fleet.last_good is None else self.standard_times(fleet.last_good),
            alarms=fleet.alarms.rescaled(self.time_scale) if fleet.alarms and self.alarms else None,
            limits=self._standard_limits(),
            sensors=tuple(self.sensors.names),
            values=self.sensors.apply(fleet.sensors, fleet.values, "sensor"),
            conditions=tuple(self.conditions.names),
            condition_values=self.conditions.apply(fleet.conditions, fleet.condition_values, "condition"),
            covariates=tuple(self.covariates.names),
            covariate_values=np.nan_to_num(
                self.covariates.apply(fleet.covariates, fleet.covariate_values, "covariate")
            ),
            standard=True,
        )


def _drawn_in(values: Floats) -> Floats:
    """Clip what lies far beyond the central 98%. A column that mostly has one value has nothing but such values."""
    low, lower, upper, high = np.quantile(values[:: len(values) // 100_000 + 1], [0.01, 0.25, 0.75, 0.99])
    return values.clip(low - 3 * (high - low), high + 3 * (high - low)) if upper > lower else values


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)


def _rounded(values: Floats, step: float) -> Floats:
    """In place: a large fleet's readings are not copied again."""
    values /= step
    np.rint(values, out=values)
    values *= step
    return values
