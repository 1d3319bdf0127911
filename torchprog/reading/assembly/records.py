"""The tables as one record of what happened: each row has a machine, perhaps a part, a time and a kind."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataError, DataWarning
from torchprog.reading.assembly.clock import Clock, Fact
from torchprog.reading.assembly.doubts import check_counts
from torchprog.reading.assembly.outcomes import BLANK, CENSORED, FAILURE, REMOVAL, RENEWAL, SEEN, kinds_of
from torchprog.reading.assembly.units import looks_like_id, match_units
from torchprog.reading.cells.labels import EMPTY_WORDS, Label, find_name, listed, suggestion, to_labels, value_key
from torchprog.reading.columns import FILE, Columns, Fate
from torchprog.reading.layout import TABLES, flag, is_log, is_repaired
from torchprog.reading.rules import Rule
from torchprog.reading.tables import Tables

_ONLY_MACHINE = "machine"


class Plant(NamedTuple):
    """What is known of a plant beyond the tables at hand.

    Attributes:
        parts: Kinds of part that every machine has.
        latest: The latest tick in its events, or NaN.
        whole: Whether the tables are of all its machines. Those of a few need have no id in common.
    """

    parts: Sequence[Label] = ()
    latest: float = np.nan
    whole: bool = True


@dataclass
class Rows:
    """A table's rows. Each array has one entry a row.

    Attributes:
        machine: An index into the ids, or -1 for a row that is left out.
        part: An index into the kinds of part, or -1 for the whole machine.
        tick: NaN where there is no time.
        kind: As in `outcomes`.
    """

    table: Columns
    machine: Integers
    part: Integers
    tick: Floats
    kind: Integers


class Records:
    """Finds the columns with a role, and places every row.

    Attributes:
        ids: Of the machines, sorted.
        parts: The kinds of part, sorted, and `component`, the name of their covariate.
        rowwise: Whether each events row is a unit of its own.
        repaired: Whether lives are to be cut from a clock that runs on.
        log: Whether they are cut from a plant's log, whose other columns describe the event.
        running: Which readings were taken while the machine ran.
        as_of: The tick after which nothing is read, or NaN.
    """

    def __init__(self, tables: Tables, plant: Plant) -> None:
        self.tables, self.layout, self.ignored, self.plant = tables, tables.layout, tables.ignored, plant
        readings, events = tables.readings, tables.events
        self.running = self._running()
        given = [tables.all[list(TABLES).index(title)] for title in ("readings", "assets", "events", "replacements")]
        units = {table.title: self._unit_column(table) for table in (*given, tables.alarms) if table.names}
        parts = self._part_columns()
        times = {table.title: Fact(table.times(), table.title) for table in tables.all if self._timed(table)}
        self.last_good = self.fact("last_good", events)
        self.failed, self.mode = (self.fact(role, events, readings, units) for role in ("failed", "mode"))
        self.entry, self.installed = (self.fact(role, events, readings, units) for role in ("entry", "installed"))
        self.end = self._event_times()
        check_counts(tables, units, self.failed)
        side = [times.get("replacements"), times.get("alarms"), self.last_good, self.installed]
        self.clock = Clock([times.get("readings"), self.end, *side], self.entry, self.layout)
        self.as_of = self.clock.moment(self.layout, "as_of")

        dated_log = is_repaired(self.layout) and self.clock.calendar and not self.installed
        self.rowwise = list(units) == ["events"] and units["events"] is None and not dated_log
        self.repaired = is_repaired(self.layout) and not self.rowwise
        self.log = self.repaired and (is_log(self.layout) or (dated_log and not readings.names))
        self.sound = self.clock.ticks(self.last_good, len(events))
        ticks = {table.title: self.clock.ticks(times.get(table.title), len(table)) for table in tables.all}
        ticks["events"] = self.clock.ticks(self.end, len(events))
        kinds = self._kinds(ticks["events"])
        ticks["events"] = np.where(
            np.isnan(ticks["events"]) & (kinds["events"] != FAILURE), self.sound, ticks["events"]
        )
        untimed = {title: np.isnan(ticks[title]) & (title in times) for title in units}
        if "events" in units and self.end and not self.log:
            untimed["events"] = np.isnan(ticks["events"])
        self.ids, machines = match_units(self._filled(units), untimed, tables.unlisted, plant.whole)
        self.rows = {
            table.title: Rows(
                table,
                machines.get(table.title, np.arange(0)),
                np.full(len(table), -1),
                ticks[table.title],
                kinds[table.title],
            )
            for table in tables.all
        }
        self.readings, self.events, self.replacements, self.assets, self.alarms = self.rows.values()
        self._leave_out()
        self.parts = self._place_parts(parts)
        names = {str(column.name) for column in parts.values()}
        self.component = (names.pop() if len(self.layout["component"]) == 1 else "component") if parts else None

    @cached_property
    def parts_are_read(self) -> bool:
        """Whether each part has readings of its own, and not its machine's."""
        return self.repaired and bool(((self.readings.part >= 0) & (self.readings.kind < RENEWAL)).any())

    def fact(
        self, role: str, events: Columns, readings: Columns | None = None, units: dict | None = None
    ) -> Fact | None:
        """The column with a role. One among the readings must be named for it, or be constant within each unit."""
        for table in (events, self.tables.assets) if role in ("entry", "installed", "count", "group") else (events,):
            if name := table.find(role):
                return Fact(table.pop(name), table.title)
        if readings is not None and (name := readings.find(role)):
            unit = (units or {}).get("readings")
            if role == "failed" or find_name(self.layout.get(role), [name]) or _constant(readings.frame[name], unit):
                return Fact(readings.pop(name), readings.title)
        elif self.layout.get(role, role) != role and (role, self.layout[role].lower()) != ("entry", "first"):
            owners = (self.tables.assets, events) if role == "installed" else (events,)
            raise next((table for table in owners if table.names), self.tables.readings).missing(role)
        return None

    def _running(self) -> Mask:
        readings, running = self.tables.readings, np.ones(len(self.tables.readings), bool)
        for text in self.layout.get("running_when", ()) if readings.names else ():
            rule = Rule.parse(text, "running_when")
            if not (name := find_name(rule.column, readings.names)):
                raise DataError(
                    f"The readings have no column {rule.column!r}, which {flag('running_when')} names."
                    f"{suggestion(rule.column, readings.names)}"
                )
            running &= ~rule.broken(readings.frame[name])
            if self.tables.strict and len(running) and not running.any():
                raise DataError(
                    f"No row of the readings meets {text!r} of {flag('running_when')}. The column holds "
                    f"{listed(to_labels(readings.frame[name])[1], 10)}."
                )
            if np.isnan(rule.number) and name in readings.left and name != readings.find("failed"):
                self.ignored[str(readings.pop(name).name)] = "named in running_when"
        return running

    def _unit_column(self, table: Columns) -> pd.Series | None:
        """None where the table is of one machine, or has a unit a row. That must not be so for want of a flag."""
        if name := table.find("unit"):
            return table.pop(name)
        spoken = [name for key in ("ignore", "sensors", "covariates", "component") for name in self.layout.get(key, ())]
        ids = [name for name in table.left if looks_like_id(name) and not find_name(name, spoken)]
        by_file = FILE in table.frame and table.frame[FILE].nunique() > 1
        if table.title == "events" and not (is_repaired(self.layout) or self.tables.readings.names):
            ids = []  # Life data need no ids.
        named = TABLES[table.title] + "unit" in self.layout or ("unit" in self.layout and table.title != "readings")
        many = [name for name in ids if table.frame[name].nunique() > 1 and not by_file]
        if named or many or table.title == "assets":
            error = table.missing("unit")
            raise DataError(f"{error} If {many[0]!r} names no machines, say --ignore {many[0]!r}.") if many else error
        return None

    def _filled(self, units: dict[str, pd.Series | None]) -> dict[str, pd.Series]:
        """Ids for the tables that have none: the row's number, the file's stem, or the one machine of the others."""
        tables = dict(zip(TABLES, self.tables.all, strict=True))
        if self.rowwise:
            if self.clock.calendar and not self.installed:
                raise DataError(
                    f"The events hold dates, and nothing says when each unit was new. Name that column with "
                    f"{flag('installed')}; or for a log of machines, their ids with {flag('unit')}, and say --repaired."
                )
            return {"events": pd.Series(tables["events"].rows + 1)}
        frame = tables["readings"].frame
        if units.get("readings", 0) is None and FILE in frame and frame[FILE].nunique() > 1:
            units = units | {"readings": frame[FILE]}
        if not (lacking := [title for title, column in units.items() if column is None and len(tables[title])]):
            return {title: pd.Series([]) if column is None else column for title, column in units.items()}
        known = to_labels(pd.Series([x for each in units.values() if each is not None for x in each.unique()]))[1]
        stem = frame[FILE].iloc[0] if FILE in frame and len(frame) else _ONLY_MACHINE
        if len(known) > 1 and not (lacking == ["readings"] and find_name(stem, map(str, known))):
            raise tables[lacking[0]].missing("unit")
        only = known[0] if len(known) == 1 else stem
        return {
            title: pd.Series(pd.Categorical.from_codes(np.zeros(len(tables[title]), int), [only]))
            if column is None
            else column
            for title, column in units.items()
        }

    def _timed(self, table: Columns) -> bool:
        return bool(table.names) and table.title not in ("events", "assets")

    def _event_times(self) -> Fact | None:
        """None for a register of units, which has neither times nor outcomes."""
        events, layout = self.tables.events, self.layout
        told = (self.failed and self.failed.title == "events") or layout.get("all_failed") or self.last_good
        if not events.names:
            return None
        if not events.find("time") and not told and "event_time" not in layout:
            if len(events) and not (self.failed or layout.get("run_to_failure") or "limit" in layout):
                message = "The events have no column 'time' or 'failed', so every unit is running at its last reading."
                warnings.warn(message, DataWarning, stacklevel=2)
            return None
        times = events.times()
        if not (told or self.failed or layout.get("run_to_failure") or "limit" in layout):
            raise DataError(f"{events.missing('failed')} If every row is a failure, say --all-failed.")
        if self.last_good and pd.api.types.is_float_dtype(times):
            times = times.mask(times == np.inf)  # The end of an interval that is still open.
        return Fact(times, "events")

    def _kinds(self, end: Floats) -> dict[str, Integers]:
        kinds = {table.title: np.full(len(table), BLANK) for table in self.tables.all}
        kinds["replacements"][:] = RENEWAL
        if self.layout.get("all_failed") or self.last_good:
            kinds["events"][:] = np.where(np.isnan(end) & ~np.isnan(self.sound), CENSORED, FAILURE)
        if self.failed and not (self.layout.get("all_failed") and self.failed.title == "events"):
            layout = self.layout | ({"last_good": True} if self.last_good else {})
            told = kinds_of(*self.failed, layout, self.tables.strict)
            kinds[self.failed.title] = np.where(told == BLANK, kinds[self.failed.title], told)
        events = self.tables.events
        if (name := find_name("removed", events.left)) and events.frame[name].isin([0, 1]).all():
            kinds["events"][(events.pop(name) == 1).to_numpy(bool) & (kinds["events"] != FAILURE)] = REMOVAL
        if any(self.layout.get(key) for key in ("renewal_values", "component", "replacements")) and self.repaired:
            kinds["events"][kinds["events"] == CENSORED] = SEEN
        if (wrong := end < self.sound).any():
            row = wrong.argmax()
            raise DataError(
                f"In {events.place(row)}, the interval ends at {self.clock.show(end[row])}, before it starts at "
                f"{self.clock.show(self.sound[row])}. {flag('last_good')} names the earlier time, and --time the later."
            )
        return kinds

    def _leave_out(self) -> None:
        """What `where` took off the asset list, and what lies after `as_of`."""
        for rows in self.rows.values():
            if self.tables.unlisted:
                rows.table.note(rows.machine < 0, Fate.FILTERED)
            late = rows.tick > self.as_of
            rows.table.note(late, Fate.TOO_LATE)
            if rows is not self.events or self.log:  # A unit's own row still tells when it was installed.
                rows.machine = np.where(late, -1, rows.machine)
            rows.kind = np.where(late, SEEN, rows.kind)
            rows.tick = np.where(late, self.as_of, rows.tick)

    def _part_columns(self) -> dict[str, pd.Series]:
        if "component" not in self.layout:
            return {}
        readings, events, replacements, *_ = self.tables.all
        for table in (events, replacements):
            if table.names and not table.find("component"):
                raise table.missing("component")
        found = {
            each.title: each.require("component") for each in (events, replacements, readings) if each.find("component")
        }
        if not found:
            raise readings.missing("component")
        return found

    def _place_parts(self, columns: dict[str, pd.Series]) -> list[Label]:
        if not columns:
            return []
        own = {title: to_labels(column, EMPTY_WORDS) for title, column in columns.items()}
        used = {
            title: np.unique(codes[(self.rows[title].machine >= 0) & (codes >= 0)]) for title, (codes, _) in own.items()
        }
        named = [own[title][1][i] for title in own for i in used[title]]
        index, parts = to_labels(pd.Series([*named, *self.plant.parts], dtype=object), key=value_key)
        if not parts:
            raise DataError(f"No row names a part in the column that {flag('component')} gives.")
        for title, (codes, labels) in own.items():
            position = np.full(len(labels) + 1, -1)
            position[used[title]], index = np.split(index, [len(used[title])])
            self.rows[title].part = position[codes]
        return parts


def _constant(column: pd.Series, unit: pd.Series | None) -> bool:
    groups = np.zeros(len(column)) if unit is None else pd.factorize(unit)[0]
    return bool(column.groupby(groups).nunique().max() <= 1)
