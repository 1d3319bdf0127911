"""Reading the conditions that a user plans to run units under."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet, Label
from torchprog.errors import DataError, DataWarning
from torchprog.models.coxvarx.index import Grid
from torchprog.preparation.schema import Schema

Planned: TypeAlias = Mapping[str, float] | pd.DataFrame

_EXTRAPOLATION = 0.1  # How far beyond the training range a plan may go without a warning, as a share of that range.


class Plan(NamedTuple):
    """Schedules of scaled conditions, each a table that is indexed by the horizon from which a row holds."""

    common: pd.DataFrame
    by_unit: dict[Label, pd.DataFrame]

    @classmethod
    def read(cls, planned: Planned, units: tuple[Label, ...], schema: Schema, grid: Grid) -> "Plan":
        if not isinstance(planned, Mapping | pd.DataFrame):
            raise DataError(f"planned must be a dictionary or a DataFrame, not a {type(planned).__name__}.")
        table = pd.DataFrame([planned]) if isinstance(planned, Mapping) else planned.reset_index(drop=True)
        names, given = schema.conditions.names, [name for name in table if name not in ("unit", "horizon")]
        if table.empty or not given or set(given) - set(names) or table.columns.has_duplicates:
            raise DataError(
                f"The plan sets {given if len(table) else []}, but it must set one or more of the conditions that "
                f"varied in training, each once: {names}. Name conditions with conditions= when you build the fleet."
            )
        horizon = _numbers(table, "horizon") if "horizon" in table else pd.Series(0.0, table.index)
        if not (horizon >= 0).all():
            raise DataError("Every horizon of the plan must be zero or more: it is the time from now.")
        values = pd.DataFrame({name: _numbers(table, name) for name in given}).reindex(columns=names)
        if empty := [name for name in given if values[name].isna().all()]:
            raise DataError(f"The plan has no value for {empty}. Give one, or leave them to the forecast.")
        low, span = (part[len(grid.sensors) :] for part in grid.scaling)
        values = ((values - schema.conditions.mean) / schema.conditions.scale - low) / span
        if beyond := list(values.columns[((values - 0.5).abs() > 0.5 + _EXTRAPOLATION).any()]):
            message = f"The plan takes {beyond} beyond the training range, so the prognosis is a linear extrapolation."
            warnings.warn(message, DataWarning, stacklevel=3)
        if table.assign(horizon=horizon).filter(["unit", "horizon"]).duplicated().any():
            raise DataError("Two rows of the plan start at the same horizon. Give each a 'horizon' of its own.")
        values.index = horizon / schema.time_scale
        if "unit" not in table:
            return cls(values, {})
        if unknown := [unit for unit in table["unit"].unique().tolist() if unit not in units]:
            raise DataError(f"The plan names the units {unknown}, which are not in the fleet.")
        return cls(values.iloc[:0], dict(iter(values.groupby(table["unit"].to_numpy()))))

    def on_grid(self, fleet: Fleet, silence: Floats, grid: Grid) -> Floats:
        """The plan at the middle of each step after a unit's last reading, NaN where it has none.

        Returns:
            Shape (units, steps, conditions).
        """
        horizons = (np.arange(grid.horizon) + 0.5) * grid.step - silence[:, None]
        result = _held(self.common, horizons)
        for position, unit in enumerate(fleet.units):
            if unit in self.by_unit:
                result[position] = _held(self.by_unit[unit], horizons[position])
        return result


def _held(schedule: pd.DataFrame, horizons: Floats) -> Floats:
    schedule = schedule.sort_index().ffill()
    values = np.vstack([np.full(schedule.shape[1], np.nan), schedule.to_numpy()])
    return values[np.searchsorted(schedule.index, horizons, side="right")]


def _numbers(table: pd.DataFrame, name: str) -> pd.Series:
    column = table[name]
    numbers = pd.to_numeric(column, errors="coerce").astype(np.float64)
    if column.dtype.kind in "mM" or (column.notna() & ~np.isfinite(numbers)).any():
        raise DataError(f"The plan's column {name!r} must hold finite numbers, in the units of the training data.")
    return numbers
