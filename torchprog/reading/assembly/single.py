"""Records with one events row for each life: a unit has one life, or a column numbers them."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.assembly.facts import Owners
from torchprog.reading.assembly.marks import find_marks
from torchprog.reading.assembly.outcomes import BLANK, CENSORED, FAILURE, REMOVAL, RENEWAL
from torchprog.reading.assembly.records import Records
from torchprog.reading.assembly.spans import Spans, extremes
from torchprog.reading.cells.labels import fold, listed, natural_key, to_labels
from torchprog.reading.columns import Fate

_REPAIRED = " If each row ends a life, after which the unit is as new, say --repaired (repaired=True in Python)."


def is_numbered(records: Records) -> bool:
    """A lone events column named "life" is more likely a lifetime than a count of lives."""
    readings, events = records.readings.table, records.events.table
    return "life" in records.layout or bool(readings.find("life") and (events.find("life") or not events.names))


def single_lives(records: Records, today: float, moving: bool) -> Spans:
    """A life for each unit, or for each of its numbers.

    Args:
        records: The rows.
        today: The tick until which running units have survived, or NaN.
        moving: Whether a running unit's age moves on with readings that are later than its events row.
    """
    readings, events, clock = records.readings, records.events, records.clock
    machine, read, logged = np.arange(len(records.ids)), readings.machine, events.machine
    if is_numbered(records):
        machine, read, logged = _numbered(records)
    count, part = len(machine), np.full(len(machine), -1)
    zeros, flags = np.zeros(count), np.zeros(count, bool)
    spans = Spans(
        machine, part, np.arange(count), zeros, zeros, np.full(count, BLANK), flags, flags, flags, logged, read
    )
    owners = Owners(records, spans, {"events": logged, "readings": read})

    first, last = extremes(np.where(records.running, read, -1), readings.tick, count)
    if not records.running.all():
        last = np.where(np.isnan(last), extremes(read, readings.tick, count)[1], last)
    stop = owners.once(records.end, events.tick, _REPAIRED) if records.end else np.full(count, np.nan)
    kind = np.full(count, BLANK)
    if told := records.failed if records.failed and records.failed.title == "events" else records.end:
        kinds = np.where(events.kind == BLANK, np.nan, events.kind)
        kind = np.nan_to_num(owners.once(told, kinds, _REPAIRED), nan=BLANK).astype(np.int64)
    _check_events(records, owners, kind, stop)
    marked, at = _marked(records, owners, read)
    kind, stop = np.where(kind == BLANK, marked, kind), np.where(np.isnan(stop), np.fmax(at, -np.inf), stop)
    stop = np.where(np.isinf(stop), last, stop)
    if records.layout.get("run_to_failure"):
        kind = np.where(kind == BLANK, FAILURE, kind)

    past = (np.diff(machine, append=-1) == 0) | (kind == RENEWAL)
    start = owners.installation()
    stop = np.where((kind < RENEWAL) & ~past, np.fmax(stop, np.fmax(today, last if moving else np.nan)), stop)
    stop = _with_idle_assets(records, owners, stop, start)
    if clock.calendar:
        start = _dated_starts(records, owners, start, np.fmin(first, stop))
    if records.rowwise and records.parts:
        part[logged[logged >= 0]] = events.part[logged >= 0]
    _account(records, logged, kind)
    spans = replace(spans, start=np.nan_to_num(start), stop=stop, kind=kind, past=past)
    heard = (
        np.isin(np.arange(count), read) | np.isin(np.arange(count), logged) | np.isin(machine, records.assets.machine)
    )
    return spans.keeping(
        heard & ~(start > records.as_of) & ~(np.isnan(owners.installation()) & _unborn(records, first, logged))
    )


def _unborn(records: Records, first: Floats, logged: Integers) -> Mask:
    """The units of which all that is known lies after `as_of`, in a fleet with dates."""
    early = records.events.table.fates[records.events.table.rows] != Fate.TOO_LATE
    unheard = np.isnan(first) & ~np.isin(np.arange(len(first)), logged[early])
    return unheard & np.isin(np.arange(len(first)), logged) & records.clock.calendar


def _marked(records: Records, owners: Owners, read: Integers) -> tuple[Integers, Floats]:
    """The outcome that each life's readings give, and its tick if that is a failure or a removal."""
    readings, count = records.readings, len(owners.spans)
    kind, tick = np.full(count + 1, BLANK), np.full(count + 1, np.nan)
    if not (records.failed and records.failed.title == "readings"):
        return kind[:-1], tick[:-1]
    marks = find_marks(read, readings.tick, readings.kind, records.running, "failure_values" in records.layout)
    if len(rows := marks.row[np.isfinite(marks.again)]):
        raise DataError(
            f"In {readings.table.place(rows[0])}, {records.failed.column.name!r} ends the life of unit "
            f"{owners.names[read[rows[0]]]!r} at {records.clock.show(readings.tick[rows[0]])}, but the unit runs again "
            f"later ({len(rows)} such rows in all). If it was then as new, say --repaired (repaired=True in Python)."
        )
    kind[
        read[(readings.kind != BLANK) & (readings.tick == np.append(extremes(read, readings.tick, count)[1], 0)[read])]
    ] = CENSORED
    kind[read[marks.row]], tick[read[marks.row]] = marks.kind, readings.tick[marks.row]
    records.running[marks.stopped] = False
    return kind[:-1], tick[:-1]


def _check_events(records: Records, owners: Owners, kind: Integers, stop: Floats) -> None:
    layout, events = records.layout, records.events
    owners.refuse((kind == FAILURE) & np.isnan(stop), "failed, but have no time. Give the time of failure.")
    if layout.get("run_to_failure") or "limit" in layout:
        return
    if records.failed and records.failed.title == "events" and (blank := (kind == BLANK) & ~np.isnan(stop)).any():
        name = records.failed.column.name
        _warn(f"Units {owners.listed(blank)} have an empty cell in {name!r}, and are taken as still running.")
    logged, read = (np.isin(owners.spans.machine, rows.machine) for rows in (events, records.readings))
    # Where the events list only failures, a unit without a row is ordinary, unless some row has no unit to go with.
    only_failures = layout.get("all_failed") or layout.get("assets") or not records.tables.strict
    if logged.any() and (read & ~logged).any() and not (only_failures and (read | ~logged).all()):
        message = (
            f"Units {owners.listed(read & ~logged)} have readings but no events row, and are taken as still running."
        )
        if (logged & ~read).any():
            message += (
                f" Units {owners.listed(logged & ~read)} have an events row but no readings: are some ids misspelt?"
            )
        _warn(message)


def _with_idle_assets(records: Records, owners: Owners, stop: Floats, start: Floats) -> Floats:
    """A listed machine to which nothing has happened has run until the latest date, or with no dates, not yet."""
    idle = np.isnan(stop) & np.isin(owners.spans.machine, records.assets.machine)
    if records.clock.calendar:
        return np.where(idle, np.fmax(start, np.fmax.reduce(np.fmax(stop, start), initial=np.nan)), stop)
    if idle.any():
        _warn(f"Nothing gives the ages of units {owners.listed(idle)}, which are taken as new.")
    return np.where(idle, np.nan_to_num(start), stop)


def _dated_starts(records: Records, owners: Owners, start: Floats, first: Floats) -> Floats:
    if (unknown := np.isnan(start)).any():
        warn_of_guessed_starts(owners.listed(unknown))
    return np.where(unknown, first, start)


def warn_of_guessed_starts(names: str) -> None:
    _warn(
        f"Units {names} have no installation date, so their ages count from their first reading. If they are older, "
        "give the dates in a column 'installed' (or name it with --installed)."
    )


def _account(records: Records, logged: Integers, kind: Integers) -> None:
    table = records.events.table
    rows = np.flatnonzero((logged >= 0) & (table.fates[table.rows] == Fate.LEFT_OUT))
    fates = np.full(FAILURE + 1, Fate.STILL_RUNNING)
    fates[[FAILURE, RENEWAL, REMOVAL]] = Fate.FAILURES, Fate.RENEWALS, Fate.REMOVALS
    table.note(rows, np.where(pd.Series(logged[rows]).duplicated(), Fate.MERGED, fates[kind[logged[rows]]]))


def _numbered(records: Records) -> tuple[Integers, Integers, Integers]:
    """The machine of each life, and the life of each readings row and each events row."""
    if records.parts or records.replacements.table.names:
        raise OptionError("--life is for clocks that restart, and --component and --replacements for one that runs on.")
    tables = records.readings, records.events
    columns = [rows.table.require("life")[rows.machine >= 0] if rows.table.names else pd.Series([]) for rows in tables]
    numbers = [to_labels(column) for column in columns]
    if any((codes < 0).any() for codes, _ in numbers):
        name = next(column.name for column in columns if len(column))
        raise DataError(f"The column {listed([name])} numbers the lives, but some cells are empty. Fill them in.")
    labels = {fold(label): label for _, each in numbers for label in each}
    rank = {key: i for i, key in enumerate(sorted(labels, key=lambda key: natural_key(labels[key])))}
    number = np.concatenate([np.array([rank[fold(label)] for label in each], int)[codes] for codes, each in numbers])
    machine = np.concatenate([rows.machine for rows in tables])
    life, kept = np.full(len(machine), -1), machine >= 0
    pairs, life[kept] = np.unique(machine[kept] * len(rank) + number, return_inverse=True)
    return pairs // max(len(rank), 1), life[: len(tables[0].machine)], life[len(tables[0].machine) :]


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
