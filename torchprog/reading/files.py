"""Reading the readings and the events from files, with the columns of ids kept as they are written."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from torchprog.files import StrPath
from torchprog.reading.cells.labels import find_name
from torchprog.reading.formats.table import read_table

Paths = StrPath | Sequence[StrPath] | None


def read_tables(
    readings: Paths, events: Paths, keywords: Mapping[str, Any]
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The two frames. `keywords` are those of `Fleet.read`."""

    def names(*roles: str) -> list[str]:
        return [*roles, *(str(keywords[role]) for role in roles if keywords.get(role) is not None)]

    shared = {key: keywords.get(key) for key in ("encoding", "delimiter", "decimal")}
    shared["labels"] = [*names("unit", "event_unit", "mode", "tag"), *filter(None, [keywords.get("life")])]
    shared["expected"] = names("time", "event_time", "failed", "value")
    return (
        _joined(readings, role="readings", sheet=keywords.get("sheet"), header=keywords.get("header"), **shared),
        _joined(events, role="events", sheet=keywords.get("events_sheet"), **shared),
    )


def _joined(paths: Paths, **options: Any) -> pd.DataFrame | None:
    if not isinstance(paths, list | tuple):
        return None if paths is None else read_table(paths, **options)  # type: ignore[arg-type]
    frames = [read_table(os.fspath(path), **options) for path in paths]
    if len(frames) < 2:
        return frames[0] if frames else None
    known: list[str] = []
    for frame in frames:
        frame.columns = pd.Index([find_name(name, known) or name for name in frame.columns])
        known += [name for name in frame.columns if name not in known]
    return pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)
