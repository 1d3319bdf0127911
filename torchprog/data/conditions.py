"""Taking the effect of operating conditions out of the sensors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchprog.data.fleet import Fleet
from torchprog.data.schema import Scaler


@dataclass(frozen=True)
class ConditionEffect:
    """A regression of each sensor on the conditions, learned from training units."""

    sensors: list[str]
    conditions: Scaler
    slopes: list[list[float]]

    @classmethod
    def fit(cls, fleet: Fleet) -> ConditionEffect:
        conditions = Scaler.fit(fleet.conditions, fleet.condition_values, "condition")
        design = np.nan_to_num(conditions.apply(fleet.conditions, fleet.condition_values, "condition"))
        centred = np.nan_to_num(fleet.values - np.nanmean(fleet.values, axis=0))
        return cls(list(fleet.sensors), conditions, np.linalg.lstsq(design, centred)[0].T.tolist())

    @classmethod
    def from_state(cls, state: dict) -> ConditionEffect:
        """Invert `dataclasses.asdict`."""
        return cls(state["sensors"], Scaler(**state["conditions"]), state["slopes"])

    def remove(self, fleet: Fleet) -> Fleet:
        """The fleet as it would have read at reference conditions, in the sensors' own units, with no conditions."""
        design = np.nan_to_num(self.conditions.apply(fleet.conditions, fleet.condition_values, "condition"))
        values = fleet.values.copy()
        for name, slope in zip(self.sensors, self.slopes, strict=True):
            if name in fleet.sensors:
                values[:, fleet.sensors.index(name)] -= design @ np.array(slope)
        return replace(fleet, values=values, conditions=(), condition_values=fleet.condition_values[:, :0])
