"""Adding the latest rows to a fleet."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.assembly.build import assemble
from torchprog.reading.cells.labels import find_name, fold, to_labels
from torchprog.reading.layout import Columns, checked
from torchprog.reading.lives import Lives


def updated(
    fleet: Lives, readings: pd.DataFrame | None, events: pd.DataFrame | None, given: Mapping[str, Any]
) -> Lives:
    """`Fleet.updated`. The new rows are read as a fleet of their own, and the two fleets' tables are then joined."""
    layout = {key: value for key, value in fleet.layout.items() if key not in ("header", "run_to_failure")}
    layout |= checked(given)
    if fleet.replaced is not None or layout.get("repaired") or (fleet.installed is None and "installed" in layout):
        raise OptionError(
            "This fleet's ages restart or are offset, so it cannot be updated. Read its whole tables again."
        )
    tables = Columns(readings, "readings", layout), Columns(events, "events", layout)
    if not any(map(len, tables)):
        return fleet
    new = _new_rows(fleet, *tables)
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
    joined = assemble(
        pd.concat([part for part in (old_readings, new_readings) if len(part)] or [old_readings], ignore_index=True),
        _joined_events(old_events, new_events, set(map(fold, logged))),
        {"conditions": [*fleet.conditions, *layout.get("conditions", ())], "duplicates": layout.get("duplicates")},
    )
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
        return assemble(readings.frame, frame, layout)


def _joined_events(old: pd.DataFrame, new: pd.DataFrame, logged: set[str]) -> pd.DataFrame:
    rows = {row["unit"]: row for row in old.astype(object).to_dict("records")}
    for row in new.astype(object).to_dict("records"):
        before = rows.setdefault(row["unit"], row)
        if fold(row["unit"]) in logged or (not before["failed"] and row["time"] >= before["time"]):
            kept = ("installed", "entry") if row.get("entry", 0) == 0 else ("installed",)
            known = {name: cell for name, cell in row.items() if name not in kept and not pd.isna(cell) and cell != ""}
            rows[row["unit"]] = before | known
    return pd.DataFrame(list(rows.values()))
