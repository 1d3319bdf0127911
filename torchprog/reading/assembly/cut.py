"""Cutting lives from a clock that runs on through failures and renewals."""

import warnings
from dataclasses import replace

import numpy as np

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataWarning
from torchprog.reading.assembly.facts import installation_ticks
from torchprog.reading.assembly.happenings import Happenings, find_events
from torchprog.reading.assembly.outcomes import BLANK, FAILURE, REMOVAL, RENEWAL, SEEN
from torchprog.reading.assembly.records import Records
from torchprog.reading.assembly.single import warn_of_guessed_starts
from torchprog.reading.assembly.spans import Spans, extremes, paired
from torchprog.reading.cells.labels import listed
from torchprog.reading.columns import Fate
from torchprog.reading.formats.limits import check_cells


def cut_lives(records: Records, today: float) -> Spans:
    """Each event ends a life and starts the next. `today` is the tick until which running units have survived."""
    parts, machines, readings = max(len(records.parts), 1), len(records.ids), records.readings
    check_cells(machines * parts, 1)
    machine = np.arange(machines * parts) // parts
    holder, of_reading = machine, readings.machine
    if records.parts_are_read:
        holder = np.arange(len(machine))
        of_reading = np.where(
            (readings.machine < 0) | (readings.part < 0), -1, readings.machine * parts + readings.part
        )
        if (lost := (of_reading < 0) & (readings.machine >= 0)).any():
            message = (
                f"Leaving out {lost.sum()} readings that name no part, first {readings.table.place(lost.argmax())}."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
    installed = np.full(machines, np.nan)
    if records.installed:
        installed = extremes(records.rows[records.installed.title].machine, installation_ticks(records), machines)[0]
    events = find_events(records, of_reading, installed)
    read = extremes(np.where(records.running, of_reading, -1), readings.tick, len(machine))
    first_read, last_read = read[0][holder], read[1][holder]
    first_seen, last_seen = (each[machine] for each in _sightings(records))

    origin, guessed, unknown = _origins(records, events, installed[machine], first_read, first_seen)
    opens, closes = np.diff(events.unit, prepend=-1) != 0, np.diff(events.unit, append=-1) != 0
    after = np.where(events.gone, np.nan, events.resume)
    start = np.where(opens, origin[events.unit], np.roll(after, 1))
    follows = ~opens & (start == np.roll(events.tick, 1))
    lived = (start < events.tick) | ((start == events.tick) & (events.kind != RENEWAL))
    follows &= np.roll(lived, 1)
    _account(records, events, lived, start)

    # The life that is running starts at a unit's last event, and may be as young as zero.
    last = np.full(len(machine), -1)
    last[events.unit[closes]] = np.flatnonzero(closes)
    new_start = np.where(last < 0, origin, np.append(after, np.nan)[last])
    end = np.fmax(np.fmax(last_read, last_seen), today)
    runs_on = np.full(len(machine), not np.isnan(today) or bool(records.parts))
    if records.log and records.clock.calendar and np.isnan(records.as_of):
        runs_on |= np.isnan(last_read)
        end = np.where(
            np.isnan(last_read),
            np.fmax(
                end, np.fmax.reduce(np.concatenate([last_read, last_seen, installed]), initial=records.plant.latest)
            ),
            end,
        )
    end = np.where(last < 0, np.fmax(end, new_start), end)
    alive = (new_start < end) | ((new_start == end) & (runs_on | (np.append(events.kind, RENEWAL)[last] == RENEWAL)))
    listed_machine = np.isin(machine, records.assets.machine)
    alive &= ~(new_start > records.as_of) & (
        ~np.isnan(first_seen) | ~np.isnan(first_read) | listed_machine | (last >= 0)
    )
    new_follows = np.append(lived & (after == events.tick), False)[last]

    unit = np.concatenate([events.unit[lived], np.flatnonzero(alive)])
    order = np.argsort(unit, kind="stable")

    def joined(ended: np.ndarray, running: np.ndarray) -> np.ndarray:
        return np.concatenate([ended[lived], running[alive]])[order]

    unit, stop = unit[order], joined(events.tick, end)
    past = np.diff(unit, append=-1) == 0
    spans = Spans(
        machine[unit],
        unit % parts if records.parts else np.full(len(unit), -1),
        holder[unit],
        joined(start, new_start),
        stop,
        joined(events.kind, _last_kinds(records, machine, end)),
        joined(follows, new_follows),
        joined(np.zeros_like(lived), unknown),
        past,
        _lives_of_events(records, unit, stop, joined(events.resume, end), past),
        of_reading,
    )
    _warn_of_origins(records, guessed & np.isin(np.arange(len(machine)), unit), unknown & alive)
    return _with_own_installations(records, spans)


def _sightings(records: Records) -> tuple[Floats, Floats]:
    """The first and the last tick at which each machine is in the events, the replacements or the alarms."""
    tables = records.events, records.replacements, records.alarms
    machine, tick = (np.concatenate([getattr(rows, name) for rows in tables]) for name in ("machine", "tick"))
    return extremes(machine, tick, len(records.ids))


def _origins(
    records: Records, events: Happenings, installed: Floats, first_read: Floats, first_seen: Floats
) -> tuple[Floats, Mask, Mask]:
    """When each unit's first life began, or NaN; whether that is only its first reading; whether not even that."""
    if not records.clock.calendar:
        nobody = np.zeros(len(installed), bool)
        return np.nan_to_num(installed), nobody, nobody
    first_event = extremes(events.unit, events.tick, len(installed))[0]
    guessed = np.isnan(installed) & ~np.isnan(first_read) & ~(first_event <= first_read)
    unknown = np.isnan(installed) & np.isnan(first_read) & np.isnan(first_event)
    known_from = np.fmin(first_seen, records.clock.moment(records.layout, "observed_from"))
    known_from = np.where(
        np.isnan(known_from), np.fmin.reduce(np.fmin(first_seen, first_read), initial=records.as_of), known_from
    )
    return np.where(guessed, first_read, np.where(unknown, known_from, installed)), guessed, unknown


def _last_kinds(records: Records, machine: Integers, end: Floats) -> Integers:
    """The outcome of each unit's latest life: still running if an events row says so, and else left open."""
    events = records.events
    told = extremes(np.where(events.kind == SEEN, events.machine, -1), np.nan_to_num(events.tick, nan=np.inf), len(end))
    default = FAILURE if records.layout.get("run_to_failure") else BLANK
    return np.where(told[1][machine] >= end, SEEN, default).astype(np.int64)


def _lives_of_events(records: Records, unit: Integers, stop: Floats, resume: Floats, past: Mask) -> Integers:
    """The life that each events row ends or falls into. One with no time speaks of the latest."""
    events, parts = records.events, max(len(records.parts), 1)
    if not _has_facts(records):
        return np.full(len(events.tick), -1)
    own = np.where(
        (events.machine < 0) | ((events.part < 0) & bool(records.parts)),
        -1,
        events.machine * parts + events.part.clip(0),
    )
    reach = np.where(past, np.where("merge_within" in records.layout, np.fmax(stop, resume), stop), np.inf)
    life = np.searchsorted(paired(unit, reach), paired(own, np.nan_to_num(events.tick, nan=np.inf)))
    fates = events.table.fates[events.table.rows]
    outside = np.isin(fates, (Fate.STARTED_A_CLOCK, Fate.TOO_EARLY, Fate.LEFT_OUT)) & records.log
    return np.where((np.append(unit, -2)[life] == own) & ~outside, life, -1)


def _has_facts(records: Records) -> bool:
    """Whether an events row says more of a life than when and how it ended."""
    named = any(records.layout.get(key) for key in ("covariates", "count", "group"))
    return bool(not records.log or named or records.mode or records.entry or records.installed or records.last_good)


def _with_own_installations(records: Records, spans: Spans) -> Spans:
    """An events row may say when its own life began."""
    if not records.installed or records.installed.title != "events":
        return spans
    own = extremes(spans.of_event, installation_ticks(records), len(spans))[1]
    return replace(spans, start=np.fmax(spans.start, own), follows=spans.follows & ~(own > spans.start))


def _account(records: Records, events: Happenings, lived: Mask, start: Floats) -> None:
    fates = np.full(FAILURE + 1, Fate.RENEWALS)
    fates[[FAILURE, REMOVAL]] = Fate.FAILURES, Fate.REMOVALS
    idle = np.where(start > events.tick, Fate.MERGED, np.where(events.gone, Fate.REMOVALS, Fate.STARTED_A_CLOCK))
    early = lived & (events.tick < records.clock.moment(records.layout, "observed_from"))
    events.note(records, np.where(early, Fate.TOO_EARLY, np.where(lived, fates[events.kind], idle)))


def _warn_of_origins(records: Records, guessed: Mask, unknown: Mask) -> None:
    def names(units: Mask) -> str:
        return listed(records.ids[i] for i in np.unique(np.flatnonzero(units) // max(len(records.parts), 1)).tolist())

    if guessed.any():
        warn_of_guessed_starts(names(guessed))
    if unknown.any():
        message = (
            f"Nothing tells when {'some parts of ' * bool(records.parts)}{names(unknown)} were new. Their ages count "
            "from the start of the records, and no model learns from them. Give the dates with --assets and "
            "--installed."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
