"""The happenings that end lives, from all tables, with those of one unit at one time made one event."""

import warnings
from typing import NamedTuple

import numpy as np

from torchprog.arrays import Floats, Integers, Mask
from torchprog.errors import DataError, DataWarning
from torchprog.reading.assembly.marks import find_marks
from torchprog.reading.assembly.outcomes import BLANK, CENSORED, FAILURE, REMOVAL, RENEWAL, SEEN
from torchprog.reading.assembly.records import Records, Rows
from torchprog.reading.assembly.spans import extremes, in_order, paired
from torchprog.reading.columns import Fate
from torchprog.reading.layout import flag

SOURCES = ("events", "replacements", "readings")


class Happenings(NamedTuple):
    """Each array has one entry a happening.

    Attributes:
        unit: Its machine times the number of kinds of part, plus its part.
        tick: When the life ended.
        resume: When the next one starts, or infinity if the unit has not run again.
        kind: As in `outcomes`.
        gone: Whether the unit is gone afterwards.
        source: The position of its table in `SOURCES`.
        row: In that table.
    """

    unit: Integers
    tick: Floats
    resume: Floats
    kind: Integers
    gone: Mask
    source: Integers
    row: Integers

    def take(self, index: Integers | Mask) -> "Happenings":
        return Happenings._make(each[index] for each in self)

    def note(self, records: Records, fate: Fate | Integers) -> None:
        """Account for their rows."""
        for source, title in enumerate(SOURCES[:2]):
            own = self.source == source
            records.rows[title].table.note(self.row[own], fate if isinstance(fate, Fate) else fate[own])


def find_events(records: Records, holder: Integers, installed: Floats) -> Happenings:
    """Sorted by unit and time.

    Args:
        records: The rows.
        holder: Of each readings row.
        installed: The tick at which each machine was new, or NaN.
    """
    parts = max(len(records.parts), 1)
    marked = _marked(records, holder)
    _settle_plain_rows(records)
    found = Happenings._make(
        map(np.concatenate, zip(*(_logged(records, source) for source in (0, 1)), *marked, strict=True))
    )
    if (early := found.tick < installed[found.unit // parts]).any():
        _refuse_early_failures(records, found.take(early & (found.kind == FAILURE)), installed)
        found.take(early).note(records, Fate.TOO_EARLY)
        found = found.take(~early)
    found = found.take(in_order(found.unit, found.tick))
    found.note(records, Fate.MERGED)
    if not len(found.unit):
        return found
    within = records.layout.get("merge_within", 0) * records.clock.ticks_per_unit
    fresh = (np.diff(found.unit, prepend=-1) != 0) | (np.diff(found.tick, prepend=0) > within)
    starts, group = np.flatnonzero(fresh), fresh.cumsum() - 1
    kind = np.maximum.reduceat(found.kind, starts)
    leading = np.flatnonzero(found.kind == kind[group])
    renewed = np.logical_or.reduceat((found.kind == RENEWAL) & ~found.gone, starts)
    gone = np.logical_or.reduceat(found.gone, starts) & ~renewed
    return found.take(leading[np.diff(group[leading], prepend=-1) != 0])._replace(
        tick=found.tick[starts],
        resume=np.maximum.reduceat(found.resume, starts),
        kind=np.where((kind == REMOVAL) & renewed, RENEWAL, kind),
        gone=gone,
    )


def _settle_plain_rows(records: Records) -> None:
    """In a table with a row for each life, any row ends one if something follows it. In a log, few do."""
    events, readings, layout = records.events, records.readings, records.layout
    if records.failed and records.failed.title == "readings" and _ends_are_listed(records):
        rows = np.flatnonzero(readings.machine >= 0)
        rows = rows[in_order(readings.machine[rows], readings.tick[rows])]
        keys = paired(readings.machine[rows], readings.tick[rows])
        last = rows[np.searchsorted(keys, paired(events.machine, events.tick), side="right") - 1]
        events.kind = np.where(readings.machine[last] == events.machine, readings.kind[last], BLANK)
    if layout.get("run_to_failure"):
        events.kind = np.where((events.kind == BLANK) & ~np.isnan(events.tick), FAILURE, events.kind)
    elif not any(layout.get(key) for key in ("failure_values", "renewal_values", "component", "replacements")):
        if (blank := (events.kind == BLANK) & ~np.isnan(events.tick)).any() and not records.log and records.failed:
            place, name = events.table.place(blank.argmax()), records.failed.column.name
            message = f"{blank.sum()} rows have an empty cell in {name!r}, first {place}, and are taken as no failures."
            warnings.warn(message, DataWarning, stacklevel=2)
        events.kind = np.where(events.kind == BLANK, CENSORED, events.kind)
    last = np.fmax(*(extremes(rows.machine, rows.tick, len(records.ids))[1] for rows in (events, readings)))
    followed = events.tick < np.append(last, np.nan)[events.machine]
    if not records.log:  # A row that says "removed" speaks of the life, if the unit has a later one.
        events.kind = np.where((events.kind == REMOVAL) & followed, CENSORED, events.kind)
    events.kind = np.where((events.kind == CENSORED) & ~followed, SEEN, events.kind)


def _ends_are_listed(records: Records) -> bool:
    """Whether the events give only the ends of lives, and each life's last reading its outcome."""
    return bool(records.end and not records.log and (records.readings.machine >= 0).any())


def _logged(records: Records, source: int) -> Happenings:
    rows = records.rows[SOURCES[source]]
    known = rows.machine >= 0
    late = rows.table.fates[rows.table.rows] == Fate.TOO_LATE
    rows.table.note(known & ~late & (rows.kind <= SEEN), Fate.ENDED_NO_LIFE if records.log else Fate.STILL_RUNNING)
    ends = known & (rows.kind > SEEN)
    if (untimed := ends & np.isnan(rows.tick)).any() and not records.log and (rows.kind[untimed] == FAILURE).any():
        name = records.ids[rows.machine[untimed & (rows.kind == FAILURE)][0]]
        raise DataError(f"Units {name!r} failed, but have no time. Give the time of failure.")
    nameless = ends & (rows.part < 0) & (rows.kind != REMOVAL) & bool(records.parts)
    for lacking, what in ((untimed, "a time"), (nameless, "a part")):
        if lacking.any():
            place = rows.table.place(lacking.argmax())
            message = f"Leaving out {lacking.sum()} rows that would end a life but lack {what}, first {place}."
            warnings.warn(message, DataWarning, stacklevel=2)
    index = np.flatnonzero(ends & ~untimed & ~nameless)
    return _of_rows(records, rows, source, index, rows.tick[index], rows.kind[index], rows.kind[index] == REMOVAL)


def _marked(records: Records, holder: Integers) -> list[Happenings]:
    readings, found = records.readings, []
    if not (readings.kind >= RENEWAL).any() or _ends_are_listed(records):
        return []
    shared = bool(records.parts) and not records.parts_are_read
    if shared and (nameless := (readings.part < 0) & np.isin(readings.kind, (RENEWAL, FAILURE))).any():
        raise DataError(f"{readings.table.place(nameless.argmax()).capitalize()} ends a life, but names no part.")
    for part in range(-1, len(records.parts)) if shared else [None]:
        kind = readings.kind if part is None else np.where(readings.part == part, readings.kind, SEEN)
        marks = find_marks(holder, readings.tick, kind, records.running, states=True)
        resume = marks.again
        if "running_when" not in records.layout:
            resume = np.where(np.isinf(resume), resume, readings.tick[marks.row])
        found.append(_of_rows(records, readings, 2, marks.row, resume, marks.kind, marks.gone))
        if not shared:
            records.running[marks.stopped] = False
    return found


def _of_rows(
    records: Records, rows: Rows, source: int, index: Integers, resume: Floats, kind: Integers, gone: Mask
) -> Happenings:
    """A row that names no part holds for each of them."""
    parts, part = max(len(records.parts), 1), rows.part[index]
    unit = rows.machine[index] * parts + part.clip(0)
    found = Happenings(unit, rows.tick[index], resume, kind, gone, np.full(len(index), source), index)
    if parts == 1 or not len(whole := np.flatnonzero(part < 0)):
        return found
    found = found.take(np.concatenate([np.arange(len(index)), whole.repeat(parts - 1)]))
    found.unit[len(index) :] += np.tile(np.arange(1, parts), len(whole))
    return found


def _refuse_early_failures(records: Records, early: Happenings, installed: Floats) -> None:
    if len(early.unit):
        machine, show = early.unit[0] // max(len(records.parts), 1), records.clock.show
        raise DataError(
            f"In {records.rows[SOURCES[early.source[0]]].table.place(early.row[0])}, unit {records.ids[machine]!r} "
            f"fails at {show(early.tick[0])}, before its installation at {show(installed[machine])}. Mend the row, or "
            f"name the right column with {flag('installed')}."
        )
