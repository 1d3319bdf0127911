"""The plots of a comparison. A model has the same colour in all of them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchprog.evaluation.backtest import Backtest
from torchprog.evaluation.text import plain_label

_MOST_POINTS = 3000


def error_by_age(backtests: Mapping[str, Backtest]) -> Figure:
    """MAE and CRPS at each age of prediction."""
    figure, panels = _panels(2, 2, width=5)
    for position, (name, result) in enumerate(backtests.items()):
        table = result.by_age()
        for axes, score in zip(panels, ("mae", "crps"), strict=True):
            axes.plot(table.index, table[score], marker="o", markersize=3, **_style(position, name))
    for axes, score in zip(panels, ("mean absolute error of RUL", "CRPS"), strict=True):
        axes.set(xlabel="age at the prediction", ylabel=score, ylim=(0, None))
    _legend(figure, panels[0])
    return figure


def predicted_vs_true(backtests: Mapping[str, Backtest]) -> Figure:
    """A panel a model. A censored unit is an arrow, since its true RUL lies further right. An interval is a line."""
    figure, panels = _panels(len(backtests), min(len(backtests), 3), width=3.6)
    longest = max(result.predictions.rul.max() for result in backtests.values())
    top = 1.05 * min(max(longest, *(each.predictions.rul_mean.max() for each in backtests.values())), 2 * longest)
    for position, (axes, (name, result)) in enumerate(zip(panels, backtests.items(), strict=True)):
        rows = result.predictions.sample(min(len(result.predictions), _MOST_POINTS), random_state=0)
        color, found = _style(position, name)["color"], rows.get("last_good", rows.rul) < rows.rul
        for part, marker in ((rows[rows.failed & ~found], "."), (rows[~rows.failed], "4")):
            axes.plot(part.rul, part.rul_mean.clip(upper=top), marker, alpha=0.5, color=color)
        if len(part := rows[found]):
            axes.hlines(part.rul_mean.clip(upper=top), part.last_good, part.rul, color=color, alpha=0.3, linewidth=0.8)
        axes.axline((0, 0), slope=1, color="black", linewidth=0.7)
        axes.set(title=plain_label(name), xlabel="true RUL", ylabel="predicted mean RUL", xlim=(0, top), ylim=(0, top))
        if not rows.failed.all():
            axes.set_xlabel("true RUL (arrows: at least)")
    return figure


def calibration(backtests: Mapping[str, Backtest]) -> Figure:
    """How often units had failed by each predicted quantile. A calibrated model follows the diagonal."""
    figure, (axes,) = _panels(1, 1, width=5.6)
    levels = np.linspace(0, 1, 101)
    for position, (name, result) in enumerate(backtests.items()):
        if "pit" in result.predictions:
            axes.plot(levels, result.pit_distribution(levels), **_style(position, name))
    _legend(figure, axes)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.7)
    axes.set(xlabel="predicted probability of failure", ylabel="share that had failed", xlim=(0, 1), ylim=(0, 1))
    return figure


def _panels(count: int, columns: int, width: float) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(width * columns, 3.6 * rows), dpi=110, layout="constrained")
    panels = [figure.add_subplot(rows, columns, position + 1) for position in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _style(position: int, name: str) -> dict[str, Any]:
    """The first model is the yardstick."""
    return {
        "label": plain_label(name),
        "color": f"C{position - 1}" if position else "0.45",
        "ls": "-" if position else "--",
    }


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(axes.lines, [str(line.get_label()) for line in axes.lines], loc="outside right upper", frameon=False)
