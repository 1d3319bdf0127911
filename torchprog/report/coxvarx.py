"""A figure for each stage of `CoxVARX`, from the tables of `prepare`, `describe`, `reliability` and `explain`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from torchprog.errors import NotAvailableError
from torchprog.evaluation.text import plain_label
from torchprog.models.coxvarx.tables import Description, Explanation

_BLUE, _GREY, _ORANGE = "#1f63a8", "#8a8f98", "#d9730d"
_BAND = 1.645  # Standard deviations to each side of a 90% band.
_MOST_LABELS = 10


def plot_prepared(table: pd.DataFrame) -> Figure:
    """Each column of `CoxVARX.prepare` against age, with a line a unit."""
    figure, panels = _figure(table.shape[1], 2.6, 1.9, sharex=True)
    for axes, (name, column) in zip(panels, table.items(), strict=True):
        lines = column.unstack("unit")
        axes.plot(lines.index, lines.to_numpy(), color=_BLUE, lw=0.7, alpha=1 if lines.shape[1] <= 2 else 0.3)
        axes.set_title(plain_label(name, 24), size=9)
    figure.supxlabel("age", size=10)
    return figure


def plot_components(description: Description) -> Figure:
    """The loadings of each principal component, titled with its share of the variance."""
    table = description.components
    loadings = table.iloc[:, 1:]
    figure, panels = _figure(len(table), 2.4, 1.2 + 0.2 * loadings.shape[1], sharey=True)
    for axes, (name, row), share in zip(panels, loadings.iterrows(), table.iloc[:, 0], strict=True):
        axes.barh(range(len(row)), row, color=_BLUE)
        axes.set(title=f"{name}: {share:.0%}", xlabel="loading")
    panels[0].set_yticks(range(loadings.shape[1]), map(plain_label, loadings.columns))
    panels[0].invert_yaxis()
    return figure


def plot_hazard_ratios(description: Description) -> Figure:
    """Each variable's hazard ratio with its 95% interval."""
    table = description.cox
    figure, (axes,) = _figure(1, 5.5, 1.2 + 0.3 * len(table))
    rows = np.arange(len(table))
    axes.hlines(rows, table["lower"], table["upper"], color=_BLUE)
    axes.plot(table["hazard_ratio"], rows, "o", color=_BLUE)
    axes.axvline(1, color=_GREY, linewidth=0.8)
    axes.set(xscale="log", xlabel="hazard ratio, with its 95% interval", ylim=(len(table) - 0.5, -0.5))
    axes.xaxis.set_major_formatter("{x:g}")
    if np.ptp(np.log10(axes.get_xlim())) < 1:
        axes.xaxis.set_minor_formatter("{x:g}")
    axes.set_yticks(rows, map(plain_label, table.index))
    return figure


def plot_causal_graph(description: Description) -> Figure:
    """An arrow from each sensor to those that it helps to predict. The selected sensors and their arrows are orange."""
    sensors, links = description.sensors, description.links[description.links["link"]]
    figure, (axes,) = _figure(1, 7, 7)
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(sensors)) / len(sensors)
    points = np.c_[np.cos(angles), np.sin(angles)]
    colours = np.where(sensors["selected"], _ORANGE, _GREY)
    sources, targets = (sensors.index.get_indexer(links[end]) for end in ("source", "target"))
    widths = 0.5 + 2 * np.sqrt(links["strength"] / links["strength"].max())
    style = {"arrowstyle": "-|>", "mutation_scale": 12, "shrinkA": 13, "shrinkB": 13, "connectionstyle": "arc3,rad=0.1"}
    for source, target, width in zip(sources, targets, widths, strict=True):
        arrow = FancyArrowPatch(points[source], points[target], color=colours[source], lw=width, alpha=0.7, **style)  # type: ignore[arg-type]
        axes.add_patch(arrow)
    axes.scatter(points[:, 0], points[:, 1], s=480, c=colours, zorder=3)
    for (name, net), (x, y) in zip((sensors["outflow"] - sensors["inflow"]).items(), points, strict=True):
        axes.text(x, y, f"{net:+d}" if net else "0", ha="center", va="center", color="white", size=9, weight="bold")
        side = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        axes.text(1.1 * x, 1.14 * y, plain_label(name, 18), ha=side, va="center", size=9)
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.3, 1.3), aspect="equal")
    axes.set_title("Which sensor's past helps to predict which (not cause), and net outflows", size=10)
    axes.set_axis_off()
    return figure


def plot_varx_fits(description: Description) -> Figure:
    """The one-step errors and the spectral radii of the training units' VARX models."""
    labels = {"rmse": "RMSE of the index", "nrmse": "over the range of its changes", "radius": "spectral radius"}
    figure, panels = _figure(len(labels), 3, 2.6)
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        values = description.varx[column]
        axes.hist(values[np.isfinite(values)], bins=15, color=_BLUE)
        axes.set(xlabel=label, ylabel="units")
    return figure


def plot_reliability(table: pd.DataFrame) -> Figure:
    """Each unit's reliability index and reliability function, from `CoxVARX.reliability`."""
    figure, panels = _figure(2, 4.5, 3.2)
    few = table["unit"].nunique() <= _MOST_LABELS
    for axes, column, label in zip(panels, ("index", "reliability"), ("reliability index", "reliability"), strict=True):
        for _, rows in table.groupby("unit", sort=False):
            axes.plot(rows["time"], rows[column], lw=0.9, color=None if few else _BLUE, alpha=1 if few else 0.3)
        axes.set(xlabel="age", ylabel=label)
    if few and len(table):
        _legend(panels[1], list(panels[1].lines), [plain_label(unit) for unit in table["unit"].unique()])
    return figure


def plot_matches(explanation: Explanation) -> Figure:
    """The unit's index over each match's, which is shifted by its lag."""
    history, matches = explanation.history, explanation.matches
    figure, panels = _figure(len(matches), 2.8, 2.8, sharey=True, sharex=True)
    for axes, name, lag, weight in zip(panels, matches.index, matches["lag"], matches["weight"], strict=True):
        record = explanation.records[explanation.records["match"] == name]
        axes.plot(record["time"], record["index"], color=_GREY, lw=1)
        axes.plot(history["time"], history["index"], color=_BLUE, lw=1)
        axes.set_title(f"{plain_label(name, 16)}: lag {lag:.4g}, weight {weight:.2f}", size=9)
        axes.set_xlabel("age")
    panels[0].set_ylabel(f"index of unit {plain_label(explanation.unit, 16)} (blue)")
    return figure


def plot_conditions(explanation: Explanation) -> Figure:
    """Each operating condition, its fit, and its forecast with a 90% band, or its plan."""
    groups = explanation.conditions[explanation.conditions["time"] <= _end(explanation)].groupby("condition")
    if not len(groups):
        raise NotAvailableError("The model was fitted with no operating conditions, so there are none to plot.")
    figure, panels = _figure(len(groups), 4.5, 2.8)
    for axes, (name, rows) in zip(panels, groups, strict=True):
        axes.plot(rows["time"], rows["observed"], ".", color=_GREY, markersize=3, label="observed")
        axes.plot(rows["time"], rows["fitted"], color=_BLUE, lw=1, label="fitted")
        axes.plot(rows["time"], rows["forecast"], color=_ORANGE, lw=1, label="to come")
        _band(axes, rows, "forecast", _ORANGE, 0.15)
        axes.set(xlabel="age", ylabel=plain_label(name))
    panels[0].legend(fontsize=8, frameon=False)
    return figure


def plot_paths(explanation: Explanation) -> Figure:
    """The unit's index and reliability carried forward under each match, with the match's threshold dashed."""
    figure, (index, reliability) = _figure(2, 5, 3.4, sharex=True)
    history, paths = explanation.history, explanation.paths[explanation.paths["time"] <= _end(explanation)]
    lines, labels = [], []
    for number, (name, threshold, rul) in enumerate(explanation.matches[["threshold", "rul_varx"]].itertuples()):
        rows, colour = paths[paths["match"] == name], f"C{number % 10}"
        index.plot(rows["time"], rows["index"], color=colour, lw=1)
        index.axhline(threshold, color=colour, lw=0.7, linestyle="--")
        _band(index, rows, "index", colour, 0.06)
        lines += reliability.plot(rows["time"], rows["reliability"], color=colour, lw=1)
        labels.append(f"like {plain_label(name, 16)}: " + (f"RUL {rul:.4g}" if np.isfinite(rul) else "no crossing"))
    for axes, column in ((index, "index"), (reliability, "reliability")):
        axes.plot(history["time"], history[column], color="black", lw=1)
        axes.set(xlabel="age", ylabel=f"{column} of unit {plain_label(explanation.unit, 16)}")
        axes.set_ylim(bottom=0)
    _legend(reliability, lines[:_MOST_LABELS], labels[:_MOST_LABELS])
    return figure


def _figure(columns: int, width: float, height: float, **shared: bool) -> tuple[Figure, list[Axes]]:
    """Panels of this size, five to a row."""
    across, down = min(columns, 5), -(-columns // 5)
    figure = Figure(figsize=(width * across + 0.6, height * down), dpi=110, layout="constrained")
    panels = list(figure.subplots(down, across, squeeze=False, **shared).flat)  # type: ignore[call-overload]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    for axes in panels[columns:]:
        axes.remove()
    return figure, panels[:columns]


def _band(axes: Axes, rows: pd.DataFrame, column: str, colour: str, alpha: float) -> None:
    margin = _BAND * rows["deviation"]
    axes.fill_between(rows["time"], rows[column] - margin, rows[column] + margin, color=colour, alpha=alpha, lw=0)


def _legend(axes: Axes, lines: list, labels: list[str]) -> None:
    """The space keeps a label that starts with an underscore, which matplotlib would leave out."""
    axes.legend(lines, [f" {label}" for label in labels], fontsize=8, frameon=False)


def _end(explanation: Explanation) -> float:
    """An age a little after the last crossing."""
    now, ruls = explanation.history["time"].iloc[-1], explanation.matches["rul_varx"]
    return now + max(1.3 * ruls.max(), 0.1 * now)
