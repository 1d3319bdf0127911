"""Reading a fleet for a saved model, with the columns that it was fitted on as the defaults."""

import argparse
import sys
from typing import Any

import pandas as pd

from torchprog.cli.flags import file_keywords, layout_keywords
from torchprog.data.assembly.files import read_tables
from torchprog.data.assembly.layout import SWITCHES
from torchprog.data.fleet import Fleet
from torchprog.data.parsing.header import NoHeaderError
from torchprog.data.parsing.labels import find_name, listed, tidy
from torchprog.data.schema import Schema
from torchprog.errors import DataError, OptionError


def fleet_for(model: Any, arguments: argparse.Namespace) -> Fleet:
    """The units in the files that the arguments name."""
    if not isinstance(schema := getattr(model, "schema", None), Schema):
        raise OptionError(f"{arguments.model} holds a {type(model).__name__}, which predicts no lives. See `health`.")
    # That the training units ran to failure says nothing of these.
    recalled = {key: value for key, value in schema.layout.items() if key not in ("run_to_failure", "header")}
    given = layout_keywords(arguments)
    keywords = recalled | given | file_keywords(arguments) | {"events_sheet": arguments.events_sheet}
    try:
        readings, events = read_tables(arguments.readings, arguments.events, keywords)
    except NoHeaderError:
        keywords = {"header": schema.layout.get("header")} | keywords
        readings, events = read_tables(arguments.readings, arguments.events, keywords)
    layout = _that_apply(recalled, schema, readings, events, given) | given
    if events is not None and not any(_has(name, readings, events) for name in (layout.get("failed"), "failed")):
        events = events.assign(failed=0) if _has_times(events, layout) else events
    return Fleet.from_frames(readings, events, **layout)


def running(fleet: Fleet) -> Fleet:
    """The units that can still be serviced."""
    if not len(units := fleet.running()):
        raise DataError("Every unit in these tables has failed. Give the readings of the units that are running.")
    if fleet.failed.any():
        print(f"Leaving out the units that have failed: {failed_units(fleet)}.", file=sys.stderr)
    return units


def failed_units(fleet: Fleet) -> str:
    return listed(unit for unit, failed in zip(fleet.units, fleet.failed, strict=True) if failed)


def _that_apply(
    recalled: dict[str, Any], schema: Schema, readings: Any, events: Any, given: dict[str, Any]
) -> dict[str, Any]:
    """The keywords whose columns these tables have. A column that the model needs and they lack is its to refuse."""
    layout = {
        key: value
        for key, value in recalled.items()
        if key in (*SWITCHES, "duplicates") or (isinstance(value, str) and _has(value, readings, events))
    }
    long = _has((layout | given).get("value", "value"), readings) and not _has_any(schema.sensors.names, readings)
    for key, names in (("sensors", schema.sensors.names), ("conditions", recalled.get("conditions", []))):
        layout[key] = [name for name in names if long or _has(name, readings)]
    names = [*schema.covariates.names, *schema.levels]
    return layout | {"covariates": [name for name in names if _has(name, readings, events)]}


def _has_times(events: pd.DataFrame, layout: dict[str, Any]) -> bool:
    return _has_any([layout.get("event_time"), layout.get("time"), "time"], events)


def _has_any(names: list[Any], frame: pd.DataFrame) -> bool:
    return any(_has(name, frame) for name in names)


def _has(name: str | None, *frames: pd.DataFrame | None) -> bool:
    return name is not None and any(find_name(name, map(tidy, each.columns)) for each in frames if each is not None)
