"""Published data sets with their protocols, from a named folder or the one in `TORCHPROG_DATA`."""

import io
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import platformdirs

from torchprog.data.download import download
from torchprog.data.fleet import Fleet
from torchprog.data.simulate import AGES, SENSORS, NumericalTruth
from torchprog.data.split import Split
from torchprog.errors import DataError, OptionError
from torchprog.files import StrPath

_CMAPSS_URL = "https://phm-datasets.s3.amazonaws.com/NASA/6.+Turbofan+Engine+Degradation+Simulation+Data+Set.zip"
_CMAPSS_SHA256 = "c9c5dec12a945a82e8bb4446589d7fb3cc057b5e5d81fa1a12e25ee9912ad3b2"
_CMAPSS_INNER = "6. Turbofan Engine Degradation Simulation Data Set/CMAPSSData.zip"
_CMAPSS_SETTINGS = [f"setting_{i}" for i in range(1, 4)]
_CMAPSS_SENSORS = [f"sensor_{i}" for i in range(1, 22)]

_ENGINE_COLUMNS = "mode unit time NL NH P13 P26 T26 P3 T3 T6 EPR T13 P42 T42 P5 T41 Thrust Wf"
_ENGINE_SENSORS = ["NL", "NH", "P13", "P26", "P3", "T3", "T6", "T42"]


def cmapss(subset: str = "FD001", folder: StrPath | None = None) -> Split:
    """NASA's turbofan simulations (Saxena, Goebel, Simon and Eklund, 2008), with the settings as conditions.

    Each test unit is predicted at its last reading. Where no folder is named and `TORCHPROG_DATA` lacks the files,
    NASA's archive is downloaded once to the user's cache.

    Args:
        subset: "FD001" to "FD004".
        folder: Holds the text files, or a folder `cmapss` with them.
    """
    if subset not in ("FD001", "FD002", "FD003", "FD004"):
        raise OptionError(f"subset must be FD001, FD002, FD003 or FD004, not {subset!r}.")
    names = [f"{part}_{subset}.txt" for part in ("train", "test", "RUL")]
    try:
        sources: list[Any] = [_find(folder, "cmapss", name, "NASA's prognostics data repository") for name in names]
    except DataError:
        if folder is not None:
            raise
        sources = _cached_cmapss(names)
    columns = ["unit", "time", *_CMAPSS_SETTINGS, *_CMAPSS_SENSORS]
    train, test = (_table(source, columns, sep=r"\s+") for source in sources[:2])
    events, rul = test.groupby("unit", as_index=False)["time"].max(), _table(sources[2], ["rul"], sep=r"\s+")["rul"]
    if len(rul) != len(events):
        raise DataError(f"{names[2]} has {len(rul)} rows for the {len(events)} units of {names[1]}. Copy both again.")
    events = events.assign(time=events["time"] + rul, failed=1)
    return Split(
        Fleet.from_frames(train, conditions=_CMAPSS_SETTINGS, run_to_failure=True),
        Fleet.from_frames(test, events, conditions=_CMAPSS_SETTINGS),
    )


def case_study(folder: StrPath | None = None) -> Split:
    """The MFGPCox case study: engines with three labelled modes (Li, Li, Yue, Zio and Wu, 2022).

    Ten units of each mode train, on eight sensors. The other 120 are predicted at cycles 10, 25, 50 and 75.

    Args:
        folder: Holds `multi_mode_train_data.csv`, or a folder `teaches` with it.
    """
    home = "github.com/kernelLZ/Turbofan-Engine-Degradation-Dataset-with-Multiple-Failure-Modes"
    table = _table(_find(folder, "teaches", "multi_mode_train_data.csv", home), _ENGINE_COLUMNS.split())
    fleet = _labelled_fleet(table, _ENGINE_SENSORS)
    training = np.isin(fleet.units, [*range(1, 11), *range(31, 41), *range(101, 111)])
    return Split(fleet.select(training), fleet.select(~training), (10.0, 25.0, 50.0, 75.0))


def authors_draw(folder: StrPath | None = None) -> Split:
    """The MFGPCox authors' own draw of their numerical study, with each unit's true coefficients.

    Args:
        folder: Holds their four CSV files, or a folder `numerical_study` with them.
    """
    home = "github.com/data-science-tamu/MFGPCox"
    truth, tables = NumericalTruth({}, {}), []
    for mode in (1, 2):
        series = _find(folder, "numerical_study", f"all_units_time_series_fm{mode}.csv", home)
        tables.append(_table(series, ["mode", "unit", "time", *SENSORS], skiprows=1))
        values = _find(folder, "numerical_study", f"B_values_failure_times_fm{mode}.csv", home)
        for unit, *row in _table(values, ["unit", *"abcdef", "life"], skiprows=1).itertuples(index=False):
            truth.mode[unit], truth.coefficients[unit] = mode, np.reshape(row[:6], (2, 3))
    fleet = _labelled_fleet(pd.concat(tables, ignore_index=True), list(SENSORS))
    training = np.isin(fleet.units, [*range(1, 51), *range(61, 111)])
    return Split(fleet.select(training), fleet.select(~training), AGES, truth)


def _find(folder: StrPath | None, subfolder: str, name: str, home: str) -> Path:
    root = folder or os.environ.get("TORCHPROG_DATA")
    for path in (Path(root) / subfolder / name, Path(root) / name) if root else ():
        if path.is_file():
            return path
    raise DataError(
        f"Cannot find {name}{f' in {root}' if root else ''}. Get it from {home}, then name its folder with "
        f"folder=, or set TORCHPROG_DATA to a folder that holds {subfolder}/{name}."
    )


def _cached_cmapss(names: list[str]) -> list[IO[bytes]]:
    archive = platformdirs.user_cache_path("torchprog") / "cmapss.zip"
    try:
        download(_CMAPSS_URL, _CMAPSS_SHA256, archive)
    except DataError as error:
        raise DataError(
            f"{error} Unpack C-MAPSS yourself, and name its folder with folder= or TORCHPROG_DATA."
        ) from error
    with zipfile.ZipFile(archive) as outer, zipfile.ZipFile(io.BytesIO(outer.read(_CMAPSS_INNER))) as inner:
        members = {Path(member).name: member for member in inner.namelist()}
        return [io.BytesIO(inner.read(members[name])) for name in names]


def _table(source: Path | IO[bytes], columns: list[str], **options: Any) -> pd.DataFrame:
    """Read a publisher's file, whose layout is fixed."""
    try:
        table = pd.read_csv(source, header=None, **options).set_axis(columns, axis=1).apply(pd.to_numeric)
    except ValueError as error:
        raise DataError(f"{source} is not the published file of {len(columns)} numeric columns: {error}") from error
    if table.isna().any(axis=None):
        raise DataError(f"{source} has empty cells, unlike the published file. Copy it again.")
    return table


def _labelled_fleet(table: pd.DataFrame, sensors: list[str]) -> Fleet:
    events = table.groupby("unit", as_index=False).agg(time=("time", "max"), mode=("mode", "first"))
    return Fleet.from_frames(table[["unit", "time", *sensors]], events.assign(failed=1))
