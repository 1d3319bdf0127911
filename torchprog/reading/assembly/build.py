"""Joining the two tables, and checking that they tell one story."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.assembly import facts
from torchprog.reading.assembly.clock import Clock, warn_of_coded_dates
from torchprog.reading.assembly.facts import Fact, Owners
from torchprog.reading.assembly.readings import measurements, one_row_a_time, side_by_side, widened
from torchprog.reading.assembly.spans import Spans, lives_between_events, numbered_lives, one_life
from torchprog.reading.assembly.units import match_units
from torchprog.reading.cells.labels import Label, find_name, listed, to_flags
from torchprog.reading.layout import UNIT_ROLES, Columns, checked
from torchprog.reading.lives import Lives

_REPAIRED = " If each row ends a life, after which the unit is as new, say --repaired (repaired=True in Python)."


def assemble(
    reading_frame: pd.DataFrame | None, event_frame: pd.DataFrame | None, keywords: Mapping[str, Any]
) -> Lives:
    """The lives that the tables tell of."""
    layout = checked(keywords)
    ignored: dict[str, str] = {}
    readings = widened(Columns(reading_frame, "readings", layout), ignored)
    events = Columns(event_frame, "events", layout)
    known = [*readings.names, *events.names, *ignored]
    if absent := [name for name in layout.get("ignore", ()) if not find_name(name, dict.fromkeys(known))]:
        raise OptionError(f"Neither table has the column {listed(absent)}, which is named in ignore.")
    read_unit, event_unit = (table.require("unit") if table.names else pd.Series([]) for table in (readings, events))
    read_time = readings.times() if readings.names else None
    failed, mode, entry, installed = (facts.find_fact(role, readings, events, read_unit) for role in UNIT_ROLES)
    end = _event_times(events, failed)
    columns = [read_time, *(fact.column for fact in (end, installed, entry) if fact)]
    clock = Clock(columns, layout.get("day_first"))
    ticks, end_ticks = clock.ticks(read_time, len(readings)), clock.ticks(end.column if end else None, len(events))
    untimed = np.isnan(ticks), np.isnan(end_ticks) & (end is not None)
    ids, read, logged = match_units(read_unit, event_unit, untimed, layout.get("run_to_failure", False))
    owners, spans = _lives(ids, readings, read, ticks, events, logged, end_ticks)
    units = owners.units

    last = np.full(len(units) + 1, np.nan)
    np.fmax.at(last, owners.read, ticks)
    stop = owners.once(end, end_ticks, _REPAIRED) if end else np.full(len(units), np.nan)
    has_failed = _outcomes(failed, owners, ticks, last[:-1], stop, end is not None, layout)
    stop = np.where(np.isnan(stop), last[:-1], stop)
    _refuse(np.isnan(stop), units, "have neither readings nor a time in the events. Give their ages.")
    start = _starts(installed, clock, owners, spans, ticks, stop, ignored)
    if installed and not clock.calendar and installed.column.name not in ignored:
        layout["installed"] = installed.column.name
    age = (stop - start) / clock.ticks_per_unit
    _refuse(age < 0, units, "end at a negative age. Times are ages, counted from 0 or from the column 'installed'.")
    _refuse(has_failed & (age == 0), units, "failed at the age 0. Give their true ages, or remove them.")
    if has_failed.any() and not (clock.calendar or entry or installed):
        warn_of_coded_dates(np.append(ticks, stop))
    entered = _entries(entry, clock, owners, start)
    _refuse(entered > age, units, "have an entry later than their end. Entry is the age at which observation began.")

    static = facts.modes(mode, owners, has_failed) | facts.covariates(readings, events, owners, ignored)
    sensors, conditions = measurements(readings, ignored)
    values = side_by_side([*sensors.values(), *conditions.values()], len(readings))
    owner = owners.read
    if not (kept := _within_life(owners, ticks, start, stop, has_failed, clock)).all():
        owner, ticks, values = owner[kept], ticks[kept], values[kept]
    times = (ticks - start[owner]) / clock.ticks_per_unit
    merge = layout.get("duplicates", "error")
    owner, times, values = one_row_a_time(owner, times, values, [*sensors, *conditions], units, merge)
    fields: dict[str, Any] = {
        "units": tuple(units),
        "offsets": np.searchsorted(owner, np.arange(len(units) + 1)),
        "times": times,
        "sensors": tuple(sensors),
        "values": np.ascontiguousarray(values[:, : len(sensors)]),
        "conditions": tuple(conditions),
        "condition_values": values[:, len(sensors) :].copy(),
        "age": age,
        "failed": has_failed,
        "entry": entered,
        "installed": clock.dates(start) if clock.calendar else None,
        "replaced": spans.past if spans.past.any() else None,
        "layout": layout,
        "ignored": ignored,
    }
    return Lives(**static, **fields)


def _event_times(events: Columns, failed: Fact | None) -> Fact | None:
    """None for a register of units, which has neither times nor outcomes."""
    logged_outcome = failed is not None and failed.logged
    if not events.find("time") and not logged_outcome and "event_time" not in events.layout:
        if len(events) and failed is None and not events.layout.get("run_to_failure"):
            message = "The events have no column 'time' or 'failed', so every unit is running at its last reading."
            warnings.warn(message, DataWarning, stacklevel=2)
        return None
    if not events.names:
        return None
    if failed is None and not events.layout.get("run_to_failure"):
        raise events.missing("failed")
    return Fact(events.times(), True)


def _lives(
    ids: list[Label], readings: Columns, read: Integers, ticks: Floats, events: Columns, logged: Integers, end: Floats
) -> tuple[Owners, Spans]:
    layout, rows, event_rows = readings.layout, read >= 0, logged >= 0
    if not rows.any() and not event_rows.any():
        raise DataError("The tables have no rows, so there is no unit. Check that the export is complete.")
    # A lone events column named "life" is more likely a lifetime than a count of lives.
    if "life" in layout or (readings.find("life") and (events.find("life") or not events.names)):
        numbers = [
            table.require("life")[kept] if table.names else None
            for table, kept in ((readings, rows), (events, event_rows))
        ]
        spans = numbered_lives(read[rows], numbers[0], logged[event_rows], numbers[1])
    elif layout.get("repaired"):
        spans = lives_between_events(read[rows], ticks[rows], logged[event_rows], end[event_rows])
    else:
        spans = one_life(len(ids), read[rows], logged[event_rows])
    read, logged = read.copy(), logged.copy()
    read[rows], logged[event_rows] = spans.of_reading, spans.of_event
    return Owners(spans.names(ids), read, logged), spans


def _outcomes(
    failed: Fact | None, owners: Owners, ticks: Floats, last: Floats, stop: Floats, timed: bool, layout: dict[str, Any]
) -> Mask:
    default = layout.get("run_to_failure", False)
    if failed is None:
        return np.full(len(last), default)
    flags = to_flags(failed.column)
    if not failed.logged:
        flags = np.where(ticks == last[owners.read], flags, np.nan)
    outcome = owners.once(failed, flags, _REPAIRED)
    if failed.logged and timed:
        _refuse((outcome == 1) & np.isnan(stop), owners.units, "failed, but have no time. Give the time of failure.")
        if not default and (blank := np.isnan(outcome) & ~np.isnan(stop)).any():
            names = listed(unit for unit, each in zip(owners.units, blank, strict=True) if each)
            message = f"Units {names} have an empty cell in {failed.column.name!r}, and are taken as still running."
            warnings.warn(message, DataWarning, stacklevel=2)
    return np.where(np.isnan(outcome), default, outcome == 1)


def _starts(
    installed: Fact | None,
    clock: Clock,
    owners: Owners,
    spans: Spans,
    ticks: Floats,
    stop: Floats,
    ignored: dict[str, str],
) -> Floats:
    """The tick at which each unit's age was zero."""
    start = spans.start
    if installed and clock.holds_dates(installed.column) and not clock.calendar:
        ignored[str(installed.column.name)] = "holds dates, while the times are ages"
    elif installed:
        start = np.fmax(start, owners.once(installed, clock.ticks(installed.column, len(installed.column))))
    if not clock.calendar:
        return np.nan_to_num(start)
    if (unknown := np.isnan(start)).any():
        first = np.append(stop, np.nan)
        np.fmin.at(first, owners.read, ticks)
        names = listed(unit for unit, each in zip(owners.units, unknown, strict=True) if each)
        message = (
            f"Units {names} have no installation date, so their ages count from their first reading. If they are "
            "older, give the dates in a column 'installed' (or name it with --installed)."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
        start = np.where(unknown, first[:-1], start)
    return start


def _entries(entry: Fact | None, clock: Clock, owners: Owners, start: Floats) -> Floats:
    if entry is None:
        return np.zeros_like(start)
    if clock.holds_dates(entry.column):
        ages = (owners.once(entry, clock.ticks(entry.column, len(entry.column))) - start) / clock.ticks_per_unit
        return np.nan_to_num(ages).clip(0)
    ages = np.nan_to_num(owners.once(entry, clock.numbers(entry.column)))
    _refuse(ages < 0, owners.units, "have a negative entry. Entry is the age at which observation began.")
    return ages


def _within_life(owners: Owners, ticks: Floats, start: Floats, stop: Floats, failed: Mask, clock: Clock) -> Mask:
    """The readings to keep."""
    owner, known = owners.read, owners.read >= 0
    early, late = known & (ticks < start[owner]), known & (ticks > stop[owner])
    for rows, when, remedy in (
        (early, "from before the age 0", ""),
        (late & failed[owner], "after failure", " If the units were repaired, say --repaired (repaired=True)."),
        (late & ~failed[owner], "later than the unit's events row", " To use them, bring its time up to date."),
    ):
        if rows.any():
            names, example = (
                listed(owners.units[i] for i in np.unique(owner[rows]).tolist()),
                ticks[rows][owner[rows].argmin()],
            )
            message = f"Leaving out {rows.sum()} readings {when}, of units {names} (one is at {clock.show(example)})."
            warnings.warn(message + remedy, DataWarning, stacklevel=2)
    return known & ~early & ~late


def _refuse(wrong: Mask, units: Sequence[Label], problem: str) -> None:
    if wrong.any():
        raise DataError(f"Units {listed(units[i] for i in np.flatnonzero(wrong).tolist())} {problem}")
