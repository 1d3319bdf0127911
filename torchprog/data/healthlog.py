"""A log of machines' power and conditions, as the health model takes it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.data.fleet import Label
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.files import StrPath
from torchprog.reading.cells.dates import to_times
from torchprog.reading.cells.labels import find_name, fold, listed, suggestion, to_labels
from torchprog.reading.cells.numbers import to_numbers
from torchprog.reading.chiller_units import KILOWATTS, lookup, to_kelvin
from torchprog.reading.formats.table import read_table
from torchprog.reading.logclock import Clock

CHILLER_CONDITIONS = ("load", "t_cond", "t_evap")
ONLY_MACHINE = ""

_UNIT_NAMES = ("unit", "machine", "chiller")
_SEPARATORS = str.maketrans("_()[],.", " " * 7)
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
        load_factor: The kW in one unit of the load as it was given. None if the machines are not chillers.
        response: The name of the response, if they are not.
    """

    machines: dict[Label, Readings]
    conditions: tuple[str, ...]
    clock: Clock
    load_factor: float | None
    response: str | None = None

    @classmethod
    def read(cls, path: StrPath | Sequence[StrPath], **keywords: Any) -> HealthLog:
        """Read a file, or several exports with the same columns.

        The keywords are those of `from_frame`, and `header`, `sheet`, `encoding`, `delimiter` and `decimal` as for
        `Fleet.read`.
        """
        dialect = {name: keywords.pop(name) for name in _DIALECT if name in keywords}
        labels = [keywords["unit"]] if keywords.get("unit") else _UNIT_NAMES
        expected = [keywords.get(name) or name for name in ("time", "power", "cop", "response", *CHILLER_CONDITIONS)]
        paths = [path] if isinstance(path, str) or not isinstance(path, Sequence) else path
        tables = [read_table(each, labels=labels, expected=expected, **dialect) for each in paths]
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
        t_cond: str = "t_cond",
        t_evap: str = "t_evap",
        power_unit: str = "kW",
        load_unit: str = "kW",
        temperature_unit: str = "K",
        timezone: str | None = None,
        time_unit: str | None = None,
        day_first: bool | None = None,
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
            t_cond: The column of the temperature at which water enters the condenser.
            t_evap: The column of the temperature at which water leaves the evaporator.
            power_unit: kW, W or MW.
            load_unit: kW, ton, W, MW, kBTU/h or BTU/h.
            temperature_unit: K, C or F.
            timezone: Such as America/Chicago, for local stamps that cross a clock change.
            time_unit: s, min, h or d, for times that are numbers. Without it they are neither averaged nor trimmed.
            day_first: Whether 01/02/2025 is in February, where no other date settles it.
            response: For another machine than a chiller, the column that its physics predicts. Nothing is converted.
            conditions: With `response`, the columns that the physics takes, or a map from its arguments to them.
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
        if response:
            named = dict(conditions) if isinstance(conditions, Mapping) else {name: name for name in conditions}
            wanted = {"response": response} | named
        else:
            by_cop = cop or (not power and not find_name("power", frame.columns) and find_name("cop", frame.columns))
            wanted = {"cop": cop or "cop"} if by_cop else {"power": power or "power"}
            wanted |= {"load": load, "t_cond": t_cond, "t_evap": t_evap}
        columns = {role: _find(frame, name, role) for role, name in wanted.items()}
        time = _find(frame, time, "time")
        unit = _find(frame, unit, "unit") if unit else _id_column(frame)
        frame = frame[list(dict.fromkeys([time, *columns.values(), *filter(None, [unit])]))]
        frame = frame[frame[time].astype(str).str.strip() != time].drop_duplicates()
        if not len(frame):
            raise DataError("The log has no readings.")

        values, factor = {role: to_numbers(frame[name]) for role, name in columns.items()}, None
        if not response:
            factor = lookup("load_unit", load_unit, KILOWATTS)
            if factor == 1 and {"ton", "tons"} & set(fold(columns["load"]).translate(_SEPARATORS).split()):
                message = f"The column {columns['load']!r} is read as kW. For tons, pass --load-unit ton."
                warnings.warn(message, DataWarning, stacklevel=2)
            cooling = values["load"] * factor
            if "cop" in values:
                used = np.divide(cooling, values["cop"], out=0 * values["cop"], where=values["cop"] > 0)
            else:
                used = values["power"] * lookup("power_unit", power_unit, KILOWATTS)
            values = {"power": used, "load": cooling} | to_kelvin(values, columns, temperature_unit)
        times: Any = to_times(frame[time], day_first)
        table = np.column_stack(list(values.values()))
        codes, labels = to_labels(frame[unit]) if unit else (np.zeros(len(frame), int), [ONLY_MACHINE])
        placed = ~pd.isna(times) & (codes >= 0)
        if not placed.any():
            raise DataError(f"No row has a time in {time!r}" + (f" and a machine in {unit!r}." if unit else "."))
        if lost := (~placed & ~np.isnan(table).all(1)).sum():
            warnings.warn(f"Left out {lost} rows that have no time or no machine.", DataWarning, stacklevel=2)
        clock, machines = Clock.of(times[placed], timezone, time_unit), {}
        for code, label in enumerate(labels):
            if (rows := placed & (codes == code)).any():
                machines[label] = in_order(Readings(clock.to_floats(times[rows]), table[rows]), clock, label)
        return cls(machines, tuple(values)[1:], clock, factor, columns.get("response"))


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
    found = [_find(frame, name, "unit") for name in _UNIT_NAMES if find_name(name, frame.columns)]
    return next((name for name in found if frame[name].notna().any()), None)


def _find(frame: pd.DataFrame, name: str, role: str) -> str:
    found = find_name(name, frame.columns)
    if found is None:
        flagged = role in ("time", "unit", "power", "cop", "response", *CHILLER_CONDITIONS)
        raise DataError(
            f"The log has no column {name!r}.{suggestion(name, frame.columns)} It has {listed(frame.columns, 20)}. "
            + (f"Name it with --{role.replace('_', '-')} ({role}= in Python)." if flagged else "The physics needs it.")
        )
    if list(frame.columns).count(found) > 1:
        raise DataError(f"The log has two columns {found!r}. Rename or remove one.")
    return found
