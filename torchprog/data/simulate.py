"""The numerical study of the MFGPCox paper (section 6.3), with its true survival functions.

A unit's signal is Z(t)·B plus noise, with B drawn once a unit, and its hazard is exp(b + ρt + β·Z(t)·B).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet, Label
from torchprog.data.split import Split

SENSORS = ("sensor_1", "sensor_2")
AGES = (20.0, 50.0, 75.0)

# Indexed by mode - 1, then by sensor.
_MEAN = np.array([[[2.2, 0.1, 0.01], [1.7, 0.115, 0.013]], [[2.3, 0.12, 0.015], [1.6, 0.1, 0.01]]])
_OFFSET_SPREAD = np.array([[0.8, 0.1], [0.7, 0.1]])
_NOISE = np.array([[0.7, 0.8], [0.8, 0.7]])
_BETA = np.array([[0.02, 0.015], [0.018, 0.01]])
_INTERCEPT, _SLOPE = (-7.0, -10.0), (0.015, 0.0095)
_HORIZONS = np.linspace(0, 400, 8001)


def true_basis(mode: int, times: Floats) -> Floats:
    """Z(t) of mode 1 or 2, shape (times, sensors, 3)."""
    t, one = times, np.ones_like(times)
    first = [one, 0.3 * t**0.6 * np.sin(t), t**2] if mode == 1 else [one, t**0.8 * np.cos(t), t**2 + t]
    return np.moveaxis(np.array([first, [one, t**1.5, t**2]]), -1, 0)


@dataclass(frozen=True)
class NumericalTruth:
    """Each unit's true mode, and its coefficients B of shape (sensors, 3)."""

    mode: dict[Label, int]
    coefficients: dict[Label, Floats]

    def signals(self, unit: Label, times: Floats) -> Floats:
        """The noise-free signals, shape (times, sensors)."""
        return (true_basis(self.mode[unit], times) * self.coefficients[unit]).sum(-1)

    def survival(self, units: Sequence[Label], age: float, horizons: Floats) -> Floats:
        """P(RUL > horizon) of units that have survived to `age`, shape (units, horizons)."""
        return np.exp(-np.array([np.interp(horizons, _HORIZONS, self.cumulative_hazard(unit, age)) for unit in units]))

    def mean_rul(self, units: Sequence[Label], age: float) -> Floats:
        """E[RUL], shape (units,)."""
        return np.asarray(np.trapezoid(self.survival(units, age, _HORIZONS), _HORIZONS))

    def cumulative_hazard(self, unit: Label, age: float) -> Floats:
        k, times = self.mode[unit] - 1, age + _HORIZONS
        log_hazard = _INTERCEPT[k] + _SLOPE[k] * times + self.signals(unit, times) @ _BETA[k]
        return cumulative_trapezoid(np.exp(np.minimum(log_hazard, 30)), _HORIZONS, initial=0)


def numerical_study(seed: int = 0, train_units: int = 50, test_units: int = 10) -> Split:
    """Draw a fresh fleet, read at t = 1, 2, ... and at failure.

    Args:
        seed: Chooses the draw.
        train_units: Of each of the two modes.
        test_units: Of each of the two modes.
    """
    random = np.random.default_rng(seed)
    truth, readings, events = NumericalTruth({}, {}), [], []
    per_mode = train_units + test_units
    for unit in range(1, 2 * per_mode + 1):
        k = (unit - 1) // per_mode
        truth.mode[unit] = k + 1
        truth.coefficients[unit] = np.array(
            [
                random.multivariate_normal(_MEAN[k, j], _covariance(_OFFSET_SPREAD[k, j]), method="cholesky")
                for j in (0, 1)
            ]
        )
        life = float(np.interp(random.exponential(), truth.cumulative_hazard(unit, 0), _HORIZONS))
        times = np.append(np.arange(1, life), life)
        values = truth.signals(unit, times) + _NOISE[k] * random.standard_normal((len(times), 2))
        readings.append(np.column_stack([np.full_like(times, unit), times, values]))
        events.append({"unit": unit, "time": life, "failed": 1, "mode": k + 1})
    table = pd.DataFrame(np.concatenate(readings), columns=["unit", "time", *SENSORS]).astype({"unit": int})
    fleet = Fleet.from_frames(table, pd.DataFrame(events))
    training = np.arange(len(fleet)) % per_mode < train_units
    return Split(fleet.select(training), fleet.select(~training), AGES, truth)


def _covariance(a: float) -> Floats:
    return np.array([[0.6 * a, 3e-5, 4e-5], [3e-5, 1.2e-5, 1e-7], [4e-5, 1e-7, 1.8e-6]]) + 1.5e-6 * np.eye(3)
