"""Taking the effect of operating conditions out of the sensors.

A sensor reads level(c) + gain(c)·x at conditions c, where x is what it would have read at the fleet's average
conditions. Both functions are learned from training units, and x is what the models see.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.preparation.conditions.detrending import Stretches
from torchprog.preparation.conditions.regimes import STRAY, Envelope, Regimes
from torchprog.preparation.conditions.sensor_effect import SensorEffect, learn_effects
from torchprog.preparation.schema import Scaler

_MOST_UNITS, _MOST_READINGS = 400, 40_000  # The effect is learned from a sample of this size.
_CHUNK = 20_000  # Readings whose basis is in memory at once.
_WINDOW = 12  # Readings among which those from quiet regimes are given more weight.


@dataclass(frozen=True)
class ConditionEffect:
    """The effect of the conditions on each sensor, and the conditions that training has seen.

    Attributes:
        conditions: Standardises those that varied.
        fixed: The values of those that did not.
        held: Whether each changes so slowly that an empty cell may take the unit's last value.
        regimes: The regimes, and the basis of functions.
        envelope: The limits of the conditions.
        strays: The largest share of a training unit's readings that lay in no regime.
        sensors: The effect on each sensor that has one. The others are left as they are.
    """

    conditions: Scaler
    fixed: dict[str, float]
    held: list[bool]
    regimes: Regimes
    envelope: Envelope
    strays: float
    sensors: dict[str, SensorEffect]

    @classmethod
    def fit(cls, fleet: Fleet) -> ConditionEffect:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            scaler = Scaler.fit(fleet.conditions, fleet.condition_values, "condition")
            sensors = Scaler.fit(fleet.sensors, fleet.values, "sensor")
        fixed = {
            name: float(np.nanmax(column))
            for name, column in sorted(zip(fleet.conditions, fleet.condition_values.T, strict=True))
            if name not in scaler.names and not np.isnan(column).all()
        }
        if not scaler.names:
            return cls(scaler, fixed, [], Regimes([], [[]], [[]], []), Envelope([], [], []), 0.0, {})
        given, owner = scaler.apply(fleet.conditions, fleet.condition_values, "condition"), fleet.owner
        read = (~np.isnan(fleet.values)).sum(1) > 0
        held = [_is_held(column, owner, read) for column in given.T]
        carried = np.nan_to_num(_carry_forward(given, fleet))
        whole = read & ~np.isnan(given).any(1)
        rows = _sample(owner, whole if whole.sum() >= min(300, read.sum() / 2) else read)
        if not len(rows):
            rows = np.arange(len(owner))
        regimes = Regimes.fit(carried[rows], owner[rows])
        stray = regimes.assign(given) == STRAY
        strays = float((np.bincount(owner, stray, len(fleet)) / fleet.lengths.clip(1)).max())

        rows = rows[regimes.assign(carried[rows]) >= 0]
        values = fleet.values[rows][:, [fleet.sensors.index(name) for name in sensors.names]]
        patterns: dict[bytes, list[int]] = {}
        for j, column in enumerate(values.T):
            patterns.setdefault(np.isnan(column).tobytes(), []).append(j)
        effects: dict[str, SensorEffect] = {}
        for alike in patterns.values():
            seen = ~np.isnan(values[:, alike[0]])
            if seen.sum() >= 10:
                stretches = Stretches(owner[rows[seen]], fleet.times[rows[seen]])
                found = learn_effects(regimes, carried[rows[seen]], values[seen][:, alike], stretches)
                effects |= {sensors.names[j]: effect for j, effect in zip(alike, found, strict=True) if effect}
        return cls(scaler, fixed, held, regimes, Envelope.fit(given, owner), strays, effects)

    @classmethod
    def from_state(cls, state: dict) -> ConditionEffect:
        """Invert `dataclasses.asdict`."""
        parts: dict = {
            "conditions": Scaler(**state["conditions"]),
            "regimes": Regimes(**state["regimes"]),
            "envelope": Envelope(**state["envelope"]),
            "sensors": {name: SensorEffect(**effect) for name, effect in state["sensors"].items()},
        }
        return cls(**state | parts)

    def remove(self, fleet: Fleet) -> Fleet:
        """The fleet as it would have read at reference conditions, in the sensors' own units, with no conditions.

        A reading that cannot be corrected, because its regime or a condition that matters is unknown, becomes empty.
        """
        return self.reweighted(*self.corrected(fleet))

    def corrected(self, fleet: Fleet, *, warn: bool = True) -> tuple[Fleet, Integers | None]:
        """The first half of `remove`, which takes each reading by itself. Also gives the readings' regimes."""
        bare = replace(fleet, conditions=(), condition_values=fleet.condition_values[:, :0])
        if not len(fleet.times) or not (self.sensors or set(self.conditions.names) <= set(fleet.conditions)):
            return bare, None
        given = np.empty((len(fleet.times), 0))
        if self.conditions.names:
            given = self.conditions.apply(fleet.conditions, fleet.condition_values, "condition")
        if warn:
            self._warn_if_outside(fleet, given)
        effects = {fleet.sensors.index(name): each for name, each in self.sensors.items() if name in fleet.sensors}
        if not effects:
            return bare, None
        given = self.regimes.complete(given)
        known = np.where(self.held, _carry_forward(given, fleet), given)
        regime, values = self.regimes.assign(known), fleet.values.copy()
        for start in range(0, len(values), _CHUNK):
            part = slice(start, start + _CHUNK)
            basis = np.hstack(self.regimes.blocks(np.nan_to_num(known[part])))
            for j, effect in effects.items():
                values[part, j] = effect.invert(values[part, j], basis)
        for j, effect in effects.items():
            x = values[:, j]
            x[np.isnan(known[:, effect.needs]).any(1) | (effect.by_regime & (regime == STRAY))] = np.nan
            x[np.isnan(given[:, effect.needs]).any(1) & (np.abs(x) > effect.limit)] = np.nan
            values[:, j] = effect.reference + x
        return replace(bare, values=values), regime

    def reweighted(self, fleet: Fleet, regime: Integers | None) -> Fleet:
        """The second half, which mixes each reading into the next few, so that dirt must be gone by then."""
        uneven = {name: each for name, each in self.sensors.items() if each.precision and name in fleet.sensors}
        if regime is None or not uneven:
            return fleet
        values = fleet.values.copy()
        for name, effect in uneven.items():
            j, precision = fleet.sensors.index(name), np.array(effect.precision)[regime.clip(0)]
            values[:, j] = effect.reference + _reweight(values[:, j] - effect.reference, precision, fleet)
        return replace(fleet, values=values)

    def _warn_if_outside(self, fleet: Fleet, conditions: Floats) -> None:
        # Where no sensor is corrected, a step beyond the limits spoils nothing.
        outside = self.envelope.outside(conditions, slack=0.0 if self.sensors else 0.25)
        for name, value in self.fixed.items():
            if name in fleet.conditions:
                outside |= np.abs(fleet.condition_values[:, fleet.conditions.index(name)] - value) > 1e-6 * abs(value)
        owner, lengths = fleet.owner, fleet.lengths.clip(1)
        odd = np.bincount(owner, outside, len(fleet)) > 0.02 * lengths
        odd[owner[outside & (np.diff(owner, append=len(fleet)) > 0)]] = True
        if any(effect.by_regime for effect in self.sensors.values()):
            strays = np.bincount(owner, self.regimes.assign(conditions) == STRAY, len(fleet))
            odd |= strays > (2 * self.strays * lengths + 3 if self.strays else 0)
        if units := [repr(fleet.units[i]) for i in np.flatnonzero(odd)]:
            more = f" and {len(units) - 10} more" if len(units) > 10 else ""
            warnings.warn(
                f"Operating conditions outside those seen in training, in unit{'s' * (len(units) > 1)} "
                f"{', '.join(units[:10])}{more}. Their prognoses are less sure than they look. Check the units of "
                f"measurement of {sorted([*self.conditions.names, *self.fixed])}, or fit again with such units.",
                DataWarning,
                stacklevel=2,
            )


def _reweight(x: Floats, precision: Floats, fleet: Fleet) -> Floats:
    """Rewrite readings so that a plain average of them is the precision-weighted one, which is the least noisy.

    Each reading's departure from the weighted mean of the latest ones is scaled by its precision relative to theirs.
    Within one regime nothing changes.
    """
    seen = ~np.isnan(x)
    terms = np.stack([seen, seen * precision, np.nan_to_num(x) * precision])
    sums, rank = terms.copy(), np.arange(len(x)) - fleet.offsets[fleet.owner]
    for lag in range(1, _WINDOW):
        sums[:, lag:] += terms[:, :-lag] * (rank[lag:] >= lag)
    count, weight, total = sums[0], sums[1].clip(1e-300), sums[2]
    return total / weight + precision * count / weight * (x - total / weight)


def _is_held(column: Floats, owner: Integers, read: np.ndarray) -> bool:
    """Whether a standardised condition persists from one entry to the next, or is logged apart from the sensors."""
    seen = ~np.isnan(column)
    changes = np.diff(column[seen])[np.diff(owner[seen]) == 0]
    return bool((changes**2).sum() <= 0.4 * len(changes) or (seen & read).sum() < 0.05 * seen.sum())


def _carry_forward(values: Floats, fleet: Fleet) -> Floats:
    last = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))[:, None]))
    return np.where(last >= fleet.offsets[fleet.owner, None], np.take_along_axis(values, last, 0), np.nan)


def _sample(owner: Integers, usable: np.ndarray) -> Integers:
    random, units = np.random.default_rng(0), np.unique(owner[usable])
    rows = np.flatnonzero(usable & np.isin(owner, random.permutation(units)[:_MOST_UNITS]))
    return np.sort(random.permutation(rows)[:_MOST_READINGS])
