"""How the models scale, on a simulated fleet in Parquet files.

    python benchmarks/scaling.py [units] [shape] [million] [batches] [processes] [--most 100000] [--models LifeClock]

- units: 1,000 to `--most` units of 10 sensors and about 200 readings, each size in a process of its own. The peer is
  boosted trees on each unit's latest moving averages, from the same files.
- shape: ten times the units, the readings and the sensors of a fleet with 8% of its cells empty and half its records
  stopped early.
- million: Stack on a million units of about 50 readings, and on 5,000, with the trees' time and memory.
- batches: the accuracy of minibatch and two-process fits beside a full-batch one, and the time for one unit.
- processes: a fit of `--most` units by two processes beside one, with one thread each. The fit's time runs from opening
  the folder, and includes starting the second process. The command's also includes the first one's imports.
"""

import argparse
import json
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import torch
from sklearn.ensemble import HistGradientBoostingRegressor

import torchprog as tp
from torchprog.training import stages
from torchprog.training.launch import launched
from torchprog.training.loop import default_trainer

SHORT = 50
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}


def tables(units, seed, readings=200, sensors=10, first=0):
    """Two kinds of wear, each a power of the work done, seen through a gain and an offset of each unit's own."""
    random, gains = np.random.default_rng([seed, first]), np.random.default_rng(0).normal(size=(2, sensors))
    pace, power = random.lognormal(0, 0.2, units), random.uniform(2, 4, (units, 2))
    life = np.ceil(readings * pace * random.lognormal(0, 0.03, units)).astype(int)
    unit = np.repeat(np.arange(units), life)
    step = np.arange(len(unit)) - np.repeat(life.cumsum() - life, life) + 1
    wear = (step / readings / pace[unit])[:, None] ** power[unit] * random.lognormal(0, 0.1, (units, 2))[unit]
    values = wear @ gains + random.normal(0, 0.1, (units, sensors))[unit] + random.normal(0, 0.3, (len(unit), sensors))
    frame = pd.DataFrame(values.astype(np.float32)).add_prefix("s").assign(unit=first + unit, time=step)
    return frame, pd.DataFrame({"unit": first + np.arange(units), "time": life, "failed": 1})


def spoiled(frame, events, seed):
    """With empty cells, and half of the records stopped early."""
    random, sensors = np.random.default_rng(seed), frame.columns.drop(["unit", "time"])
    frame[sensors] = frame[sensors].mask(random.random((len(frame), len(sensors))) < 0.08)
    stop = np.ceil(random.uniform(0.1, 1.9, len(events)) * events.time.mean())
    events = events.assign(failed=(events.time <= stop).astype(int), time=np.minimum(events.time, stop))
    return frame[frame.time <= frame.unit.map(events.set_index("unit").time)], events


def running(frame, events, seed=1):
    """Each unit at an age drawn without regard to its life, and the RUL of those still running then."""
    age = pd.Series(np.random.default_rng(seed).uniform(0.05, 1.3, len(events)) * events.time.mean(), events.unit)
    life = events.set_index("unit").time
    age = age[age < life].astype(int)
    return frame[frame.time <= frame.unit.map(age)], (life[age.index] - age).to_numpy()


def write(folder, units, gaps=False, **shape):
    (folder / "readings").mkdir(parents=True)
    events = []
    for first in range(0, units, 1000):
        frame, part = tables(min(1000, units - first), 0, first=first, **shape)
        if gaps:
            frame, part = spoiled(frame, part, first)
        frame.to_parquet(folder / "readings" / f"{first:07}.parquet")
        events.append(part)
    pd.concat(events).to_parquet(folder / "events.parquet")
    return folder


def measure(name, folder):
    """Fit on the folder, then predict all of its units at their last reading, reading the files included."""
    start = time.perf_counter()
    if name == "trees":
        model = HistGradientBoostingRegressor().fit(*map(pd.concat, zip(*tree_rows(folder, 20), strict=True)))
        fitted, memory = time.perf_counter(), peak()
        units = sum(len(model.predict(rows)) for rows, _ in tree_rows(folder, 0))
    else:
        model = getattr(tp, name)().fit(tp.FleetFolder(folder / "readings", folder / "events.parquet"))
        fitted, memory = time.perf_counter(), peak()
        units = sum(len(model.predict(part).to_frame()) for part in tp.FleetFolder(folder / "readings"))
    predicting = time.perf_counter() - fitted
    return {"fit s": fitted - start, "fit GiB": memory, "predict s": predicting, "units/s": units / predicting}


def fit_and_score(name, folder):
    start = time.perf_counter()
    if name == "trees":
        HistGradientBoostingRegressor().fit(*map(pd.concat, zip(*tree_rows(folder, 20), strict=True)))
        return {"fit s": time.perf_counter() - start, "fit GiB": peak()}
    model = getattr(tp, name)().fit(tp.FleetFolder(folder / "readings", folder / "events.parquet"))
    row, (frame, rul) = {"fit s": time.perf_counter() - start, "fit GiB": peak()}, running(*tables(5000, 5, SHORT))
    print(model, file=sys.stderr)
    scores = tp.score(model.predict(tp.Fleet.from_frames(frame)), rul)
    return row | {key: scores[key] for key in ("crps", "coverage")}


def tree_rows(folder, every):
    for path in sorted((folder / "readings").iterdir()):
        frame = pq.read_table(path).to_pandas()
        rul = frame.groupby("unit").time.transform("max") - frame.time
        smooth = frame.drop(columns="time").groupby("unit").ewm(span=20).mean().droplevel(0).assign(time=frame.time)
        keep = frame.time % every == 0 if every else rul == 0
        yield smooth[keep], rul[keep]


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def table(folders, models, how="--measure"):
    for name in models:
        rows = {}
        for label, folder in folders.items():
            command = [sys.executable, __file__, how, name, str(folder)]
            rows[label] = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        print(f"\n{name}\n{pd.DataFrame(rows).T.round(3).to_string()}", flush=True)


def batches(scratch, models):
    folder = write(scratch / "batches", 1500)
    files = folder / "readings", folder / "events.parquet"
    fleet, (frame, rul) = tp.FleetFolder(*files).load(np.arange(1500)), running(*tables(2000, 5))
    test, size = tp.Fleet.from_frames(frame), stages.BATCH_UNITS
    for name in models:
        options = {"members": 3} if name == "LifeClock" else {}
        fits = {"minibatch": getattr(tp, name)(**options).fit(fleet)}
        stages.BATCH_UNITS = len(fleet)
        fits["full batch"] = getattr(tp, name)(**options).fit(fleet)
        stages.BATCH_UNITS = size
        flags = [
            f"--model=torchprog.{name}",
            "--data=Files",
            f"--data.readings={files[0]}",
            f"--data.events={files[1]}",
        ]
        train = Path(__file__).parents[1] / "train.py"
        command = [sys.executable, train, *flags, "--trainer.devices=2", f"--out={scratch / name}"]
        subprocess.run(command, env=os.environ | LOOPBACK, check=True)
        fits["two processes"] = loaded = tp.load(scratch / name / "model.pt")
        scores = pd.DataFrame({label: tp.score(model.predict(test), rul) for label, model in fits.items()})
        print(f"\n{name}, 1,500 units, scored on {len(test)}\n{scores.loc[['crps', 'coverage']].round(3).to_string()}")
        times = []
        for unit in range(50):
            one, start = test.select([unit]), time.perf_counter()
            loaded.predict(one).mean()
            times.append(1000 * (time.perf_counter() - start))
        print(f"One unit: a median of {np.median(times):.1f} ms", flush=True)


def fit_in_processes(name, folder, count, out):
    """As `train.py` does it. The ranks meet in a file, since a TCP store would listen on every interface."""
    meeting = (out / "meeting").as_uri()
    torch.distributed.init_process_group = partial(torch.distributed.init_process_group, init_method=meeting)
    model, trainer, start = getattr(tp, name)(), default_trainer(devices=count), time.perf_counter()
    with launched(trainer):
        model.fit(tp.FleetFolder(folder / "readings", folder / "events.parquet"), trainer)
    seconds = time.perf_counter() - start
    if trainer.is_global_zero:
        model.save(out / "model.pt")
        print(json.dumps({"fit s": seconds, "CPU s of one process": time.process_time()}))


def processes(folder, models):
    frame, rul = running(*tables(3000, 5))
    test, environment = (
        tp.Fleet.from_frames(frame),
        os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1", "MASTER_PORT": "0"},
    )
    for name in models:
        rows = {}
        for count in (1, 2):
            with tempfile.TemporaryDirectory() as out:
                command, start = [sys.executable, __file__, "--fit", name, folder, str(count), out], time.perf_counter()
                row = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
                row["command s"] = time.perf_counter() - start
                scores = tp.score(tp.load(Path(out, "model.pt")).predict(test), rul)
            rows[count] = row | {key: scores[key] for key in ("crps", "coverage")}
        frame = pd.DataFrame({"one process": rows[1], "two": rows[2]})
        frame["one / two"] = frame["one process"] / frame["two"]
        print(f"\n{name}, scored on {len(test)} units\n{frame.T.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["units", "shape", "million", "batches", "processes"])
    parser.add_argument("--most", type=int, default=100_000)
    parser.add_argument("--models", nargs="+", default=["Stack", "LifeClock", "MFGPCox"])
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--score", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--fit", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for work, given in (measure, arguments.measure), (fit_and_score, arguments.score):
        if given:
            print(json.dumps(work(given[0], Path(given[1]))))
            sys.exit()
    if arguments.fit:
        name, folder, count, out = arguments.fit
        fit_in_processes(name, Path(folder), int(count), Path(out))
        sys.exit()
    with tempfile.TemporaryDirectory() as directory:
        scratch, joint = Path(directory), [name for name in arguments.models if name != "Stack"]
        if "units" in arguments.parts:
            sizes = [size for size in (1000, 10_000, 100_000) if size <= arguments.most]
            table({size: write(scratch / str(size), size) for size in sizes}, [*arguments.models, "trees"])
        if "shape" in arguments.parts:
            base = {"units": 400, "readings": 100, "sensors": 5}
            shapes = {"base": base} | {f"10 x {key}": base | {key: 10 * size} for key, size in base.items()}
            table({key: write(scratch / key, gaps=True, **shape) for key, shape in shapes.items()}, arguments.models)
        if "million" in arguments.parts:
            folders = {units: write(scratch / f"short{units}", units, readings=SHORT) for units in (5000, 10**6)}
            table(folders, ["Stack", "trees"], "--score")
        if "batches" in arguments.parts:
            batches(scratch, joint)
        if "processes" in arguments.parts:
            processes(write(scratch / "processes", arguments.most), joint)
