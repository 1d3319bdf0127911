"""Which sensors drive a prognosis, for any model: blank one sensor's readings, and predict again."""

import warnings
from dataclasses import replace

import numpy as np

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.models.base import Model
from torchprog.prognosis import Prognosis


def sensor_effects(model: Model, fleet: Fleet, prognosis: Prognosis, seed: int = 0) -> Floats:
    """How much each sensor's readings add to each unit's mean RUL, given the other sensors.

    Sensors that say the same thing stand in for each other, so each of them shows a small effect.

    Args:
        model: A fitted model.
        fleet: The units.
        prognosis: `model.predict(fleet, seed)`.
        seed: The same one, so that the two predictions differ by the sensor alone.

    Returns:
        Shape (units, sensors), in the order of `prognosis.sensors`.
    """
    fleet, mean = model.schema.align(fleet), prognosis.mean()
    effects = np.zeros((len(fleet), len(prognosis.sensors)))
    for j, name in enumerate(prognosis.sensors):
        if name in fleet.sensors:
            values = fleet.values.copy()
            values[:, fleet.sensors.index(name)] = np.nan
            alarms = fleet.alarms
            if alarms and name in alarms.codes:  # Some models read the alarms' own times, and not their signal.
                alarms = replace(alarms, slots=np.where(np.array(alarms.codes) == name, -1, alarms.slots))
            blanked = replace(fleet, values=values, alarms=alarms)
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                effects[:, j] = (mean - model.predict(blanked, seed).mean()).numpy(force=True)
    return effects
