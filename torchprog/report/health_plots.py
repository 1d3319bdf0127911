"""Figures of a machine's health, among them those of Hajiha et al. None touches pyplot's global state."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from torchprog.errors import NotAvailableError
from torchprog.evaluation.text import plain_label
from torchprog.models.health.answers import Health
from torchprog.statespace.dynamics import COPULAS
from torchprog.statespace.physics import STATE_UNITS

_BLUE, _ORANGE, _GREEN, _RED, _GREY = "#1f63a8", "#d9822b", "#3a8f5c", "#b3362c", "#8a8f98"
_QUANTILES = 200
_LONG_LOG = pd.Timedelta(days=60)
_WIDE, _NARROW = 9.0, 3.9  # Inches.


def plot_excess(health: Health, limit: float | None = None, narrow: bool = False) -> Figure:
    """The excess power and `p_degraded`, with hindsight and as known at the time; with `limit`, the forecast too."""
    figure, grid = _grid(2, 1, _NARROW if narrow else _WIDE, 2.2, sharex=True, height_ratios=[2, 1])
    (top, bottom), whole, known = grid[:, 0], health.to_frame(), health.to_frame(as_known=True)
    _series(top, whole, "excess_power", _BLUE, "whole log, 95% band")
    _series(top, known[["time", "excess_power"]], "excess_power", _ORANGE, "as known at the time", width=0.8)
    _series(bottom, whole, "p_degraded", _BLUE)
    _series(bottom, known, "p_degraded", _ORANGE, width=0.8)
    if limit is not None:
        ahead = (forecast := health.forecast(limit)).to_frame()
        _series(top, ahead, "excess_power", _GREEN, "forecast")
        # The far end of the forecast's band would flatten all that has happened.
        shown = np.r_[whole.excess_power_lo, whole.excess_power_hi, ahead.excess_power, forecast.limit, health.alarm]
        top.set_ylim(shown.min() - 0.2 * np.ptp(shown), shown.max() + 0.3 * np.ptp(shown))
        top.axhline(forecast.limit, color=_RED, linestyle=":", linewidth=1, label="limit")
    top.axhline(health.alarm, color=_GREY, linestyle="--", linewidth=1, label="threshold")
    top.axvspan(*health.baseline, color=_GREY, alpha=0.15, linewidth=0, label="baseline")
    _mark_events(top, health)
    top.set_ylabel(f"{plain_label(health.quantity, 30)} (%)")
    top.yaxis.set_major_formatter(PercentFormatter(1))
    name, side = "change" if health.response else "excess", "<" if health.worse == "lower" else ">"
    bottom.set(ylabel=f"P({name} {side} {100 * health.alarm:g}%)", ylim=(-0.03, 1.03))
    _time_axis(bottom, health, narrow)
    figure.legend(loc="outside upper center", ncols=2 if narrow else 4, frameon=False, fontsize=8)
    return figure


def plot_cop_change(health: Health, narrow: bool = False) -> Figure:
    """The COP's change since the baseline, and the parts that weather, load and health have in it."""
    figure, grid = _grid(1, 1, _NARROW if narrow else _WIDE, 3.2)
    axes, frame = grid[0, 0], health.cop_change()
    if daily := isinstance(frame.time.iloc[0], pd.Timestamp) and np.ptp(frame.time) > _LONG_LOG:
        frame = frame.groupby(frame.time.dt.date).mean().reset_index(drop=True)
    axes.plot(frame.time, frame.change, ".", color=_GREY, markersize=2 + daily, label="measured")
    for name, colour in (("weather", _ORANGE), ("load", _GREEN), ("health", _BLUE)):
        _series(axes, frame, name, colour, name, width=1.8 if name == "health" else 0.7)
    axes.set_ylabel("change in COP" + ", daily means" * daily + " (%)")
    _time_axis(axes, health, narrow)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=8, columnspacing=1)
    return figure


def plot_parameters(health: Health) -> Figure:
    """The parameters' posteriors (figure 4)."""
    draws = health.parameters()
    weights = draws.pop("weight")
    figure, grid = _grid(-(-draws.shape[1] // 3), 3, 3, 1.9)
    for axes, name in zip(grid.flat, draws, strict=False):
        signed = name == "correlation"
        values = draws[name] if signed else np.log10(draws[name])
        density = stats.gaussian_kde(values, weights=weights)
        margin = 2 * density.covariance[0, 0] ** 0.5
        x = np.linspace(values.quantile(0.001) - margin, values.quantile(0.999) + margin, 150)
        x = x.clip(-1, 1) if signed else x
        axes.fill_between(x if signed else 10**x, density(x), color=_BLUE, alpha=0.5, linewidth=0)
        axes.set(xscale="log" if np.ptp(x) > 1.5 and not signed else "linear", yticks=[], ylim=(0, None))
        axes.set_xlabel(_parameter_label(name, health), fontsize=9)
        if axes.get_xscale() == "linear":
            axes.xaxis.set_major_locator(MaxNLocator(3))
    for axes in grid.flat[draws.shape[1] :]:
        axes.remove()
    figure.supylabel("posterior density", fontsize=9)
    return figure


def plot_states(health: Health) -> Figure:
    """Each health state and its drift, with 95% bands (figure 5)."""
    frame = health.states()
    names = np.array(frame.columns[1::3]).reshape(2, -1).T
    figure, grid = _grid(len(names), 2, 4.5, 2, sharex=True)
    units = STATE_UNITS.get(health.physics, {"level": "fraction"} if health.physics == "none" else {})
    for row, (name, drift) in zip(grid, names, strict=True):
        unit = units.get(name, "")
        for axes, column, text in zip(row, (name, drift), (unit, f"{unit} per {health.time_unit}"), strict=True):
            _series(axes, frame, column, _BLUE)
            axes.set_ylabel(plain_label(column) + f"\n({text.strip()})" * bool(text))
    for axes in grid[-1]:
        _time_axis(axes, health, narrow=True)
    return figure


def plot_lambda(health: Health) -> Figure:
    """Posterior draws of the copula's λ, beside parametric copulas fitted to the drifts' increments (figure 6)."""
    residuals = health.residuals()
    if "drift_tilt_1" not in residuals:
        raise NotAvailableError("A copula links two health states, and this physics has one.")
    figure, grid = _grid(1, 1, 6, 4)
    axes, u = grid[0, 0], torch.linspace(0, 1, 201, dtype=torch.float64)
    curves = health.copulas().lam(u)
    axes.plot(u, curves.T, color=_GREY, alpha=0.25, linewidth=0.6)
    axes.plot(u, curves.mean(0), color="black", linewidth=2, label="posterior mean")
    points = residuals[["drift_level", "drift_tilt_1"]].iloc[:: max(1, len(residuals) // 2000)]
    first, second = torch.special.ndtr(torch.tensor(points.to_numpy().T))
    weight = len(residuals) / len(points) / residuals["sample"].nunique()
    families = {"clayton": "Clayton", "frank": "Frank", "amh": "Ali-Mikhail-Haq", "independence": "independence"}
    for (name, label), colour in zip(families.items(), (_RED, _BLUE, _GREEN, _ORANGE), strict=True):
        axes.plot(u, COPULAS[name]().fit(first, second, weight).lam(u).detach(), "--", color=colour, label=label)
    axes.set(xlabel="u", ylabel="λ(u)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=8)
    return figure


def plot_qq(health: Health, samples: int = 5) -> Figure:
    """Normal Q-Q plots of the readings' and the states' noise, in a colour for each sampled path (figure 7)."""
    residuals = health.residuals(samples)
    paths = residuals.pop("sample")
    figure, grid = _grid(-(-residuals.shape[1] // 4), 4, 2.3, 2.2)
    for axes, name in zip(grid.flat, residuals, strict=False):
        for _, values in residuals[name].groupby(paths):
            normal, ordered = stats.probplot(values, fit=False)
            shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _QUANTILES)))
            axes.plot(normal[shown], ordered[shown], ".", markersize=2)
        axes.axline((0, 0), slope=1, color=_GREY, linewidth=0.8)
        axes.set_title(name, fontsize=9)
    for axes in grid.flat[residuals.shape[1] :]:
        axes.remove()
    figure.supxlabel("normal quantile", fontsize=9)
    figure.supylabel("standardised noise", fontsize=9)
    return figure


def health_figures(health: Health, limit: float | None = None) -> dict[str, Figure]:
    """Every figure that the machine's physics allows: excess, cop_change, states, parameters, lambda and qq."""
    plots: dict[str, Callable[[Health], Figure]] = {
        "cop_change": plot_cop_change,
        "states": plot_states,
        "parameters": plot_parameters,
        "lambda": plot_lambda,
        "qq": plot_qq,
    }
    figures = {"excess": plot_excess(health, limit)}
    for name, plot in plots.items():
        try:
            figures[name] = plot(health)
        except NotAvailableError:
            continue
    return figures


def _mark_events(axes: Axes, health: Health) -> None:
    for i, stretch in enumerate(health.frozen.to_dict("records")):
        label = "" if i else "frozen sensor"
        axes.axvspan(stretch["first"], stretch["last"], color=_RED, alpha=0.12, linewidth=0, label=label)
    for i, step in enumerate(health.steps().to_dict("records") if health.finds_steps else []):
        axes.axvline(step["time"], color="black", linewidth=0.6, label="" if i else "step")
        place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        axes.annotate(f"{step['size']:+.1%}", (step["time"], 1), (2, -9 - 9 * (i % 3)), fontsize=7, **place)


def _parameter_label(name: str, health: Health) -> str:
    size, time = "kW" if health.response is None else plain_label(health.response, 12), health.time_unit
    units = {"noise": size, "disturbance": size, "duration": time}
    units |= {"wander": f"{size}/√{time}", "drift": f"{size}/{time}/√{time}"}
    unit = units.get(name.split("_")[0])
    return f"{name} ({unit})" if unit else name


def _time_axis(axes: Axes, health: Health, narrow: bool) -> None:
    if isinstance(first := health.baseline[0], pd.Timestamp):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(first.tz, minticks=3, maxticks=7 if narrow else 10))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, first.tz))
        axes.set_xlabel("date")
    else:
        axes.set_xlabel(f"time ({health.time_unit})")


def _grid(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, height * rows), dpi=110, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure, grid


def _series(axes: Axes, frame: pd.DataFrame, name: str, colour: str, label: str = "", width: float = 1.5) -> None:
    """A line with its band if it has one, broken where the machine stood still."""
    gaps = frame.time.diff()
    breaks = frame.loc[gaps > 12 * gaps.median(), ["time"]]
    frame = pd.concat([breaks, frame]).sort_index(kind="stable")
    axes.plot(frame.time, frame[name], color=colour, linewidth=width, label=label)
    if f"{name}_lo" in frame:
        axes.fill_between(frame.time, frame[f"{name}_lo"], frame[f"{name}_hi"], color=colour, alpha=0.2, linewidth=0)
