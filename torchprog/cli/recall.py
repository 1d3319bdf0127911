"""Reading a fleet for a saved model, with the columns that it was fitted on as the defaults."""

import argparse
import os
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchprog.cli.flags import layout_keywords, read_events, table_keywords
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, OptionError
from torchprog.preparation.schema import Schema
from torchprog.reading.assembly.build import assemble
from torchprog.reading.cells.labels import find_name, listed, tidy
from torchprog.reading.files import read_tables
from torchprog.reading.formats.header import NoHeaderError
from torchprog.reading.layout import CODES, COLUMNS, LISTS, SIDE_TABLES, checked, is_log, is_repaired
from torchprog.reading.tables import Frames


def fleet_for(model: Any, arguments: argparse.Namespace) -> Fleet:
    """The units in the files that the arguments name."""
    keywords = _recalled(model, arguments) | checked(layout_keywords(arguments)) | table_keywords(arguments)
    keywords |= _recalled_tables(model, arguments, keywords)
    try:
        frames = read_tables(arguments.readings, arguments.events, keywords)
    except NoHeaderError:
        frames = read_tables(
            arguments.readings, arguments.events, {"header": model.schema.layout.get("header")} | keywords
        )
    layout = _that_apply(model, arguments, frames)
    frames = frames._replace(events=_with_outcomes(frames.readings, frames.events, layout))
    # Today's rows need not hold every code, but one that was typed now may be a slip.
    return Fleet(**vars(assemble(frames, layout, strict=_typed_codes(model, arguments))))


def folder_for(model: Any, arguments: argparse.Namespace) -> Iterable[Fleet]:
    """The same for a folder of Parquet files, a run of units at a time."""
    from torchprog.data.folder import FleetFolder

    layout = _recalled(model, arguments) | layout_keywords(arguments)
    folder = FleetFolder(arguments.readings[0], read_events(arguments, layout), **layout)
    folder.layout = _that_apply(model, arguments, Frames(folder.columns, folder.events))
    folder.events = _with_outcomes(folder.columns, folder.events, folder.layout)
    return folder


def current(fleet: Fleet) -> Fleet:
    """Without the earlier lives of repaired units, and the units that are gone."""
    ended = [each for each in (fleet.replaced, fleet.removed) if each is not None]
    return fleet.select(~np.any(ended, 0)) if ended else fleet


def running(fleet: Fleet) -> Fleet:
    """The units that can still be serviced."""
    if not len(units := fleet.running()):
        raise DataError(
            "Every unit in these tables has failed or is gone. Give the readings of the units that are running."
        )
    if (fleet := current(fleet)).failed.any():
        print(f"Leaving out the units that have failed: {failed_units(fleet)}.", file=sys.stderr)
    return units


def failed_units(fleet: Fleet) -> str:
    return listed(unit for unit, failed in zip(fleet.units, fleet.failed, strict=True) if failed)


def _recalled(model: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    if not isinstance(schema := getattr(model, "schema", None), Schema):
        raise OptionError(f"{arguments.model} holds a {type(model).__name__}, which predicts no lives. See `health`.")
    # That the training units all failed says nothing of these, unless the events are a logbook.
    logbook = is_repaired(schema.layout) or "assets" in schema.layout or bool(arguments.readings)
    forgotten = ("run_to_failure", "header", "events", *SIDE_TABLES, *(() if logbook else ("all_failed",)))
    return {key: value for key, value in schema.layout.items() if key not in forgotten}


def _recalled_tables(model: Any, arguments: argparse.Namespace, keywords: dict[str, Any]) -> dict[str, Any]:
    """Without the tables that a model was fitted with, ages and signals would be wrong in silence."""
    layout, found = model.schema.layout, {}
    for title in SIDE_TABLES:
        if (paths := layout.get(title)) and title not in keywords:
            if paths is not True and all(map(os.path.isfile, paths)):
                print(f"Reading --{title} {' '.join(paths)}, as the fit did.", file=sys.stderr)
                found[title] = paths
            elif title != "assets":
                raise OptionError(f"The model was fitted with --{title}. Give that table for these machines too.")
    if is_log(layout) and layout.get("events") and not arguments.events:
        raise OptionError("The model's ages count from the last failure or renewal. Give the log of those: --events.")
    return found


def _typed_codes(model: Any, arguments: argparse.Namespace) -> bool:
    given = checked(layout_keywords(arguments))
    return any(given[key] != model.schema.layout.get(key) for key in (*CODES, "where", "running_when") if key in given)


def _that_apply(model: Any, arguments: argparse.Namespace, frames: Frames) -> dict[str, Any]:
    """The flags, and the recalled keywords whose columns these tables have. The model refuses if it needs others."""
    recalled, given, schema = _recalled(model, arguments), layout_keywords(arguments), model.schema
    readings, events, _, assets, _ = frames
    layout = {
        key: value
        for key, value in recalled.items()
        if key not in LISTS and (key not in COLUMNS or _has(value, *frames) or (key, value) == ("entry", "first"))
    }
    now = layout | given
    long = _has(now.get("value", "value"), readings) and not _has_any(schema.sensors.names, readings)
    sensors = [name for name in schema.sensors.names if name not in schema.alarms]
    sensors += [name for name, *_ in schema.limits if name not in sensors]
    for key, names in (("sensors", sensors), ("conditions", recalled.get("conditions", []))):
        if readings is not None:
            layout[key] = [name for name in names if long or "tag_pattern" in now or _has(name, readings)]
    layout["ignore"] = [name for name in recalled.get("ignore", []) if _has(name, *frames)]
    names = [*schema.covariates.names, *schema.levels]
    return layout | {"covariates": [name for name in names if _has(name, readings, events, assets)]} | given


def _with_outcomes(readings: Any, events: Any, layout: dict[str, Any]) -> Any:
    """Events that give ages and no outcomes are those of running units. In a log they could be anything."""
    timed = _has_any([layout.get("event_time"), layout.get("time"), "time"], events)
    told = _has(layout.get("failed", "failed"), readings, events) or _has(layout.get("last_good", "last_good"), events)
    return events.assign(failed=0) if timed and not (told or layout.get("all_failed") or is_log(layout)) else events


def _has_any(names: list[Any], frame: pd.DataFrame) -> bool:
    return any(_has(name, frame) for name in names)


def _has(name: str | None, *frames: pd.DataFrame | None) -> bool:
    return name is not None and any(find_name(name, map(tidy, each.columns)) for each in frames if each is not None)
