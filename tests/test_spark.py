"""Prediction in a real local Spark session gives the local answers."""

import os
import shutil
import sys

import pandas as pd
import pyarrow as pa
import pytest

import torchprog as tp
from torchprog.data.plant import plant_exports, plant_keywords
from torchprog.data.simulate import numerical_study
from torchprog.errors import DataError, OptionError
from torchprog.reading.tags import split_tags, stacked

sql = pytest.importorskip("pyspark.sql")
from torchprog import spark  # noqa: E402


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    if not shutil.which("java") and "JAVA_HOME" not in os.environ:
        pytest.skip("needs Java")
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        started = sql.SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
        yield started
        started.stop()


def on_spark(session, frame):
    return session.createDataFrame(pa.Table.from_pandas(frame, preserve_index=False))


def collected(result):
    return result.toArrow().to_pandas().sort_values("unit", ignore_index=True)


def test_it_is_lazy_and_gives_the_local_answers(session):
    split = numerical_study(train_units=10)
    model, (readings, events) = tp.CoxPH().fit(split.train), split.at(50).running.to_frames()
    tables = (
        on_spark(session, readings.sample(frac=1, random_state=0)),
        on_spark(session, events.drop(columns="failed")),
    )
    jobs = session.sparkContext.statusTracker().getJobIdsForGroup()
    result = spark.predict(model, *tables)
    assert session.sparkContext.statusTracker().getJobIdsForGroup() == jobs
    pd.testing.assert_frame_equal(collected(result), model.predict(split.at(50).running).to_frame())
    with pytest.raises(DataError, match="no column 'unit'"):
        spark.predict(model, tables[0].withColumnRenamed("unit", "serial"))
    with pytest.raises(DataError, match="Spark DataFrames"):
        spark.predict(model, readings)


def test_a_plants_records_are_read_with_the_models_keywords(session):
    tables, keywords = plant_exports(machines=5), plant_keywords()
    tags = split_tags(tables["readings"].columns, keywords.pop("tag_pattern"))
    tables["readings"] = stacked(tables["readings"], tags, "Equipment").astype({"Equipment": str})
    tables["events"] = tables["events"].replace({"P103": "p103 "})
    fleet = tp.Fleet.from_frames(**tables, **keywords)
    model, frames = tp.CoxPH().fit(fleet), {title: on_spark(session, table) for title, table in tables.items()}
    found, expected = collected(spark.predict(model, **frames)), model.predict(fleet.running()).to_frame()
    for name in expected.select_dtypes("datetime"):
        found[name] = found[name].dt.tz_localize(None).astype(expected[name].dtype)
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(OptionError, match="--alarms"):
        spark.predict(model, frames["readings"], frames["events"])


def test_batches_are_regrouped_without_splitting_a_machine(monkeypatch):
    monkeypatch.setattr(spark, "_CELLS_AT_ONCE", 3)
    keys = ["aab", "bb", "bcd", "d", "de"]
    batches = [pa.record_batch({"key": list(each), "readings": [{"x": 1}] * len(each)}) for each in keys]
    assert ["".join(table["key"].to_pylist()) for table in spark._whole_machines(batches)] == ["aabbbbc", "ddd", "e"]
