"""From readings to the reliability index: preparation, then a Cox regression (Zhu 2021, sections 2.2 and 3.2)."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.models.coxregression import CoxFit, fit_cox
from torchprog.models.coxvarx.state import pack, unpack
from torchprog.preparation.conditions.effect import ConditionEffect
from torchprog.survival.partial import RiskSets, Ties
from torchprog.timeseries.preparation import Components, MinMax, moving_average, on_grid

if TYPE_CHECKING:
    import lightning as L

_STEPS_PER_LIFE = (20, 300)
_MOST_STEPS = 1500
_KEPT_HORIZONS = 4  # Of a very old unit, only the last steps are kept.


class Panel(NamedTuple):
    """A fleet on the grid. Its columns are the sensors and then the conditions, scaled to the training range.

    Attributes:
        raw: Shape (units, steps, columns).
        smooth: Their moving average.
        dropped: The number of early steps left out of a very long record, shape (units,).
        silence: The time since the last reading, shape (units,).
    """

    raw: Floats
    smooth: Floats
    dropped: Integers
    silence: Floats


@dataclass(frozen=True)
class Grid:
    """Puts fleets in standard form on the training fleet's grid. Step k ends at the age (k + 1) * step.

    Attributes:
        step: In mean training lives.
        horizon: The steps that a forecast runs for: the oldest training unit's, and more where units were censored.
        window: Of the moving average.
        sensors: The names of the sensor columns.
        effect: Takes the conditions' direct effect out of the sensors.
        initial: A new unit's typical reading.
        scaling: Of every column.
    """

    step: float
    horizon: int
    window: int
    sensors: list[str]
    effect: ConditionEffect | None
    initial: Floats
    scaling: MinMax

    @classmethod
    def fit(cls, fleet: Fleet, window: int, adjust: bool) -> Grid:
        gaps = np.diff(fleet.times)[np.diff(fleet.owner) == 0]
        fewest, most = _STEPS_PER_LIFE
        step = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1 / fewest
        # Whole multiples and fractions of the spacing put equally many readings in every step.
        step = step * np.ceil(max(1 / most, fleet.age.max() / _MOST_STEPS) / step) / np.ceil(step * fewest - 1e-6)
        effect = ConditionEffect.fit(fleet) if adjust and fleet.conditions else None
        sensors = list(fleet.sensors)
        if effect:
            sensors = _informative(effect.remove(fleet)) or sensors
        rows = _columns(fleet, effect, sensors)
        initial = np.array([_first_readings(column, fleet.owner).mean() for column in rows.T])
        horizon = round((_step_of(fleet.age, step).max() + 1) * (3 - 2 * fleet.failed.mean()))
        return cls(float(step), horizon, window, sensors, effect, initial, MinMax.fit(rows))

    def apply(self, fleet: Fleet) -> Panel:
        """A record ends at its last sensor reading, or, if the unit failed, is carried on to the failure."""
        rows, owner = _columns(fleet, self.effect, self.sensors), fleet.owner
        read, latest = np.isfinite(rows[:, : len(self.sensors)]).any(1), np.full(len(fleet), -np.inf)
        np.maximum.at(latest, owner[read], fleet.times[read])
        seen = np.isfinite(latest)
        last = np.where(seen, _step_of(np.where(fleet.failed | ~seen, fleet.age, latest), self.step), -1)
        dropped = (last - _KEPT_HORIZONS * self.horizon).clip(0)
        step = (_step_of(fleet.times, self.step) - dropped[owner]).clip(0)
        kept = step <= (last - dropped)[owner]
        raw = self.scaling.apply(on_grid(owner[kept], step[kept], rows[kept], last - dropped, self.initial))
        return Panel(raw, moving_average(raw, self.window), dropped, np.where(seen, fleet.age - latest, 0))

    def state(self) -> dict[str, Any]:
        return pack(vars(self) | {"effect": asdict(self.effect) if self.effect else None})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Grid:
        grid = cls(**unpack(state, scaling=MinMax))
        return replace(grid, effect=ConditionEffect.from_state(state["effect"]) if state["effect"] else None)


@dataclass(frozen=True)
class ReliabilityIndex:
    """exp(-exp(log-risk)), where the log-risk is linear in the panel's principal components and static covariates."""

    components: Components
    cox: CoxFit

    @classmethod
    def fit(
        cls,
        fleet: Fleet,
        smooth: Floats,
        step: float,
        variance: float,
        ridge: float,
        ties: Ties,
        trainer: L.Trainer | None,
    ) -> ReliabilityIndex:
        """Learn from a fleet and the columns `smooth` of its panel, with one start-stop row a step."""
        known = np.isfinite(smooth[..., 0])
        end = _step_of(fleet.age, step)
        entry = np.minimum(np.floor(fleet.entry / step + 1e-3), end)
        unit, start = np.nonzero(known & (np.arange(known.shape[1]) >= entry[:, None]))
        failed = fleet.failed[unit] & (start == end[unit])
        if not failed.any():
            raise DataError("CoxVARX needs a failed unit with sensor readings, and there is none. Use AgeOnly.")
        components = Components.fit(smooth[known], variance)
        x = np.hstack([components.apply(smooth[unit, start]), fleet.covariate_values[unit]])
        names = [f"PC{i + 1}" for i in range(len(components.shares))] + list(fleet.covariates)
        sets = RiskSets(torch.from_numpy(start), torch.from_numpy(start + 1), torch.from_numpy(failed), ties)
        cox = fit_cox(torch.from_numpy(x), sets, ridge=ridge * failed.sum(), names=names, trainer=trainer, warn=False)
        return cls(components, cox)

    def log_risk(self, panel: Floats, covariates: Floats) -> Floats:
        """Shape (units, steps)."""
        scores = self.components.apply(panel[..., : len(self.components.centre)])
        static = np.broadcast_to(covariates[:, None], (*scores.shape[:2], covariates.shape[1]))
        return self.cox.log_risk(torch.from_numpy(np.concatenate([scores, static], -1))).numpy().clip(-30, 30)

    def __call__(self, panel: Floats, covariates: Floats) -> Floats:
        """Equation 4. Shape (units, steps)."""
        return np.exp(-np.exp(self.log_risk(panel, covariates)))

    def reliability(self, index: Floats, steps: Integers) -> Floats:
        """Equation 3: the chance of getting through `steps` (..., steps) with this index, from where it is known."""
        edges = torch.from_numpy(np.stack([steps, steps + 1.0]))
        jumps = self.cox.baseline.cumulative(edges).diff(dim=0)[0].numpy()
        return np.exp(np.nancumsum(jumps * np.log(index.clip(1e-300, 1)), -1))

    def state(self) -> dict[str, Any]:
        return pack({"components": self.components}) | {"cox": vars(self.cox)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> ReliabilityIndex:
        return cls(unpack(state, components=Components)["components"], CoxFit.from_state(state["cox"]))


def _step_of(age: Floats, step: float) -> Integers:
    """The tolerance keeps a reading that is on the grid, but for rounding, in the step that it ends."""
    return (np.ceil((age / step - 1e-3).clip(max=2.0**60)).astype(np.int64) - 1).clip(0)


def _columns(fleet: Fleet, effect: ConditionEffect | None, sensors: list[str]) -> Floats:
    adjusted = effect.remove(fleet) if effect else fleet
    return np.hstack([adjusted.values[:, [adjusted.sensors.index(name) for name in sensors]], fleet.condition_values])


def _first_readings(column: Floats, owner: Integers) -> Floats:
    read = np.isfinite(column)
    return column[read][np.unique(owner[read], return_index=True)[1]]


def _informative(adjusted: Fleet) -> list[str]:
    """The sensors that are more than a function of the conditions. Scaling would blow the others' rounding up."""
    columns = (column[np.isfinite(column)] for column in adjusted.values.T)
    return [name for name, seen in zip(adjusted.sensors, columns, strict=True) if len(seen) and seen.std() > 1e-5]
