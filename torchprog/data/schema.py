"""What a model learns of its training fleet's columns and scales, and how it holds other fleets to them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchprog.data.fleet import Fleet, Floats
from torchprog.errors import DataError, DataWarning

# Standardised numbers are rounded to these steps. A change of units then gives a model the same bits, not rounding
# differences that an optimiser would amplify.
_VALUE_STEP = 2.0**-20
_TIME_STEP = 2.0**-32


@dataclass(frozen=True)
class Scaler:
    """The mean and standard deviation of the named columns that vary."""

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
        if missing := [name for name in self.names if name not in names]:
            raise DataError(
                f"The model was fitted with the {kind} columns {missing}, which this fleet lacks: it has "
                f"{list(names)}. Add them, with empty cells where they were not measured."
            )
        chosen = values[:, [names.index(name) for name in self.names]]
        return _rounded((chosen - np.array(self.mean)) / np.array(self.scale), _VALUE_STEP)


@dataclass(frozen=True)
class Schema:
    """Maps a user's fleet to the standard form in which models see it.

    In that form time is in units of the training fleet's mean age, columns are sorted by name and standardised,
    constant columns are gone, and an empty covariate is the training mean.
    """

    time_scale: float
    sensors: Scaler
    conditions: Scaler
    covariates: Scaler

    @classmethod
    def fit(cls, fleet: Fleet) -> Schema:
        return cls(
            float(fleet.age.mean()),
            Scaler.fit(fleet.sensors, fleet.values, "sensor"),
            Scaler.fit(fleet.conditions, fleet.condition_values, "condition"),
            Scaler.fit(fleet.covariates, fleet.covariate_values, "covariate"),
        )

    @classmethod
    def from_state(cls, state: dict) -> Schema:
        """Invert `dataclasses.asdict`."""
        return cls(state["time_scale"], *(Scaler(**state[key]) for key in ("sensors", "conditions", "covariates")))

    def apply(self, fleet: Fleet) -> Fleet:
        return replace(
            fleet,
            times=_rounded(fleet.times / self.time_scale, _TIME_STEP),
            age=_rounded(fleet.age / self.time_scale, _TIME_STEP),
            entry=_rounded(fleet.entry / self.time_scale, _TIME_STEP),
            sensors=tuple(self.sensors.names),
            values=self.sensors.apply(fleet.sensors, fleet.values, "sensor"),
            conditions=tuple(self.conditions.names),
            condition_values=self.conditions.apply(fleet.conditions, fleet.condition_values, "condition"),
            covariates=tuple(self.covariates.names),
            covariate_values=np.nan_to_num(
                self.covariates.apply(fleet.covariates, fleet.covariate_values, "covariate")
            ),
        )


def _rounded(values: Floats, step: float) -> Floats:
    return np.round(values / step) * step
