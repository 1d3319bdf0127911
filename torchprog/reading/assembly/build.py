"""From the tables to lives: the steps in their order, and the checks that the tables tell one story."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataError, DataWarning
from torchprog.reading.assembly import doubts, facts
from torchprog.reading.assembly.clock import Fact
from torchprog.reading.assembly.counts import dealt_out, find_counts
from torchprog.reading.assembly.cut import cut_lives
from torchprog.reading.assembly.facts import Owners
from torchprog.reading.assembly.outcomes import BLANK, FAILURE, REMOVAL, RENEWAL
from torchprog.reading.assembly.passing import find_limits, passages
from torchprog.reading.assembly.readings import measure, windows
from torchprog.reading.assembly.records import Plant as Plant
from torchprog.reading.assembly.records import Records
from torchprog.reading.assembly.signals import with_alarms
from torchprog.reading.assembly.single import is_numbered, single_lives
from torchprog.reading.assembly.spans import Spans, extremes, paired
from torchprog.reading.cells.labels import find_name, listed, natural_key
from torchprog.reading.columns import Fate
from torchprog.reading.layout import SIDE_TABLES, checked, flag
from torchprog.reading.lives import Lives
from torchprog.reading.rules import Limit
from torchprog.reading.shared import BY_READING, Shared
from torchprog.reading.tables import Frames, Tables


class NoLivesError(DataError):
    """The tables hold no life."""


def assemble(
    frames: Frames,
    keywords: Mapping[str, Any],
    *,
    strict: bool = True,
    known_until: str | None = None,
    moving: bool = False,
    plant: Plant | None = None,
) -> Lives:
    """The lives that the tables tell of.

    Args:
        frames: The tables.
        keywords: Those of `Layout`.
        strict: Whether a code or a filter that fits no row is a mistake.
        known_until: A time until which running units have survived, though later rows are read.
        moving: Whether a running unit's age moves on with readings that are later than its events row.
        plant: What is known beyond these tables.
    """
    layout = _layout(frames, keywords)
    records = Records(Tables(frames, layout, strict), plant or Plant())
    if not any((rows.machine >= 0).any() for rows in records.rows.values()):
        cause = "Check that the export is complete" + " and that --as-of is not too early" * ("as_of" in layout)
        raise NoLivesError(f"The tables have no rows, so there is no unit. {cause}.")
    clock = records.clock
    today = np.fmax(records.as_of, clock.moment({"as_of": known_until} if known_until else {}, "as_of"))
    cut = records.repaired and not is_numbered(records)
    spans = cut_lives(records, today) if cut else single_lives(records, today, moving)
    whole = spans
    since = _observed_from(records, spans, cut)
    if not (kept := ~(spans.stop < since)).all():
        if not cut:
            records.events.table.note(~np.append(kept, True)[spans.of_event], Fate.TOO_EARLY)
        spans, since = spans.keeping(kept), since[kept]
    if not len(spans):
        raise NoLivesError("No life lies within the tables' time. Check --observed-from and --as-of, and the codes.")
    owners = _owners(records, spans, cut)
    owners.refuse(np.isnan(spans.stop), "have neither readings nor a time in the events. Give their ages.")
    negative = "end at a negative age. Times are ages, counted from 0 or from the column 'installed'."
    early = f"end before their installation, at a negative age. Mend the row, or see {flag('installed')}."
    owners.refuse(spans.stop < spans.start, early if records.installed else negative)

    count, groups = find_counts(owners), _groups(owners)
    fields = facts.covariates(owners)
    measured = measure(records, spans)
    first, offsets = windows(measured, spans)
    _warn_of_strays(records, whole, measured.holder, measured.tick)
    limits, labelled = find_limits(records, measured), facts.modes(owners, spans.kind == FAILURE)
    if limits and not records.parts:
        spans, labelled = _with_passages(records, spans, labelled, limits, *passages(records, measured, first, offsets))
        first, offsets = windows(measured, spans)
    first_read = np.where(np.diff(offsets) > 0, np.append(measured.tick, np.nan)[first], np.nan)
    measured, alarms = with_alarms(records, spans, measured)
    if alarms:
        first, offsets = windows(measured, spans)

    failed, age = spans.kind == FAILURE, (spans.stop - spans.start) / clock.ticks_per_unit
    entry = _entries(owners, cut, since, first_read)
    owners.refuse(entry > age, "have an entry later than their end. Entry is the age at which observation began.")
    sensors = len(measured.sensors)
    values = np.ascontiguousarray(measured.values[:, :sensors]), measured.values[:, sensors:].copy()
    shared = Shared(measured.tick, *values, first, spans.start, clock.ticks_per_unit)
    held: dict[str, Any] = dict.fromkeys(BY_READING, shared)
    if len(records.parts) < 2 or records.parts_are_read:
        held = {name: shared.gather(name, offsets) for name in BY_READING}
    if records.installed and not clock.calendar and records.installed.column.name not in records.ignored:
        layout["installed"] = records.installed.column.name
    if records.log and records.events.table.names:
        layout["events"] = True
    machines = np.array(records.ids, dtype=object)[spans.machine] if cut or spans.past.any() else None
    lives = Lives(
        **fields | labelled | held,
        units=tuple(owners.names),
        offsets=offsets,
        sensors=tuple(measured.sensors),
        conditions=tuple(measured.conditions),
        age=age,
        failed=failed,
        entry=np.where(spans.unknown, age, entry),
        installed=clock.dates(spans.start) if clock.calendar else None,
        replaced=_if_any(spans.past),
        removed=_if_any((spans.kind == REMOVAL) & ~spans.past),
        count=None if count is None else count.astype(np.int64),
        last_good=_last_good(owners, failed, age, entry),
        groups=groups,
        machines=machines,
        component=records.component,
        heard=None if np.isnan(today) else (_last_heard(records, spans) - spans.start) / clock.ticks_per_unit,
        today=clock.dates(np.array([np.fmax(today, whole.stop.max())]))[0] if clock.calendar else None,
        alarms=alarms,
        limits=limits,
        layout={key: value for key, value in layout.items() if key != "as_of"},
        ignored=records.ignored,
        ledger=_ledger(records),
    )
    _warn(records, owners, lives, spans)
    return dealt_out(lives)


def plant_of(frames: Frames, keywords: Mapping[str, Any], strict: bool) -> Plant:
    """What all the events and replacements say, for reading a few machines at a time. Their codes are checked here."""
    layout, events = _layout(frames, keywords), frames.events
    logs = frames.replacements is not None or (
        events is not None and find_name(layout.get("failed", "failed"), map(str, events))
    )
    if not (logs or layout.get("all_failed")):
        return Plant(whole=False)
    of_readings = ("running_when", "mode", "entry", "installed", "ignore")
    tables = Tables(
        frames._replace(readings=None), {key: layout[key] for key in layout if key not in of_readings}, False
    )
    tables.strict = strict
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        records = Records(tables, Plant(whole=False))
    ticks = np.concatenate([rows.tick[rows.machine >= 0] for rows in records.rows.values()])
    return Plant(records.parts, np.fmax.reduce(ticks, initial=np.nan), whole=False)


def _layout(frames: Frames, keywords: Mapping[str, Any]) -> dict[str, Any]:
    return checked(keywords) | {title: True for title in SIDE_TABLES if getattr(frames, title) is not None}


def _owners(records: Records, spans: Spans, cut: bool) -> Owners:
    lives = {"events": spans.of_event}
    named = [*records.layout.get("covariates", ()), *map(records.layout.get, ("count", "group"))]
    among = [fact for fact in (records.mode, records.entry) if fact and fact.title == "readings"]
    if (among or any(find_name(name, records.readings.table.left) for name in named)) and not (
        records.parts and not records.parts_are_read
    ):
        holder, tick = spans.of_reading, records.readings.tick
        life = np.searchsorted(
            paired(spans.holder, np.where(spans.past & cut, spans.stop, np.inf)), paired(holder, tick)
        )
        inside = (np.append(spans.holder, -2)[life] == holder) & (
            records.running | (tick == np.append(spans.stop, 0)[life])
        )
        lives["readings"] = np.where(inside, life, -1)
    return Owners(records, spans, lives)


def _observed_from(records: Records, spans: Spans, cut: bool) -> Floats:
    """The tick from which each life's failure would have been recorded. An asset's entry holds for all its lives."""
    since = np.full(len(spans), records.clock.moment(records.layout, "observed_from"))
    if cut and records.entry and records.entry.title == "assets":
        return np.fmax(since, Owners(records, spans, {}).once(records.entry, records.clock.ticks(records.entry)))
    return since


def _entries(owners: Owners, cut: bool, since: Floats, first_read: Floats) -> Floats:
    records, start = owners.records, owners.spans.start
    fact, clock, ages = records.entry, records.clock, np.zeros(len(start))
    if fact is None and records.layout.get("entry", "").lower() == "first":
        since = np.fmax(since, first_read)
    elif fact and not (cut and fact.title == "assets"):
        if clock.holds_dates(fact):
            since = np.fmax(since, owners.once(fact, clock.ticks(fact)))
        else:
            ages = np.nan_to_num(owners.once(fact, clock.numbers(fact), of_life=True))
            owners.refuse(ages < 0, "have a negative entry. Entry is the age at which observation began.")
    ages = np.fmax(ages, (since - start) / clock.ticks_per_unit)
    return np.fmin(ages, (records.as_of - start) / clock.ticks_per_unit)


def _last_good(owners: Owners, failed: Mask, age: Floats, entry: Floats) -> Floats | None:
    records = owners.records
    if records.last_good is None:
        return None
    ticks = owners.once(
        records.last_good, np.where(records.events.kind == FAILURE, records.sound, np.nan), of_life=True
    )
    logged = np.isin(np.arange(len(age)), owners.spans.of_event[records.events.kind == FAILURE])
    if (blank := failed & logged & np.isnan(ticks)).any():
        message = (
            f"Units {owners.listed(blank)} have an empty cell in {records.last_good.column.name!r}, so they may have "
            "failed at any earlier age. Where the time of a failure is exact, give it in both columns."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    sound = np.fmax((ticks - owners.spans.start) / records.clock.ticks_per_unit, entry)
    return np.where(failed & logged, sound, age)


def _last_heard(records: Records, spans: Spans) -> Floats:
    """The last tick at which any table tells of each life's machine, even at standstill."""
    rows = records.rows.values()
    ticks = [np.where(each.table.fates[each.table.rows] == Fate.TOO_LATE, np.nan, each.tick) for each in rows]
    last = extremes(np.concatenate([each.machine for each in rows]), np.concatenate(ticks), len(records.ids))[1]
    return np.fmax(np.fmin(last[spans.machine], spans.stop), spans.start)


def _groups(owners: Owners) -> np.ndarray | None:
    records = owners.records
    if (name := records.layout.get("group")) is None:
        return None
    tables = records.tables.assets, records.tables.events, records.tables.readings
    for table in tables:
        if found := find_name(name, table.names):
            if not find_name(name, records.layout.get("covariates", ())):
                table.take(found)
            return owners.texts(Fact(table.frame[found], table.title))
    raise next(table for table in tables if table.names).missing("group")


def _with_passages(
    records: Records, spans: Spans, labelled: dict[str, Any], limits: tuple[Limit, ...], tick: Floats, which: Integers
) -> tuple[Spans, dict[str, Any]]:
    """Where no row gives a life's outcome, it failed when it passed a limit. Several limits are its modes."""
    told = records.failed or records.last_good or records.layout.get("all_failed")
    passed = ~np.isnan(tick) & ((spans.kind == BLANK) | (not told)) & ~(records.repaired and bool(told))
    spans = replace(spans, stop=np.where(passed, tick, spans.stop), kind=np.where(passed, FAILURE, spans.kind))
    if len(limits) > 1 and passed.any() and not labelled["modes"]:
        names = [limit.sensor for limit in limits]
        names = names if len(set(names)) == len(names) else records.layout["limit"]
        modes = sorted({names[k] for k in which[passed]}, key=natural_key)
        index = np.array([modes.index(name) if name in modes else -1 for name in names])
        labelled = {"modes": tuple(modes), "mode": np.where(passed, index[which], -1)}
    return spans, labelled


def _warn_of_strays(records: Records, spans: Spans, holder: Integers, tick: Floats) -> None:
    """Of the readings that belong to no life."""
    if not len(tick) or not len(spans):
        return
    size = max(holder.max(), spans.holder.max()) + 1
    machine, last = np.full(size, -1), np.zeros(size, np.int64)
    begin, end = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(begin, spans.holder, spans.start)
    np.maximum.at(end, spans.holder, spans.stop)
    machine[spans.holder], last[spans.holder] = spans.machine, spans.kind
    early, late = (tick < begin[holder]) & (machine[holder] >= 0), (tick > end[holder]) & (machine[holder] >= 0)
    if not early.any() and not late.any():
        return
    for rows, when, remedy in (
        (early, "from before the age 0", ""),
        (
            late & (last[holder] == FAILURE),
            "after failure",
            " If the units were repaired, say --repaired (repaired=True).",
        ),
        (late & (last[holder] == REMOVAL), "after removal", ""),
        (
            late & (last[holder] <= RENEWAL),
            "later than the unit's events row",
            " To use them, bring its time up to date.",
        ),
    ):
        if rows.any():
            names = listed(records.ids[i] for i in np.unique(machine[holder[rows]]).tolist())
            example = records.clock.show(tick[rows][0])
            message = f"Leaving out {rows.sum()} readings {when}, of units {names} (one is at {example}).{remedy}"
            warnings.warn(message, DataWarning, stacklevel=2)


def _warn(records: Records, owners: Owners, lives: Lives, spans: Spans) -> None:
    if (born_dead := lives.failed & (lives.age == 0)).any():
        message = f"Units {owners.listed(born_dead)} failed at the age 0. They stay in the fleet, but no fit uses them."
        warnings.warn(message, DataWarning, stacklevel=2)
    if records.tables.strict:
        if not (records.clock.calendar or records.entry or records.installed or "entry" in records.layout):
            doubts.warn_of_coded_dates(np.append(records.readings.tick, spans.stop))
        doubts.warn_of_heaps(lives, spans.stop / records.clock.ticks_per_unit)


def _ledger(records: Records) -> dict[str, dict[str, int]]:
    return {
        rows.table.title: {
            Fate(fate).name.lower().replace("_", " "): int(count)
            for fate, count in enumerate(np.bincount(rows.table.fates))
            if count
        }
        for rows in (records.events, records.replacements)
        if len(rows.table.fates)
    }


def _if_any(mask: Mask) -> Mask | None:
    return mask if mask.any() else None
