"""Prediction in a local Spark session beside prediction in one process, from the same Parquet files on every core."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession
from scaling import SHORT, running, tables

import torchprog as tp
import torchprog.spark
from torchprog.cores import cores


def session(scratch):
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.warehouse.dir": str(scratch / "warehouse"),
    }
    return SparkSession.builder.master(f"local[{cores()}]").config(map=settings).getOrCreate()


def write_running(folder, units):
    folder.mkdir()
    written = first = 0
    while written < units:
        frame = running(*tables(5000, 1, SHORT, first=first), seed=first)[0]
        ids = frame.unit.unique()[: units - written]
        frame[frame.unit.isin(ids)].to_parquet(folder / f"{first:07}.parquet", index=False)
        written, first = written + len(ids), first + 5000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=100_000)
    parser.add_argument("--model", default="Stack")
    arguments = parser.parse_args()
    model = getattr(tp, arguments.model)().fit(tp.Fleet.from_frames(*tables(200, 0, SHORT)))
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory)
        write_running(scratch / "readings", arguments.units)
        start = time.perf_counter()
        local = pd.concat(model.predict(part).to_frame() for part in tp.FleetFolder(scratch / "readings"))
        seconds = {"One process": time.perf_counter() - start}
        spark, start = session(scratch), time.perf_counter()
        torchprog.spark.predict(model, spark.read.parquet(f"{scratch}/readings")).write.parquet(f"{scratch}/out")
        seconds["Spark"] = time.perf_counter() - start
        spark.stop()
        local, remote = (each.set_index("unit").sort_index() for each in (local, pd.read_parquet(scratch / "out")))
    for name, taken in seconds.items():
        print(f"{name}: {taken:.1f} s, {len(local) / taken:,.0f} units a second")
    columns = local.filter(like="rul").columns
    gap = np.abs(remote[columns].to_numpy() / local[columns].to_numpy() - 1).max()
    print(f"Same units: {local.index.equals(remote.index)}. Largest relative difference: {gap:.1e}")


if __name__ == "__main__":
    main()
