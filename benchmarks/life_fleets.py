"""Eight measured fleets in TORCHPROG_DATA/measured: Stack beside age alone, a quantile forest and FirstPassage."""

import argparse
import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from life import show
from trees import Trees

import torchprog as tp
from torchprog.calibration.heldout import assign_folds
from torchprog.evaluation.scores import coverage, crps

FLEETS = ["mit", "tju", "laser", "milling", "severson100", "bearings", "backblaze_st3000", "aids"]
NEAR = 0.1  # Of a mean life. A prediction is near the limit where FirstPassage's median is below this.


def splits(folder, protocol):
    """Training and test units: by name, by their place in the shuffled events, or in folds."""
    readings, events = (pd.read_csv(folder / f"{name}.csv", dtype={"unit": str}) for name in ("readings", "events"))
    fleet = tp.Fleet.from_frames(readings, events, **({"limit": protocol["limit"]} if "limit" in protocol else {}))
    ids = pd.Series(fleet.units).astype(str)
    if protocol.get("split") == "by_name":
        yield fleet.select(ids.str.startswith("train")), fleet.select(~ids.str.startswith("train"))
    elif "split" in protocol:
        first, second = np.split(events.unit.to_numpy(), np.cumsum(protocol["split"]))[:2]
        yield fleet.select(ids.isin(first)), fleet.select(ids.isin(second))
    else:
        fold = assign_folds(fleet, protocol["folds"], 0)
        yield from ((fleet.select(fold != k), fleet.select(fold == k)) for k in range(protocol["folds"]))


def cases(test, protocol):
    """Each test unit at every multiple of one step at which it was watched, or only at the first."""
    step = protocol["step"]
    ages = np.arange(step, step + 1 if protocol.get("split") == "by_name" else test.age.max(), step)
    index, at = np.nonzero((test.entry[:, None] <= ages) & (ages < test.age[:, None]))
    running = test.select(index).at(ages[at])
    read = running.lengths > 0  # The forest cannot predict a unit with no reading.
    return running.select(read), (test.age[index] - ages[at])[read], test.failed[index][read]


def scores(name):
    folder = Path(os.environ["TORCHPROG_DATA"], "measured", name)
    protocol = json.loads((folder / "protocol.json").read_text())
    for train, test in splits(folder, protocol):
        running, rul, failed = cases(test, protocol)
        models = [tp.Stack(), Trees(), tp.AgeOnly(), *[tp.FirstPassage()] * bool(train.limits)]
        found = {type(model).__name__: model.fit(train).predict(running) for model in models}
        print(name, models[0], models[0].calibration, file=sys.stderr)
        parts = {"all": np.ones(len(rul), bool)}
        if train.limits:
            parts["near"] = found["FirstPassage"].quantile(0.5).numpy() < NEAR * train.age.mean()
        for part, rows in parts.items():
            truth = tp.Truth(rul[rows], failed[rows])
            for model, prognosis in found.items():
                own = prognosis.select(rows)
                row = {"crps": crps(own, truth, protocol["horizon"]), "coverage": coverage(own, truth)}
                yield {"fleet": name, "part": part, "model": model, "n": rows.sum()} | row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=FLEETS)
    rows = pd.DataFrame([row for name in parser.parse_args().fleets for row in scores(name)])
    totals = rows.assign(crps=rows.crps * rows.n, coverage=rows.coverage * rows.n)
    totals = totals.groupby(["part", "fleet", "model"], sort=False).sum()
    means = totals[["crps", "coverage"]].div(totals.n, axis=0)
    show("CRPS", means.crps["all"].unstack(sort=False), 3)
    show("Coverage of the 90% interval", means.coverage["all"].unstack(sort=False))
    if "near" in means.index:
        show("CRPS near the limit", means.crps["near"].unstack(sort=False), 3)


if __name__ == "__main__":
    main()
