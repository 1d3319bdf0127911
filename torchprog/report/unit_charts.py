"""The numbers behind each unit's charts. The page draws them on demand, so thousands of units stay light."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.evaluation.drivers import sensor_effects
from torchprog.models.base import Model
from torchprog.prognosis import Prognosis
from torchprog.report.plots import reach_of

_CURVE_POINTS, _PATH_POINTS, _READING_POINTS = 48, 28, 60
_SENSOR_CHARTS = 8000  # In the whole page. Each unit gets at least three, for the sensors that drive it most.
_STEPS = 999  # Coordinates are whole numbers up to this, which is finer than a chart's pixels.


def unit_charts(model: Model, fleet: Fleet, prognosis: Prognosis, table: pd.DataFrame, seed: int) -> dict[str, Any]:
    """Plain data for `fleet.js`. `table` has the units' rows of the ranking, in the prognosis's order."""
    effects = sensor_effects(model, fleet, prognosis, seed)
    survival, age = _survival(prognosis), prognosis.age.numpy(force=True)
    end = np.maximum(age + reach_of(prognosis, 0.75).numpy(force=True), 1e-12)
    paths, readings = _paths(prognosis, end), _readings(model, fleet)
    shown = max(3, _SENSOR_CHARTS // len(fleet))
    units = []
    for i, row in enumerate(table.astype(object).to_dict("records")):
        own, ranked = slice(*fleet.offsets[i : i + 2]), np.argsort(-np.abs(effects[i]), kind="stable").tolist()
        sensors = [
            _sensor(j, fleet.times[own] / end[i], readings[own, j], None if paths is None else paths[:, i, :, j])
            for j in ranked[:shown]
        ]
        units.append(
            {key: _short(row.get(key, np.nan)) for key in ("age", "replace_in")}
            | {"survival": survival[i], "modes": [_short(chance) for chance in prognosis.mode_probs[i].tolist()]}
            | {"effects": [[j, _short(effects[i, j])] for j in ranked[:8]], "end": _short(end[i])}
            | {"sensors": [sensor for sensor in sensors if sensor]}
        )
    return {"units": units, "sensors": prognosis.sensors, "modes": list(map(str, prognosis.modes)), "steps": _STEPS}


def _survival(prognosis: Prognosis) -> list[dict[str, Any] | None]:
    if not prognosis.has_distribution:
        return [None] * len(prognosis)
    reach = 1.2 * prognosis.quantile(0.97)
    horizons = reach[:, None] * torch.linspace(0, 1, _CURVE_POINTS).to(reach)
    curves = [prognosis.survival(horizons), *(prognosis.survival_band(horizons) if prognosis.has_band else ())]
    points = _whole(torch.stack(curves, 1).numpy(force=True))
    return [{"reach": _short(far), "path": path} for far, path in zip(reach.tolist(), points, strict=True)]


def _paths(prognosis: Prognosis, end: Floats) -> Floats | None:
    """The forecasts' mean, lower and upper end from the age 0 to `end`. Shape (3, units, points, sensors)."""
    if not prognosis.has_forecast:
        return None
    horizons = np.outer(end, np.linspace(0, 1, _PATH_POINTS)) - prognosis.age.numpy(force=True)[:, None]
    return torch.stack(prognosis.forecast(horizons)[1:]).numpy(force=True)


def _readings(model: Model, fleet: Fleet) -> Floats:
    """The readings as the model sees them, at its reference conditions, but in their own units."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        standard, scaler = model.standardise(fleet), model.schema.sensors
    return standard.values * np.array(scaler.scale) + np.array(scaler.mean)


def _sensor(index: int, share: Floats, values: Floats, path: Floats | None) -> dict[str, Any] | None:
    seen = ~np.isnan(values)
    share, values = share[seen], values[seen]
    if len(values) > _READING_POINTS:
        starts = np.arange(_READING_POINTS) * len(values) // _READING_POINTS
        share, values = (np.add.reduceat(x, starts) / np.diff(starts, append=len(x)) for x in (share, values))
    path = path if path is not None and np.isfinite(path).all() else None
    if not len(everything := values if path is None else np.concatenate([values, path.ravel()])):
        return None
    low, span = everything.min(), np.ptp(everything) or 1.0
    chart = {"sensor": index, "low": float(f"{low:.10g}"), "span": _short(span), "x": _whole(share)}
    return chart | {"y": _whole((values - low) / span), "path": None if path is None else _whole((path - low) / span)}


def _whole(shares: Floats) -> list[Any]:
    return np.rint(shares * _STEPS).astype(int).tolist()


def _short(value: float) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None
