"""The paper's stages, fitted in turn and run in turn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet
from torchprog.models.coxvarx.index import Grid, Panel, ReliabilityIndex
from torchprog.models.coxvarx.library import Library, Paths
from torchprog.models.coxvarx.outlook import Outlook, forecast_conditions
from torchprog.models.coxvarx.plan import Plan
from torchprog.models.coxvarx.state import pack, unpack
from torchprog.survival.partial import Ties
from torchprog.timeseries.granger import Granger, granger
from torchprog.timeseries.preparation import difference
from torchprog.timeseries.similarity import Matches, match

if TYPE_CHECKING:
    import lightning as L

_MOST_SENSORS = 8  # A VARX has the square of this many coefficients a lag.


class Options(Protocol):
    """The arguments of `CoxVARX` that the stages read."""

    adjust_sensors: bool
    variance: float
    ridge: float
    ties: Ties
    clustered: bool
    significance: float
    max_p: int
    max_q: int
    max_lag: float
    offset_weight: float
    matches: int
    grey: Literal["tested", "full"]
    min_span: float
    pooling: int


class Trace(NamedTuple):
    """What each stage made of some running units."""

    panel: Panel
    indices: Floats
    matches: Matches
    outlook: Outlook
    paths: Paths


@dataclass(frozen=True)
class Stages:
    """All that is learned from one set of training units.

    Attributes:
        grid: The preparation.
        index: The principal components and the Cox regression.
        graph: The Granger tests among the sensors.
        selected: The sensors that join the index in the VARX.
        library: The training units' records.
    """

    grid: Grid
    index: ReliabilityIndex
    graph: Granger
    selected: Integers
    library: Library

    @classmethod
    def fit(
        cls, fleet: Fleet, grid: Grid, differences: Integers, options: Options, trainer: L.Trainer | None
    ) -> Stages:
        """Learn from a fleet, whose sensors are stationary after so many `differences`."""
        smooth = grid.apply(fleet).smooth
        sensors, inputs = np.split(smooth, [len(grid.sensors)], -1)
        columns = sensors if options.adjust_sensors else smooth
        index = ReliabilityIndex.fit(fleet, columns, grid.step, options.variance, options.ridge, options.ties, trainer)
        graph = granger(difference(sensors, differences), inputs, clustered=options.clustered)
        selected = graph.drivers(options.significance)[:_MOST_SENSORS]
        levels = np.dstack([index(smooth, fleet.covariate_values), sensors[..., selected]])
        orders = np.r_[1, differences[selected]]
        library = Library.fit(fleet.units, fleet.failed, levels, inputs, orders, options.max_p, options.max_q)
        return cls(grid, index, graph, selected, library)

    def run(self, fleet: Fleet, options: Options, plan: Plan | None = None) -> Trace:
        """Take running units through the stages."""
        grid, panel = self.grid, self.grid.apply(fleet)
        index = self.index(panel.smooth, fleet.covariate_values)
        max_lag = min(round(options.max_lag / grid.step), grid.horizon)
        matches = match(index, self.library.index, options.matches, max_lag, options.offset_weight)

        past, inputs = (part[..., len(grid.sensors) :] for part in (panel.raw, panel.smooth))
        outlook = forecast_conditions(past, grid.horizon, options.grey == "tested")
        outlook = outlook if plan is None else outlook.planned(plan.on_grid(fleet, panel.silence, grid))
        paths = self.library.carry(
            np.dstack([index, panel.smooth[..., self.selected]]),
            inputs,
            outlook.smoothed(past, grid.window),
            matches,
            max(round(options.min_span / grid.step), 1),
            options.pooling,
        )
        return Trace(panel, index, matches, outlook, paths)

    def state(self) -> dict[str, Any]:
        return pack(vars(self)) | {name: getattr(self, name).state() for name in ("grid", "index", "library")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Stages:
        fields = unpack(state, graph=Granger)
        grid, index = Grid.from_state(state["grid"]), ReliabilityIndex.from_state(state["index"])
        return cls(grid, index, fields["graph"], fields["selected"], Library.from_state(state["library"]))
