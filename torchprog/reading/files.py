"""Reading the tables from files, with the columns of ids and codes kept as they are written."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchprog.errors import DataError
from torchprog.files import StrPath
from torchprog.reading.cells.labels import find_name
from torchprog.reading.columns import FILE
from torchprog.reading.formats.table import read_table
from torchprog.reading.layout import TABLES, is_log
from torchprog.reading.tables import Frames

Paths = StrPath | Sequence[StrPath] | None

DIALECT = ("header", "sheet", "events_sheet", "encoding", "delimiter", "decimal")
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_NO_TABLES = (".md", ".pdf", ".png", ".jpg", ".html", ".yaml", ".yml", ".json", ".ini", ".db", ".pt", ".crc")


def read_tables(readings: Paths, events: Paths, keywords: Mapping[str, Any]) -> Frames:
    """The frames. `keywords` are those of `Fleet.read`, checked, with the paths of the other three tables."""

    def names(*roles: str, own: bool = True) -> list[str]:
        given = [keywords[role] for role in roles if keywords.get(role) is not None]
        return [*roles * own, *(name for each in given for name in ([each] if isinstance(each, str) else each))]

    units, times = ([f"{prefix}{role}" for prefix in TABLES.values()] for role in ("unit", "time"))
    shared: dict[str, Any] = {key: keywords.get(key) for key in ("encoding", "delimiter", "decimal")}
    shared["labels"] = names(*units, "mode", "tag") + names("life", "component", "group", own=False)
    shared["expected"] = names(*times, "failed", "value") + names("last_good", "count", "installed", own=False)
    dates = names(*times, "last_good", "installed", "entry")
    shared["texts"] = dates if "%" in keywords.get("time_format", "") else ()
    options: dict[str, dict[str, Any]] = {title: dict(shared) for title in TABLES}
    options["readings"] |= {"sheet": keywords.get("sheet"), "header": keywords.get("header")}
    options["events"] |= {"sheet": keywords.get("events_sheet")}
    for title in ("events", "replacements", "alarms"):
        options[title]["labels"] = [*shared["labels"], *names("failed", "where", "alarm_code"), "code"]
        if title != "events" or is_log(keywords):  # Their remarks and costs are not worth parsing.
            options[title]["numbers"] = [*dates, *names("count", "covariates")]
    paths = {"readings": readings, "events": events}
    return Frames(*(_joined(paths.get(title, keywords.get(title)), title, options[title]) for title in TABLES))


def files_of(paths: Any) -> list[Any]:
    """The paths, with a folder's files in its place."""
    found: list[Any] = []
    for path in paths if isinstance(paths, list | tuple) else [] if paths is None else [paths]:
        if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_dir():
            found.append(path)
            continue
        inside = [each for each in sorted(Path(path).expanduser().iterdir()) if each.name[0] not in "._~"]
        if any(each.is_dir() and any(each.rglob("*.parquet")) for each in inside):
            raise DataError(f"Cannot read {path} whole. A folder of Parquet folders is for fit and predict.")
        tables = [each for each in inside if each.is_file() and each.suffix.lower() not in _NO_TABLES]
        if not (tables := [each for each in tables if each.stem.lower() not in ("readme", "license")]):
            raise DataError(f"Cannot read {path}. It is a folder with no table in it.")
        found += tables
    return found


def joined_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One below the other, with each column spelt as it was first."""
    if len(frames) == 1:
        return frames[0]
    known: list[str] = []
    frames = [frame.copy(deep=False) for frame in frames]
    for frame in frames:
        frame.columns = pd.Index([find_name(name, known) or name for name in frame.columns])
        known += [name for name in frame.columns if name not in known]
    filled = [frame.dropna(axis=1, how="all") for frame in frames if len(frame)]
    return pd.concat(filled or frames, ignore_index=True).reindex(columns=known)


def _joined(paths: Any, title: str, options: dict[str, Any]) -> pd.DataFrame | None:
    if isinstance(paths, pd.DataFrame) and title not in ("readings", "events"):
        return paths
    files = files_of(paths)
    frames = [read_table(path, role=title, **options) for path in files]
    if title == "readings":
        for frame, stem in zip(frames, _stems(files), strict=True):
            frame[FILE] = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [stem])
    return joined_frames(frames) if frames else None


def _stems(files: Sequence[StrPath]) -> list[str]:
    """Files of one name, in a folder for each machine, go by their folders' names."""
    paths = [Path(file) for file in files]
    stems = [Path(path.stem).stem if path.suffix.lower() in _PACKED else path.stem for path in paths]
    if len(paths) > 1 and len(set(stems)) == 1:
        return [path.resolve().parent.name for path in paths]
    return ["machine" if stem == "-" else stem for stem in stems]
