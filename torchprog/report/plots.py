"""Survival curves and sensor forecasts, as figures that touch none of pyplot's global state."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from torchprog.data.fleet import Fleet, Label
from torchprog.errors import OptionError
from torchprog.evaluation.text import plain_label
from torchprog.prognosis import Prognosis
from torchprog.reading.cells.labels import listed

_BLUE, _GREY = "#1f63a8", "#8a8f98"
_POINTS = 120


def plot_prognosis(
    prognosis: Prognosis,
    fleet: Fleet | None = None,
    *,
    units: Sequence[Label] | None = None,
    sensors: Sequence[str] | None = None,
    level: float = 0.95,
) -> Figure:
    """Draw a row for each unit: its survival curve with its band, then its readings and their forecasts.

    Args:
        prognosis: From any model. What the model does not give is left out.
        fleet: The fleet that was predicted, for its readings. They are drawn as measured, while a model with
            operating conditions forecasts them at its reference conditions.
        units: By default four, from the shortest remaining life to the longest.
        sensors: By default the three that have moved most.
        level: Of the bands.
    """
    rows = _positions(prognosis, units)
    if fleet is not None and list(fleet.units) != prognosis.units:
        raise OptionError("The fleet is not the one that was predicted: their units differ.")
    known = list(fleet.sensors if fleet is not None else prognosis.sensors if prognosis.has_forecast else [])
    if sensors is None:
        sensors = (moving_sensors(fleet, prognosis.sensors) if fleet is not None else known)[:3]
    if unknown := [name for name in sensors if name not in known]:
        raise OptionError(f"There is no sensor {listed(unknown)}. There are {listed(known, 30)}.")

    figure = Figure(figsize=(3.6 * (1 + len(sensors)), 2.4 * len(rows) + 0.2), dpi=110, layout="constrained")
    grid = figure.subplots(len(rows), 1 + len(sensors), squeeze=False)
    shown = prognosis.select(rows)
    _survival(grid[:, 0], shown, level)
    _sensors(grid[:, 1:], shown, None if fleet is None else fleet.select(rows), sensors, level)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    for axes in grid[-1]:
        axes.set_xlabel("age" if prognosis.installed is None else "age (days)")
    return figure


def moving_sensors(fleet: Fleet, among: Sequence[str]) -> list[str]:
    """The sensors, first those whose spread is greatest beside their noise."""
    within, smoothness = np.diff(fleet.owner) == 0, {}
    for name, values in zip(fleet.sensors, fleet.values.T, strict=True):
        if (name in among or not among) and not np.isnan(values).all():
            steps = np.diff(values)[within]
            noise = np.sqrt(np.nanmean(steps**2)) if (np.abs(steps) > 0).any() else np.inf
            smoothness[name] = np.nanstd(values) / noise
    return sorted(smoothness, key=lambda name: (-smoothness[name], name))


def _positions(prognosis: Prognosis, units: Sequence[Label] | None) -> list[int]:
    if units is None:
        ranks = np.unique(np.linspace(0, len(prognosis) - 1, 4).round().astype(int))
        return prognosis.mean().argsort()[ranks].tolist()
    if (unknown := [unit for unit in units if unit not in prognosis.units]) or not len(units):
        raise OptionError(f"Name some of the units {listed(prognosis.units)}, not [{listed(unknown)}].")
    return [prognosis.units.index(unit) for unit in units]


def reach_of(prognosis: Prognosis, level: float) -> torch.Tensor:
    """How far ahead to draw each unit."""
    return prognosis.quantile(level) if prognosis.has_distribution else prognosis.mean()


def _survival(column: np.ndarray, prognosis: Prognosis, level: float) -> None:
    reach = 1.15 * reach_of(prognosis, 0.99)
    horizons = reach[:, None] * torch.linspace(0, 1, _POINTS).to(reach)
    ages = (prognosis.age[:, None] + horizons).cpu()
    curves = prognosis.survival(horizons).cpu() if prognosis.has_distribution else None
    band = [end.cpu() for end in prognosis.survival_band(horizons, level)] if prognosis.has_band else None
    for i, (axes, mean) in enumerate(zip(column, prognosis.mean().tolist(), strict=True)):
        if curves is not None:
            axes.plot(ages[i], curves[i], color=_BLUE)
        if band:
            axes.fill_between(ages[i], band[0][i], band[1][i], color=_BLUE, alpha=0.2, linewidth=0)
        axes.axvline(float(prognosis.age[i]) + mean, color=_GREY, linestyle="--", linewidth=1)
        title = f"Unit {plain_label(prognosis.units[i], 24)}: mean RUL {mean:.4g}"
        if len(prognosis.modes) > 1:
            chance, mode = prognosis.mode_probs[i].max(0)
            title += f"\nmode {plain_label(prognosis.modes[int(mode)], 24)} ({float(chance):.0%})"
        axes.set_title(title, fontsize=10, loc="left")
        axes.set(ylim=(-0.02, 1.02), ylabel="survival")


def _sensors(grid: np.ndarray, prognosis: Prognosis, fleet: Fleet | None, names: Sequence[str], level: float) -> None:
    age, reach = prognosis.age[:, None], reach_of(prognosis, 0.9)[:, None]
    ages = (age + reach) * torch.linspace(0, 1, _POINTS).to(age)
    forecast = prognosis.forecast(ages - age, level) if prognosis.has_forecast and names else None
    for (i, j), axes in np.ndenumerate(grid):
        if fleet is not None:
            own = slice(*fleet.offsets[i : i + 2])
            axes.plot(fleet.times[own], fleet.values[own, fleet.sensors.index(names[j])], ".", color=_GREY, ms=3)
        if forecast is not None and names[j] in forecast.sensors:
            mean, lower, upper = (part[i, :, forecast.sensors.index(names[j])].cpu() for part in forecast[1:])
            axes.plot(ages[i].cpu(), mean, color=_BLUE)
            axes.fill_between(ages[i].cpu(), lower, upper, color=_BLUE, alpha=0.2, linewidth=0)
        axes.axvline(float(age[i]), color="black", linewidth=0.8)
        axes.set_title(plain_label(names[j]), fontsize=10, loc="left")
