"""Reading today's tables for a fitted model, with the keywords that it was fitted with as the defaults."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchprog.data.fleet import Fleet
from torchprog.errors import OptionError
from torchprog.preparation.schema import Schema
from torchprog.reading.cells.labels import find_name, tidy
from torchprog.reading.layout import COLUMNS, LISTS, SIDE_TABLES, flag, is_log, is_repaired
from torchprog.reading.tables import Frames


def recalled_keywords(schema: Schema, has_readings: bool) -> dict[str, Any]:
    """That the training units all failed says nothing of these, unless the events are a logbook."""
    logbook = is_repaired(schema.layout) or "assets" in schema.layout or has_readings
    forgotten = ("run_to_failure", "header", "events", *SIDE_TABLES, *(() if logbook else ("all_failed",)))
    return {key: value for key, value in schema.layout.items() if key not in forgotten}


def check_tables(schema: Schema, given: Mapping[str, Any]) -> None:
    """Without the tables that a model was fitted with, ages and signals would be wrong in silence."""
    for title in ("replacements", "alarms"):
        if schema.layout.get(title) and given.get(title) is None:
            raise OptionError(f"The model was fitted with {flag(title)}. Give that table for these machines too.")
    if is_log(schema.layout) and schema.layout.get("events") and given.get("events") is None:
        raise OptionError("The model's ages count from the last failure or renewal. Give the log of those: --events.")


def applied(schema: Schema, frames: Frames, given: Mapping[str, Any]) -> tuple[Frames, dict[str, Any]]:
    """The tables, and the `given` keywords with those recalled whose columns they have."""
    readings, events, _, assets, _ = frames
    recalled = recalled_keywords(schema, readings is not None)
    layout = {
        key: value
        for key, value in recalled.items()
        if key not in LISTS and (key not in COLUMNS or _has(value, *frames) or (key, value) == ("entry", "first"))
    }
    now = {**layout, **given}
    long = _has(now.get("value", "value"), readings) and not any(_has(name, readings) for name in schema.sensors.names)
    sensors = [name for name in schema.sensors.names if name not in schema.alarms]
    sensors += [name for name, *_ in schema.limits if name not in sensors]
    for key, names in (("sensors", sensors), ("conditions", recalled.get("conditions", []))):
        if readings is not None:
            layout[key] = [name for name in names if long or "tag_pattern" in now or _has(name, readings)]
    layout["ignore"] = [name for name in recalled.get("ignore", []) if _has(name, *frames)]
    names = [*schema.covariates.names, *schema.levels]
    layout |= {"covariates": [name for name in names if _has(name, readings, events, assets)], **given}
    return frames._replace(events=_with_outcomes(readings, events, layout)), layout


def known_parts(schema: Schema) -> list[str]:
    """The kinds of part in training, which every machine has though today's rows may not name them all."""
    names = schema.layout.get("component", [])
    found = find_name(names[0] if len(names) == 1 else "component", schema.levels) if names else None
    return schema.levels[found] if found else []


def current(fleet: Fleet) -> Fleet:
    """Without the earlier lives of repaired units, and the units that are gone."""
    ended = [each for each in (fleet.replaced, fleet.removed) if each is not None]
    return fleet.select(~np.any(ended, 0)) if ended else fleet


def _with_outcomes(readings: Any, events: Any, layout: dict[str, Any]) -> Any:
    """Events that give ages and no outcomes are those of running units. In a log they could be anything."""
    timed = any(_has(name, events) for name in (layout.get("event_time"), layout.get("time"), "time"))
    told = _has(layout.get("failed", "failed"), readings, events) or _has(layout.get("last_good", "last_good"), events)
    return events.assign(failed=0) if timed and not (told or layout.get("all_failed") or is_log(layout)) else events


def _has(name: str | None, *frames: pd.DataFrame | None) -> bool:
    return name is not None and any(find_name(name, map(tidy, each.columns)) for each in frames if each is not None)
