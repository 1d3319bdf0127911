"""Folders of Parquet files, as Spark, Hive and pandas write them, hold the fleet of the whole table."""

import numpy as np
import pandas as pd
import pytest

from torchprog import Fleet, FleetFolder
from torchprog.data import folder as folders
from torchprog.data.plant import plant_exports, plant_keywords
from torchprog.errors import DataError, DataWarning
from torchprog.reading.tags import split_tags, stacked

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")

READINGS = pd.DataFrame({"unit": list("aabbcc"), "time": [1, 2] * 3, "x": np.arange(6.0), "year": [2024, 2025] * 3})
PLAIN = READINGS.drop(columns="year")


def by_year(path, write):
    for year, rows in READINGS.groupby("year"):
        (path / f"year={year}").mkdir()
        write(rows, path / f"year={year}" / "000000_0")


def by_unit(path):
    for unit, rows in PLAIN.groupby("unit"):
        (path / f"unit={unit}").mkdir()
        rows.to_parquet(path / f"unit={unit}" / "part.parquet")


WRITERS = {
    "partitions by date": lambda path: READINGS.assign(month=1).to_parquet(path, partition_cols=["year", "month"]),
    "partitions by unit": lambda path: PLAIN.to_parquet(path, partition_cols=["unit"]),
    "a partition that is stored too": by_unit,
    "no suffix": lambda path: by_year(path, lambda rows, file: rows[PLAIN.columns].to_parquet(file)),
    "categories": lambda path: by_year(
        path, lambda rows, file: rows[PLAIN.columns].astype({"unit": "category"}).to_parquet(file)
    ),
    "ids in two cases": lambda path: pd.concat([PLAIN, PLAIN.head(1).assign(unit="A")]).to_parquet(path / "a.parquet"),
}


def assert_same(parts, fleet):
    for pieces, table in zip(zip(*(part.to_frames() for part in parts), strict=True), fleet.to_frames(), strict=True):
        pd.testing.assert_frame_equal(pd.concat(pieces, ignore_index=True), table)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_folder_is_its_table_however_it_was_written(writer, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "CELLS_AT_ONCE", 9)
    WRITERS[writer](tmp_path)
    (tmp_path / "_SUCCESS").touch()
    assert_same(list(FleetFolder(tmp_path)), Fleet.from_frames(PLAIN))


def test_a_partition_is_a_column_if_it_is_named_and_another_file_is_reported(tmp_path):
    READINGS.assign(site=list("001122")).to_parquet(tmp_path, partition_cols=["site", "year"])
    (tmp_path / "extra.csv").write_text("unit,time\n")
    with pytest.warns(DataWarning, match="'extra.csv'"):
        (fleet,) = FleetFolder(tmp_path, covariates=["site"], where={"year": [2025]})
    assert (fleet.sensors, fleet.covariate_values[:, 0].tolist(), fleet.times.tolist()) == (("x",), [0, 1, 2], [2] * 3)


def test_repaired_machines_with_parts_are_read_in_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "CELLS_AT_ONCE", 700)
    tables, keywords = plant_exports(machines=4, days=900, seed=2), plant_keywords() | {"observed_from": "2025-06-01"}
    wide = tables.pop("readings")
    readings = stacked(wide, split_tags(wide.columns, keywords.pop("tag_pattern")), "Equipment")
    readings.to_parquet(tmp_path, partition_cols=["Equipment"])
    tables["events"] = tables["events"].query("Equipment != 'P102' or Part != 'bearing'")
    del tables["alarms"], keywords["alarm_code"]
    folder, fleet = FleetFolder(tmp_path, **tables, **keywords), Fleet.from_frames(readings, **tables, **keywords)
    parts = list(folder)
    assert len(parts) > 2 and folder.units == list(fleet.units)
    assert_same(parts, fleet)
    assert_same([folder.load(np.array([1, len(fleet) - 1]))], fleet.select([1, -1]))
    with pytest.raises(DataError, match="'PM1'"):
        list(FleetFolder(tmp_path, **tables, **keywords | {"failure_values": ["PM1"]}))
