"""Reading a fleet for a saved model, with the columns that it was fitted on as the defaults."""

import argparse
import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd

from torchprog.cli.flags import file_keywords, layout_keywords, read_events
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, OptionError
from torchprog.preparation.schema import Schema
from torchprog.reading.cells.labels import find_name, listed, tidy
from torchprog.reading.files import read_tables
from torchprog.reading.formats.header import NoHeaderError
from torchprog.reading.layout import SWITCHES


def fleet_for(model: Any, arguments: argparse.Namespace) -> Fleet:
    """The units in the files that the arguments name."""
    keywords = _recalled(model, arguments) | layout_keywords(arguments) | file_keywords(arguments)
    keywords["events_sheet"] = arguments.events_sheet
    try:
        readings, events = read_tables(arguments.readings, arguments.events, keywords)
    except NoHeaderError:
        keywords = {"header": model.schema.layout.get("header")} | keywords
        readings, events = read_tables(arguments.readings, arguments.events, keywords)
    layout = _that_apply(model, arguments, readings, events)
    return Fleet.from_frames(readings, _with_outcomes(readings, events, layout), **layout)


def folder_for(model: Any, arguments: argparse.Namespace) -> Iterable[Fleet]:
    """The same for a folder of Parquet files, a run of units at a time."""
    from torchprog.data.folder import FleetFolder

    layout = _recalled(model, arguments) | layout_keywords(arguments)
    folder = FleetFolder(arguments.readings[0], read_events(arguments, layout), **layout)
    folder.layout = _that_apply(model, arguments, folder.columns, folder.events)
    folder.events = _with_outcomes(folder.columns, folder.events, folder.layout)
    return folder


def running(fleet: Fleet) -> Fleet:
    """The units that can still be serviced."""
    if not len(units := fleet.running()):
        raise DataError("Every unit in these tables has failed. Give the readings of the units that are running.")
    if fleet.failed.any():
        print(f"Leaving out the units that have failed: {failed_units(fleet)}.", file=sys.stderr)
    return units


def failed_units(fleet: Fleet) -> str:
    return listed(unit for unit, failed in zip(fleet.units, fleet.failed, strict=True) if failed)


def _recalled(model: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    if not isinstance(schema := getattr(model, "schema", None), Schema):
        raise OptionError(f"{arguments.model} holds a {type(model).__name__}, which predicts no lives. See `health`.")
    # That the training units ran to failure says nothing of these.
    return {key: value for key, value in schema.layout.items() if key not in ("run_to_failure", "header")}


def _that_apply(model: Any, arguments: argparse.Namespace, readings: Any, events: Any) -> dict[str, Any]:
    """The flags, and the recalled keywords whose columns these tables have. The model refuses if it needs others."""
    recalled, given, schema = _recalled(model, arguments), layout_keywords(arguments), model.schema
    layout = {
        key: value
        for key, value in recalled.items()
        if key in (*SWITCHES, "duplicates") or (isinstance(value, str) and _has(value, readings, events))
    }
    long = _has((layout | given).get("value", "value"), readings) and not _has_any(schema.sensors.names, readings)
    for key, names in (("sensors", schema.sensors.names), ("conditions", recalled.get("conditions", []))):
        layout[key] = [name for name in names if long or _has(name, readings)]
    names = [*schema.covariates.names, *schema.levels]
    return layout | {"covariates": [name for name in names if _has(name, readings, events)]} | given


def _with_outcomes(readings: Any, events: Any, layout: dict[str, Any]) -> Any:
    """Events that give ages and no outcomes are those of running units."""
    timed = _has_any([layout.get("event_time"), layout.get("time"), "time"], events)
    return events.assign(failed=0) if timed and not _has(layout.get("failed", "failed"), readings, events) else events


def _has_any(names: list[Any], frame: pd.DataFrame) -> bool:
    return any(_has(name, frame) for name in names)


def _has(name: str | None, *frames: pd.DataFrame | None) -> bool:
    return name is not None and any(find_name(name, map(tidy, each.columns)) for each in frames if each is not None)
