"""Time and memory of reading a large CSV into a Fleet, beside `pandas.read_csv`.

Each read runs in a fresh process, so that its peak memory is its own. The best of three is shown.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from torchprog import Fleet

SENSORS, READINGS_A_UNIT = 10, 500
FORMS = {
    "plain": {},
    "dates, shuffled": {},
    "decimal commas": {"sep": ";", "decimal": ","},
    "status text": {"na_values": ["Bad"]},
    "work orders": {},
}
ORDERS = {"unit": "Equipment", "time": "Finished", "failed": "Type", "where": {"Status": ["CLOSED"]}}
ORDERS |= {"failure_values": ["PM01"], "renewal_values": ["PM02"]}


def write_orders(path, rows, random):
    """Twenty orders a machine over ten years, in the order of their dates."""
    ids = pa.array([f"P-{unit:06}" for unit in range(rows // 20)])
    remarks = pa.array(["Seal leak", "Inspection, all well", "Planned swap", "Bearing noisy, replaced"])
    columns = {
        "Order": 4_000_000 + np.arange(rows),
        "Equipment": ids.take(random.integers(len(ids), size=rows)),
        "Type": pa.array(["PM01", "PM02", "PM03"]).take(random.choice(3, rows, p=[0.3, 0.2, 0.5])),
        "Status": pa.array(["CLOSED", "CANCELLED"]).take(random.choice(2, rows, p=[0.95, 0.05])),
        "Finished": np.datetime64("2015-01-01") + np.sort(random.integers(3650, size=rows)),
        "Description": remarks.take(random.integers(len(remarks), size=rows)),
        "Cost": random.lognormal(7, 1, rows).round(2),
    }
    pa.table(columns).to_pandas().to_csv(path, index=False)


def write(path, rows, form):
    random = np.random.default_rng(0)
    if form == "work orders":
        return write_orders(path, rows, random)
    row = random.permutation(rows) if form == "dates, shuffled" else np.arange(rows)
    ids = pa.array([f"P-{unit:05}" for unit in range(rows // READINGS_A_UNIT + 1)])
    columns = {"unit": ids.take(row // READINGS_A_UNIT), "time": row % READINGS_A_UNIT}
    if form == "dates, shuffled":
        columns["time"] = np.datetime64("2025-01-01T00:00:00") + 3600 * columns["time"]
    for sensor in range(SENSORS):
        cells = pa.array(random.normal(500, 20, rows).round(4)).cast(pa.string())
        columns[f"s{sensor}"] = pa.compute.if_else(row % 1000 == 999, "Bad", cells) if form == "status text" else cells
    options = pyarrow.csv.WriteOptions(delimiter=FORMS[form].get("sep", ","), quoting_style="none")
    pyarrow.csv.write_csv(pa.table(columns), path, options)
    if form == "decimal commas":
        path.write_bytes(path.read_bytes().replace(b".", b","))


def megabytes(key):
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(reader, path, form):
    warnings.simplefilter("ignore")
    before, start, cpu = megabytes("VmRSS"), time.perf_counter(), time.process_time()
    if form == "work orders":
        Fleet.read(None, path, **ORDERS) if reader == "torchprog" else pd.read_csv(path)
    elif reader == "torchprog":
        Fleet.read(path)
    else:
        pd.read_csv(path, parse_dates=["time"] if "dates" in form else None, **FORMS[form])
    return time.perf_counter() - start, time.process_time() - cpu, megabytes("VmHWM") - before


def best(reader, path, form, repeats):
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return np.min([pool.apply(measure, (reader, path, form)) for _ in range(repeats)], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-tenfold", action="store_true")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    arguments = parser.parse_args()
    tenfold = [form for form in ("plain", "work orders") if form in arguments.forms and not arguments.no_tenfold]
    cases = [(form, arguments.rows) for form in arguments.forms] + [(form, 10 * arguments.rows) for form in tenfold]
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for form, rows in cases:
            write(path := Path(folder) / "readings.csv", rows, form)
            ours, theirs = (best(reader, path, form, arguments.repeats) for reader in ("torchprog", "pandas"))
            results[form, rows] = [*ours, *theirs, *(ours / theirs)[:2]]
    names = ["s", "CPU s", "MiB", "pandas s", "pandas CPU s", "pandas MiB", "ratio", "CPU ratio"]
    table = pd.DataFrame(results, index=names).T
    print(table.round(2).to_string())
    for form in tenfold:
        growth = table.loc[form, 10 * arguments.rows] / table.loc[form, arguments.rows]
        print(f"Ten times the rows, {form}: {growth['s']:.1f} times the time, {growth['MiB']:.1f} times the memory.")


if __name__ == "__main__":
    main()
