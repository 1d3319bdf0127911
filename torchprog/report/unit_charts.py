"""The numbers behind each unit's charts. The page draws them on demand, so thousands of units stay light."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.evaluation.drivers import sensor_effects
from torchprog.models.base import Model
from torchprog.models.usable import gathered, runs
from torchprog.prognosis import Prognosis
from torchprog.report.plots import reach_of

_CURVE_POINTS, _PATH_POINTS, _READING_POINTS = 48, 28, 60
_ALL_DETAILED, _FEWEST_DETAILED = 100, 20
_SENSOR_CHARTS = 6000  # In the whole page. Each unit gets at least three, for the sensors that drive it most.
_STEPS = 999  # Coordinates are whole numbers up to this, which is finer than a chart's pixels.


def unit_charts(
    model: Model, fleet: Fleet, prognosis: Prognosis, table: pd.DataFrame, urgent: Integers, seed: int
) -> tuple[dict[str, Any], Floats, Floats]:
    """Plain data for `fleet.js`, and each sensor's effect and latest standardised level, of shape (units, sensors).

    `table` has the units' rows, in the prognosis's order. Effects, bands and forecasts each cost more than a
    prediction, so in a large fleet only the first of the `urgent` units get them.
    """
    detailed = urgent if len(fleet) <= _ALL_DETAILED else urgent[: max(_FEWEST_DETAILED, len(fleet) // 100)]
    age, effects = prognosis.age.numpy(force=True), np.full((len(fleet), len(prognosis.sensors)), np.nan)
    end = np.maximum(age + reach_of(prognosis, 0.75).numpy(force=True), 1e-12)
    survival, paths = _survival(prognosis, band=False), {}
    if len(detailed):
        chosen = prognosis.select(detailed)
        effects[detailed] = sensor_effects(model, fleet.select(detailed), chosen, seed)
        for i, curve in zip(detailed, _survival(chosen, chosen.has_band), strict=True):
            survival[i] = curve
        if (forecasts := _paths(chosen, end[detailed])) is not None:
            paths = dict(zip(detailed.tolist(), np.moveaxis(forecasts, 1, 0), strict=True))
    levels, readings = _readings(model, fleet, end)
    weight = np.where(np.isnan(effects), np.abs(levels), np.abs(effects))
    ranks, shown = np.argsort(-weight, kind="stable").tolist(), max(3, _SENSOR_CHARTS // len(fleet))
    replace_in = table["replace_in"].tolist() if "replace_in" in table else [np.nan] * len(fleet)
    units, probs = [], prognosis.mode_probs.numpy(force=True).round(3).tolist()
    for i, ranked in enumerate(ranks):
        share, values = readings[i]
        sensors = [_sensor(j, share, values[:, j], paths[i][..., j] if i in paths else None) for j in ranked[:shown]]
        units.append(
            {"age": _short(age[i]), "replace_in": _short(replace_in[i]), "end": _short(end[i])}
            | {"survival": survival[i], "modes": probs[i], "sensors": [sensor for sensor in sensors if sensor]}
            | {"effects": [[j, _short(effects[i, j])] for j in ranked[:8] if not math.isnan(effects[i, j])]}
        )
    charts = {"units": units, "sensors": prognosis.sensors, "modes": list(map(str, prognosis.modes)), "steps": _STEPS}
    return charts, effects, levels


def _survival(prognosis: Prognosis, band: bool) -> list[dict[str, Any] | None]:
    if not prognosis.has_distribution:
        return [None] * len(prognosis)
    reach = 1.2 * prognosis.quantile(0.97)
    horizons = reach[:, None] * torch.linspace(0, 1, _CURVE_POINTS).to(reach)
    curves = [prognosis.survival(horizons), *(prognosis.survival_band(horizons) if band else ())]
    points = _whole(torch.stack(curves, 1).numpy(force=True))
    return [{"reach": _short(far), "path": path} for far, path in zip(reach.tolist(), points, strict=True)]


def _paths(prognosis: Prognosis, end: Floats) -> Floats | None:
    """The forecasts' mean, lower and upper end from the age 0 to `end`. Shape (3, units, points, sensors)."""
    if not prognosis.has_forecast:
        return None
    horizons = np.outer(end, np.linspace(0, 1, _PATH_POINTS)) - prognosis.age.numpy(force=True)[:, None]
    return torch.stack(prognosis.forecast(horizons)[1:]).numpy(force=True)


def _readings(model: Model, fleet: Fleet, end: Floats) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """The latest standardised levels, and each unit's ages as shares of its `end`, with its readings.

    Those are as the model sees them, at its reference conditions, but in their own units. Long records are averaged.
    """
    scaler, records = model.schema.sensors, []
    levels = np.zeros((len(fleet), len(scaler.names)))
    for run in runs(fleet, np.arange(len(fleet)), len(fleet)):
        part = gathered(fleet.select(run))
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            table = pd.DataFrame(model.standardise(part).values)
        owner = part.owner
        last = np.arange(len(owner)) >= part.offsets[owner + 1] - 3
        latest = table[last].groupby(owner[last]).mean().fillna(0)
        levels[run.start + latest.index.to_numpy(int)] = latest
        position = np.arange(len(owner)) - part.offsets[owner]
        cell = owner * _READING_POINTS + position * _READING_POINTS // part.lengths[owner]
        means = (table * scaler.scale + scaler.mean).assign(share=part.times / end[run][owner]).groupby(cell).mean()
        cuts = np.searchsorted(means.index // _READING_POINTS, np.arange(1, len(part)))
        records += [(own[:, -1], own[:, :-1]) for own in np.split(means.to_numpy(float), cuts)]
    return levels, records


def _sensor(index: int, share: Floats, values: Floats, path: Floats | None) -> dict[str, Any] | None:
    seen = ~np.isnan(values)
    share, values = share[seen], values[seen]
    path = path if path is not None and np.isfinite(path).all() else None
    if not len(everything := values if path is None else np.concatenate([values, path.ravel()])):
        return None
    low, span = everything.min(), np.ptp(everything) or 1.0
    chart = {"sensor": index, "low": float(f"{low:.10g}"), "span": _short(span), "x": _whole(share)}
    return chart | {"y": _whole((values - low) / span), "path": None if path is None else _whole((path - low) / span)}


def _whole(shares: Floats) -> list[Any]:
    return np.rint(shares * _STEPS).astype(int).tolist()


def _short(value: float) -> float | None:
    return float(f"{value:.5g}") if math.isfinite(value) else None
