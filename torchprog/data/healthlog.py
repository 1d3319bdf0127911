"""A log of machines' power and conditions, as the health model takes it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.data.fleet import Label
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.files import StrPath
from torchprog.reading.cells.dates import to_times
from torchprog.reading.cells.formats import check_time_format
from torchprog.reading.cells.labels import find_name, fold, to_labels
from torchprog.reading.cells.numbers import to_numbers
from torchprog.reading.chiller_units import FLOWS, KELVIN, KILOWATTS, cooling_of_water, likely_flow, lookup, to_kelvin
from torchprog.reading.formats.table import read_table
from torchprog.reading.logclock import Clock
from torchprog.reading.logtable import by_machine, constant, find_column, without_footer

CHILLER_CONDITIONS = ("load", "t_cond", "t_evap")
ONLY_MACHINE = ""

_UNIT_NAMES = ("unit", "machine", "chiller")
_SEPARATORS = str.maketrans("_()[],.", " " * 7)
_CONSTANTS = ("t_cond", "t_evap", "flow")
_CONSTANT_FLOW = (
    "No flow is given, so the load assumes a constant flow of chilled water, at which the COP is a usual one. The "
    "excess holds if the flow is constant, and a change in the flow would pass for one in health. For the true load "
    "and COP, give the column or the design flow with --flow and --flow-unit."
)
_DIALECT = ("header", "sheet", "encoding", "delimiter", "decimal")


class Readings(NamedTuple):
    """One machine's rows in order of time. `values` has the response and then the conditions, NaN where empty."""

    times: Floats
    values: Floats

    def select(self, rows: Any) -> Readings:
        return Readings(self.times[rows], self.values[rows])

    def then(self, later: Readings) -> Readings:
        return Readings(np.r_[self.times, later.times], np.concatenate([self.values, later.values]))


@dataclass(frozen=True)
class HealthLog:
    """The readings of one machine or several. Build it with `read` or `from_frame`.

    Attributes:
        machines: By the user's ids. A log without ids has the one key "".
        conditions: The names of the conditions. A chiller's are in kW and kelvin, and its response is its power.
        clock: What the times mean.
        load_factor: The kW in one unit of the load as it was given, or the kg/s in one of the flow. None if
            the machines are not chillers.
        response: The name of the response, if they are not.
        columns: The user's names for the response, the conditions and the sources.
        sources: If the load was worked out, each machine's flow and return temperature, row for row. A frozen one
            does not show in the load.
        assumed_flows: The kg/s that were assumed for each machine, if no flow was given.
    """

    machines: dict[Label, Readings]
    conditions: tuple[str, ...]
    clock: Clock
    load_factor: float | None
    response: str | None = None
    columns: tuple[str, ...] = ()
    sources: dict[Label, Floats] = field(default_factory=dict)
    assumed_flows: dict[Label, float] = field(default_factory=dict)

    def with_sources(self, label: Label) -> Readings:
        """One machine's readings, with its `sources` as further columns."""
        times, values = self.machines[label]
        return Readings(times, np.hstack([values, self.sources.get(label, values[:, :0])]))

    @classmethod
    def read(cls, path: StrPath | Sequence[StrPath], **keywords: Any) -> HealthLog:
        """Read a file, or several exports with the same columns.

        The keywords are those of `from_frame`, and `header`, `sheet`, `encoding`, `delimiter` and `decimal` as for
        `Fleet.read`.
        """
        dialect = {name: keywords.pop(name) for name in _DIALECT if name in keywords}
        labels = [keywords["unit"]] if keywords.get("unit") else _UNIT_NAMES
        roles = "time", "power", "cop", "response", *CHILLER_CONDITIONS, "flow", "t_return"
        expected = [str(keywords.get(name) or name) for name in roles]
        paths = [path] if isinstance(path, str) or not isinstance(path, Sequence) else path
        tables = [read_table(each, labels=labels, expected=expected, **dialect) for each in paths]
        tables = [without_footer(table, expected[0], keywords.get("time_format")) for table in tables]
        for table in tables[1:]:
            table.columns = [find_name(name, tables[0].columns) or name for name in table.columns]
        return cls.from_frame(pd.concat(tables, ignore_index=True), **keywords)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        time: str = "time",
        unit: str | None = None,
        power: str | None = None,
        cop: str | None = None,
        load: str = "load",
        t_cond: str | float = "t_cond",
        t_evap: str | float = "t_evap",
        t_return: str | None = None,
        flow: str | float | None = None,
        flow_unit: str | None = None,
        power_unit: str = "kW",
        load_unit: str = "kW",
        temperature_unit: str = "K",
        timezone: str | None = None,
        time_unit: str | None = None,
        time_format: str | None = None,
        day_first: bool | None = None,
        tag_pattern: str | None = None,
        response: str | None = None,
        conditions: Sequence[str] | Mapping[str, str] = (),
    ) -> HealthLog:
        """Take a table with one row a reading, in any order.

        Args:
            frame: The table.
            time: The column, or the index, of stamps or numbers.
            unit: The column of machine ids. By default `unit`, `machine` or `chiller`, if there is one.
            power: The column of electric power. By default `power`.
            cop: The column of the COP, in place of the power. By default `cop`, if there is no power.
            load: The column of the cooling delivered.
            t_cond: The column of the temperature at which water enters the condenser, or a constant.
            t_evap: The column of the temperature at which water leaves the evaporator, or a constant.
            t_return: The column of that at which it enters the evaporator. The load is then worked out from the water.
            flow: The column of that water's flow, or a constant. Without it a constant is assumed, with a warning.
            flow_unit: L/s, m3/h, gpm, kg/s, L/min or m3/s.
            power_unit: kW, W or MW.
            load_unit: kW, ton, W, MW, kBTU/h or BTU/h.
            temperature_unit: K, C or F.
            timezone: Such as America/Chicago, for local stamps that cross a clock change.
            time_unit: s, min, h or d, for times that are numbers. Without it they are neither averaged nor trimmed.
            time_format: s, ms, us or ns since 1970, excel, or a strptime pattern.
            tag_pattern: Such as "{unit}.{sensor}", for several machines side by side. The names are then the sensors'.
            day_first: Whether 01/02/2025 is in February, where no other date settles it.
            response: For another machine than a chiller, the column that shows its wear. Nothing is converted.
            conditions: With `response`, the columns that it depends on, or a map from the physics' arguments to them.
        """
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"Expected a DataFrame, not a {type(frame).__name__}. For a file, use HealthLog.read.")
        if (power and cop) or (conditions and not response):
            raise OptionError("Name either the power or the COP, or else a response with its conditions.")
        frame = frame.rename(columns=str)
        if not find_name(time, frame.columns) and (
            isinstance(frame.index, pd.DatetimeIndex) or frame.index.name == time
        ):
            frame = frame.reset_index(names=time)
        if time_format:
            check_time_format(time_format)
        frame = without_footer(frame, time, time_format)
        if response:
            conditions = [conditions] if isinstance(conditions, str) else conditions
            named = dict(conditions) if isinstance(conditions, Mapping) else {name: name for name in conditions}
            if find_name(response, named.values()) or "response" in named:
                raise OptionError(f"The response {response!r} cannot be one of its own conditions.")
            wanted: dict[str, Any] = {"response": response} | named
        else:
            by_cop = cop or (not power and not find_name("power", frame.columns) and find_name("cop", frame.columns))
            wanted = {"cop": cop or "cop"} if by_cop else {"power": power or "power"}
            wanted |= {"t_cond": t_cond, "t_evap": t_evap} | _load_columns(frame, load, t_return, flow, flow_unit)
        if tag_pattern:
            unit, names = unit or "unit", list(map(str, wanted.values()))
            frame = by_machine(frame, tag_pattern, [time, *names], unit, names[0])
        fixed = [] if response else [x for x in _CONSTANTS if x in wanted and constant(frame, wanted[x]) is not None]
        columns = {
            role: str(name) if role in fixed else find_column(frame, name, role, not response or role == "response")
            for role, name in wanted.items()
        }
        time = find_column(frame, time, "time")
        unit = find_column(frame, unit, "unit") if unit else _id_column(frame)
        used = [time, *(name for role, name in columns.items() if role not in fixed), *filter(None, [unit])]
        frame = frame[list(dict.fromkeys(used))]
        frame = frame[frame[time].astype(str).str.strip() != time].drop_duplicates()
        if not len(frame):
            raise DataError("The log has no readings.")

        values = {
            role: np.full(len(frame), float(name)) if role in fixed else to_numbers(frame[name])
            for role, name in columns.items()
        }
        factor = None
        if not response:
            values, factor = _in_kilowatts(values, columns, power_unit, load_unit, temperature_unit, flow_unit)
        times: Any = to_times(frame[time], day_first, time_format)
        table, width = np.column_stack(list(values.values())), len(values) if response else 4
        codes, labels = to_labels(frame[unit]) if unit else (np.zeros(len(frame), int), [ONLY_MACHINE])
        placed = ~pd.isna(times) & (codes >= 0)
        if not placed.any():
            raise DataError(f"No row has a time in {time!r}" + (f" and a machine in {unit!r}." if unit else "."))
        measured = [role not in fixed and (role in columns or role == "power") for role in values]
        if lost := (~placed & ~np.isnan(table[:, measured]).all(1)).sum():
            warnings.warn(f"Left out {lost} rows that have no time or no machine.", DataWarning, stacklevel=2)
        names = [columns.get(role, columns.get("cop", role) if role == "power" else role) for role in values]
        clock = Clock.of(times[placed], timezone, time_unit)
        log = cls({}, tuple(values)[1:width], clock, factor, columns.get("response"), tuple(names))
        for code, label in enumerate(labels):
            if (rows := placed & (codes == code)).any():
                moments, cells = in_order(Readings(clock.to_floats(times[rows]), table[rows]), clock, label)
                log.machines[label] = Readings(moments, cells[:, :width])
                if cells.shape[1] > width:
                    log.sources[label] = cells[:, width:]
                if not response and "t_return" in columns and "flow" not in columns:
                    log.assumed_flows[label] = likely_flow(cells)
                    cells[:, 1] *= log.assumed_flows[label]
        if log.assumed_flows:
            warnings.warn(_CONSTANT_FLOW, DataWarning, stacklevel=2)
        return log


def in_order(readings: Readings, clock: Clock, label: Label) -> Readings:
    """Sort by time and merge the rows of one time, which may repeat or complete each other but not disagree."""
    times, values = readings.select(np.argsort(readings.times, kind="stable"))
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf) > 0)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    if (clash := (high - low > 1e-9 * np.abs(high)).any(1)).any():
        raise DataError(
            f"There are different readings at {clock.to_user(times[starts][clash])[0]}{of_machine(label)}"
            f" ({clash.sum()} times in all). If the log holds several machines, name their column with --unit."
            + (" If the clocks went back then, pass --timezone, such as Europe/Berlin." if clock.dated else "")
        )
    return Readings(times[starts], low)


def of_machine(label: Label) -> str:
    """Words that name a machine in a message, if it has a name."""
    return "" if label == ONLY_MACHINE else f" of machine {label!r}"


def _id_column(frame: pd.DataFrame) -> str | None:
    found = [find_column(frame, name, "unit") for name in _UNIT_NAMES if find_name(name, frame.columns)]
    return next((name for name in found if frame[name].notna().any()), None)


def _load_columns(
    frame: pd.DataFrame, load: str, t_return: str | None, flow: str | float | None, flow_unit: str | None
) -> dict[str, Any]:
    """The load's column, or those from which it is worked out."""
    if flow is None and flow_unit:
        flow = "flow"
    if flow is None and not t_return:
        return {"load": load}
    if load != "load":
        raise OptionError("Name either the load, or the flow and the return temperature that give it.")
    if flow is not None and not flow_unit:
        raise OptionError(f"Give the flow's unit with --flow-unit (flow_unit= in Python): one of {list(FLOWS)}.")
    return {"t_return": t_return or "t_return"} | ({} if flow is None else {"flow": flow})


def _in_kilowatts(
    values: dict[str, Floats], columns: dict[str, str], power: str, load: str, temperature: str, flow: str | None
) -> tuple[dict[str, Floats], float]:
    """A chiller's power, conditions and sources, from columns in these units, and its `load_factor`."""
    kelvin, sources = to_kelvin(values, columns, temperature), {}
    if "load" in values:
        factor = lookup("load_unit", load, KILOWATTS)
        if factor == 1 and {"ton", "tons"} & set(fold(columns["load"]).translate(_SEPARATORS).split()):
            message = f"The column {columns['load']!r} is read as kW. For tons, pass --load-unit ton."
            warnings.warn(message, DataWarning, stacklevel=3)
        cooling = values["load"] * factor
    else:
        if "cop" in values and "flow" not in values:
            raise OptionError("With a COP in place of the power, the load needs a flow: --flow and --flow-unit.")
        factor = lookup("flow_unit", flow or "kg/s", FLOWS)
        rise = (values["t_return"] - values["t_evap"]) * lookup("temperature_unit", temperature, KELVIN)[1]
        sources = {"flow": values.get("flow", np.ones(len(rise))), "t_return": values["t_return"]}
        running, names = values.get("power", values.get("cop", rise)), (columns["t_return"], columns["t_evap"])
        cooling = cooling_of_water(sources["flow"] * factor, rise, running, names)
    if "cop" in values:
        used = np.divide(cooling, values["cop"], out=0 * values["cop"], where=values["cop"] > 0)
    else:
        used = values["power"] * lookup("power_unit", power, KILOWATTS)
    return {"power": used, "load": cooling} | kelvin | sources, factor
