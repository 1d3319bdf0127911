"""Adding the latest rows to a fleet."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.assembly.build import assemble
from torchprog.reading.cells.labels import find_name, fold, to_labels
from torchprog.reading.columns import FILE, Columns
from torchprog.reading.files import joined_frames
from torchprog.reading.layout import LISTS, TABLES, UNIT_ROLES, checked, is_repaired
from torchprog.reading.lives import Lives
from torchprog.reading.tables import Frames

# With these keywords alone, `to_frames` gives back all that an update needs of the tables.
_PLAIN = {"unit", "time", "event_unit", "event_time", "tag", "value", *UNIT_ROLES, *LISTS}
_PLAIN |= {"header", "run_to_failure", "duplicates", "day_first"}


class Source(NamedTuple):
    """The tables of a fleet whose lives do not tell all that they held, and the `as_of` that it was read with."""

    frames: Frames
    as_of: str | None


def assemble_for_updates(frames: Frames, keywords: Mapping[str, Any], copy: bool = True, **options: Any) -> Lives:
    """`assemble`, keeping the tables where an update must read them again. `copy` is for frames that a user holds."""
    lives = assemble(frames, keywords, **options)
    if not _needs_tables(lives) and keywords.get("as_of") is None:
        return lives
    kept = Frames(*(frame.copy() if copy and frame is not None else frame for frame in frames))
    return lives.changed(source=Source(kept, checked(keywords).get("as_of", options.get("known_until"))))


def updated(fleet: Lives, frames: Frames, given: Mapping[str, Any]) -> Lives:
    """`Fleet.updated`."""
    layout = {key: value for key, value in fleet.layout.items() if key not in ("header", *TABLES)} | checked(given)
    if not any(frame is not None and len(frame) for frame in frames) and not given:
        return fleet
    if fleet.source is not None:
        lives = _read_again(fleet.source, frames, layout)
        return lives.changed(layout={**lives.layout, **{k: v for k, v in fleet.layout.items() if k not in layout}})
    if _needs_tables(fleet):
        raise OptionError("These units were selected from a plant's records. Update the whole fleet, and then select.")
    if is_repaired(layout) or any(frame is not None for frame in frames[2:]) or {"count", "group"} & set(layout):
        raise OptionError("These keywords change how the earlier rows are read too. Read the whole tables again.")
    return _joined(fleet, frames, layout)


def _needs_tables(lives: Lives) -> bool:
    offset = lives.installed is None and "installed" in lives.layout
    named = {key for key, value in lives.layout.items() if value is not False} - _PLAIN
    return (
        bool(named)
        or offset
        or lives.layout.get("entry") == "first"
        or lives.replaced is not None
        or lives.last_good is not None
    )


def _read_again(source: Source, frames: Frames, layout: dict[str, Any]) -> Lives:
    """Put the new rows below the old, and cut the lives afresh."""
    joined, logged = [], is_repaired(layout) or source.frames.replacements is not None
    for title, old, new in zip(TABLES, source.frames, frames, strict=True):
        if old is None or new is None or not len(new):
            joined.append(new.copy() if old is None and new is not None and len(new) else old)
            continue
        tables = [Columns(frame, title, layout) for frame in (old, new)]
        both, unit = joined_frames([table.frame for table in tables]), tables[0].find("unit")
        if FILE in both and not unit and both[FILE].nunique() == 1:
            both[FILE] = both[FILE].ffill()
        keys = [name for role in ("unit", "life") if (name := tables[0].find(role))]
        if keys and (title == "assets" or (title == "events" and not logged)):  # A unit's new row amends its old one.
            both = both.groupby([both[name].map(fold).astype(str) for name in keys], sort=False).last()
        joined.append(both.reset_index(drop=True))
    options = {"strict": False, "moving": True, "known_until": None if "as_of" in layout else source.as_of}
    return assemble_for_updates(Frames(*joined), layout, copy=False, **options)


def _joined(fleet: Lives, frames: Frames, layout: dict[str, Any]) -> Lives:
    """Read the new rows as a fleet of their own, and join the two fleets' tables."""
    layout.pop("run_to_failure", None)
    tables = Columns(frames.readings, "readings", layout), Columns(frames.events, "events", layout)
    final = {key: layout.get(key) for key in ("duplicates", "as_of", "limit", "observed_from")}
    new = _new_rows(fleet, *tables) if any(map(len, tables)) else fleet.select([])
    if (new.installed is None) != (fleet.installed is None):
        raise DataError("Give the new rows' times as the fleet has them: all as dates, or all as plain numbers.")
    if fleet.installed is not None and new.installed is not None:
        zone = fleet.installed.tz
        moved = new.installed.tz_convert(zone) if zone and new.installed.tz else new.installed.tz_localize(zone)
        new = replace(new, installed=moved)

    spelt = {fold(unit): unit for unit in fleet.units}
    new = replace(new, units=tuple(spelt.get(fold(unit), unit) for unit in new.units))
    (old_readings, old_events), (new_readings, new_events) = fleet.to_frames(), new.to_frames()
    new_readings = new_readings.rename(columns=lambda name: find_name(name, old_readings) or name)
    new_events = new_events.rename(columns=lambda name: find_name(name, old_events) or name)
    logged = to_labels(tables[1].require("unit"))[1] if len(tables[1]) else []
    readings = pd.concat([part for part in (old_readings, new_readings) if len(part)] or [old_readings])
    events = _joined_events(old_events, new_events, set(map(fold, logged)))
    final["conditions"] = [*fleet.conditions, *layout.get("conditions", ())]
    joined = assemble(Frames(readings, events), final, strict=False)
    return replace(joined, layout=fleet.layout, ignored={**fleet.ignored, **new.ignored})


def _new_rows(fleet: Lives, readings: Columns, events: Columns) -> Lives:
    """Today's tables need not repeat what the fleet knows, so only the keywords whose columns they have apply."""
    names = dict.fromkeys([*readings.names, *events.names])
    layout = dict(readings.layout)
    for key in ("failed", "mode", "entry", "installed", "event_time"):
        if key in layout and not find_name(layout[key], names):
            del layout[key]
    long = readings.find("value") is not None
    for key in ("covariates", "ignore") if long else ("covariates", "ignore", "sensors", "conditions"):
        if key in layout:
            layout[key] = [name for name in layout[key] if find_name(name, names)]
    frame = events.frame if events.names else None
    if frame is not None and fleet.installed is not None and not events.find("installed") and events.find("unit"):
        dates = dict(zip(map(fold, fleet.units), fleet.installed, strict=True))
        frame = frame.assign(installed=pd.to_datetime([dates.get(fold(unit)) for unit in frame[events.find("unit")]]))
    # A unit with new readings and no new event is ordinary here, so it gets an empty events row.
    known = set(map(fold, fleet.units))
    ids = to_labels(readings.frame[name])[1] if (name := readings.find("unit")) else []
    if frame is not None and (name := events.find("unit")):
        logged = set(map(fold, frame[name]))
        if unlogged := [unit for unit in ids if fold(unit) not in logged]:
            blank = pd.DataFrame({name: unlogged})
            frame = pd.concat([frame.astype(object), blank.astype(object)], ignore_index=True).infer_objects()
    with warnings.catch_warnings():
        if all(fold(unit) in known for unit in ids):
            warnings.filterwarnings("ignore", ".* have no installation date", DataWarning)
        return assemble(Frames(readings.frame, frame), layout, strict=False)


def _joined_events(old: pd.DataFrame, new: pd.DataFrame, logged: set[str]) -> pd.DataFrame:
    rows = {row["unit"]: row for row in old.astype(object).to_dict("records")}
    for row in new.astype(object).to_dict("records"):
        before = rows.setdefault(row["unit"], row)
        if fold(row["unit"]) in logged or (
            not (before["failed"] or before.get("removed")) and row["time"] >= before["time"]
        ):
            kept = ("installed", "entry") if row.get("entry", 0) == 0 else ("installed",)
            known = {name: cell for name, cell in row.items() if name not in kept and not pd.isna(cell) and cell != ""}
            rows[row["unit"]] = before | known
    events = pd.DataFrame(list(rows.values()))
    return events.assign(removed=events["removed"].eq(True)) if "removed" in events else events
