"""Wall-clock times of Stack beside scikit-learn's trees, in one run and on every core.

    python benchmarks/life_speed.py [FD001] [pumps] [drives]

The peer of FD001 and the pumps is 200 extra trees on moving averages, with leaves of 20 and a third of the features a
split. That of the drives is a boosted hazard over four steps of the horizon. The time of their features is not counted.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from life import show
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from trees import moving_averages

import torchprog as tp
from torchprog.data.datasets import cmapss
from torchprog.evaluation.scores import coverage, crps

SENSORS, EMPTY = 6, 0.08


def pumps(units, seed, empty=EMPTY, stopped=0.5):
    """Six sensors of two kinds of wear, read at about 120 irregular times in a life. Gives the fleet and its lives."""
    random, gains = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(2, SENSORS))
    pace = 600 * random.lognormal(0, 0.25, units)
    life, failed = pace * random.lognormal(0, 0.05, units), random.random(units) >= stopped
    end = np.where(failed, life, life * random.uniform(0.2, 1, units))
    unit = np.repeat(np.arange(units), random.poisson(end / 5) + 1)
    age = random.random(len(unit)) * end[unit]
    wear = (age / pace[unit])[:, None] ** random.uniform(2, 4, (units, 2))[unit]
    values = (wear * random.lognormal(0, 0.1, (units, 2))[unit]) @ gains + random.normal(0, 0.1, (units, SENSORS))[unit]
    values += random.normal(0, 0.3, values.shape)
    values[random.random(values.shape) < empty] = np.nan
    readings = pd.DataFrame(values).add_prefix("s").assign(unit=unit, time=age)
    return tp.Fleet.from_frames(readings, pd.DataFrame({"unit": range(units), "time": end, "failed": failed})), life


def drives():
    folder = Path(os.environ["TORCHPROG_DATA"], "measured", "backblaze_st3000")
    return tp.Fleet.read(folder / "readings.csv", folder / "events.csv").select(np.arange(4000))


def seconds(action, *given):
    start = time.perf_counter()
    action(*given)
    return time.perf_counter() - start


def extra_trees(fleet):
    values = (fleet.values - np.nanmean(fleet.values, 0))[:, np.nanstd(fleet.values, 0) > 1e-6]
    features = moving_averages(fleet, values, fleet.lengths.mean())
    trees = ExtraTreesRegressor(200, min_samples_leaf=20, max_features=0.33, n_jobs=-1, random_state=0)
    return seconds(trees.fit, features, fleet.age[fleet.owner] - fleet.times)


def boosted_trees(fleet, edges=(0, 500, 1000, 2000, 4000)):
    features = moving_averages(fleet, np.log1p(fleet.values), fleet.lengths.mean())
    rul, failed = fleet.age[fleet.owner] - fleet.times, fleet.failed[fleet.owner]
    row, step = np.nonzero(rul[:, None] > edges[:-1])
    start, end = np.take(edges, step), np.take(edges, step + 1)
    watched = np.minimum(rul[row], end) - start
    rate = (failed[row] & (rul[row] <= end)) / watched
    trees = HistGradientBoostingRegressor(loss="poisson", max_depth=3, min_samples_leaf=100, early_stopping=False)
    return seconds(trees.fit, np.column_stack([features[row], step]), rate, watched)


def predictions(model):
    rows = {}
    for name, empty in (("with gaps", EMPTY), ("without", 0)):
        running, life = pumps(5000, 2, empty, stopped=1)
        spent = min(seconds(lambda fleet: model.predict(fleet).to_frame(), running) for _ in range(2))
        prognosis, rul = model.predict(running), life - running.age
        scores = {"CRPS": crps(prognosis, rul), "coverage": coverage(prognosis, rul)}
        rows[name] = {"units a second": len(running) / spent} | scores
    show("Prediction of 5,000 pumps", pd.DataFrame(rows).T)


CASES = {
    "FD001": (lambda: cmapss("FD001").train, extra_trees),
    "pumps": (lambda: pumps(500, 1)[0], extra_trees),
    "drives": (drives, boosted_trees),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    rows = {}
    tp.Stack().fit(pumps(30, 0)[0])  # Every library is imported before anything is timed.
    for name in parser.parse_args().cases:
        make, peer = CASES[name]
        fleet, model = make(), tp.Stack()
        own, other = seconds(model.fit, fleet), peer(fleet)
        rows[name] = {"Stack, s": own, "peer, s": other, "ratio": own / other}
        print(name, model)
        if name == "pumps":
            predictions(model)
    show("Fits", pd.DataFrame(rows).T, 1)
