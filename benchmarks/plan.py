"""The cost of following the plan over held-out units, beside a fixed replacement age and perfect foresight.

Each held-out life is predicted once a window, from what was known then. A plant of many places then runs for many
windows, and a place that is renewed takes another of those lives at random. A life that the records end by a planned
stop ends so under every policy. The fixed age is the best one for these very lives, chosen with hindsight, and perfect
foresight replaces each unit just before it fails.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchprog as tp
from torchprog.calibration.heldout import assign_folds
from torchprog.data.datasets import cmapss

PLANNED, UNPLANNED = 1.0, 10.0
PLACES, WINDOWS, PLANTS = 100, 4000, 20


def halves(fleet):
    half = assign_folds(fleet, 2, seed=0) == 0
    return [(fleet.select(half), fleet.select(~half)), (fleet.select(~half), fleet.select(half))]


def engines(data):
    """FD001's test units stop before they fail, and cannot be replayed. A week is seven flights."""
    return halves(cmapss("FD001").train), 7


def cells(data):
    """A cell does about three cycles a day."""
    folder = data / "measured" / "mit"
    return halves(tp.Fleet.read(*(next(folder.glob(f"{name}.*")) for name in ("readings", "events")))), 21


def components(data):
    """Machines 1 to 70 train. Of the others, the lives that began within the records are replayed."""
    tables = {"events": "failures", "replacements": "maint", "alarms": "errors", "assets": "machines"}
    tables = {title: data / "records" / "azure" / f"PdM_{name}.csv" for title, name in tables.items()}
    keywords = {"unit": "machineID", "time": "datetime", "component": ["failure", "comp"], "alarm_code": "errorID"}
    fleet = tp.Fleet.read(**tables, **keywords, all_failed=True, observed_from="2020-01-01")
    first = fleet.machines.astype(int) <= 70
    return [(fleet.select(first), fleet.select(~first & (fleet.entry == 0) & fleet.replaced))], 7


FLEETS = {"FD001": engines, "mit": cells, "Azure": components}


def planned(model, fleet, window):
    """The plan for each life at each window, one row each."""
    # The records' dates fall on a grid, which the windows must not share: a life starts anywhere within one.
    phase = window * np.random.default_rng(0).random(len(fleet))
    life, step = np.nonzero(phase[:, None] + window * np.arange(fleet.age.max() // window + 1) < fleet.age[:, None])
    age, parts = phase[life] + window * step, []
    for rows in np.array_split(np.arange(len(life)), len(life) // 1000 + 1):
        prognosis = model.predict(fleet.select(life[rows]).at(age[rows]))
        prognosis.installed = prognosis.standing = None  # These are many days of each life, and not one day's fleet.
        parts.append(tp.plan(prognosis, planned_cost=PLANNED, unplanned_cost=UNPLANNED, window=window).units)
    return pd.concat(parts).assign(life=life, step=step, end=fleet.age[life], failed=fleet.failed[life])


def run_plant(table, capacity=None, by="waiting_cost", seed=1):
    """The cost for each unit of running time, the jobs a window, and the share of lives that fail."""
    random, firsts = np.random.default_rng(seed), np.flatnonzero(table["step"] == 0)
    due, at, end, failed, rank = (table[name].to_numpy() for name in ("due", "replace_at", "end", "failed", by))
    last = np.append(table["step"].to_numpy()[1:] == 0, True)
    row, totals = random.choice(firsts, PLACES), np.zeros(4)
    for number in range(WINDOWS):
        job, successors = due[row], random.choice(firsts, PLACES)
        if capacity is not None:
            job = job & (np.argsort(np.argsort(-np.where(job, rank[row], -np.inf), kind="stable")) < capacity)
        in_time = job & (at[row] < end[row])
        over = in_time | last[row]
        if number >= WINDOWS // 10:  # By then the places no longer age in step.
            totals += [
                over.sum(),
                (over & ~in_time & failed[row]).sum(),
                np.where(in_time, at[row], end[row])[over].sum(),
                job.sum(),
            ]
        row = np.where(over, successors, row + 1)
    lives, failures, time, jobs = totals
    return (PLANNED * (lives - failures) + UNPLANNED * failures) / time, jobs / (0.9 * WINDOWS), failures / lives


def fixed_cost(end, failed, age):
    return np.where(failed & (end <= age), UNPLANNED, PLANNED).sum() / np.minimum(end, age).sum()


def summary(table):
    end, failed = (table.loc[table["step"] == 0, name].to_numpy() for name in ("end", "failed"))
    age = min([*np.unique(end) * (1 - 1e-9), np.inf], key=lambda age: fixed_cost(end, failed, age))
    cost, jobs, failures = run_plant(table)
    costs = {"to failure": fixed_cost(end, failed, np.inf), "fixed age": fixed_cost(end, failed, age), "plan": cost}
    costs["foresight"], capacity = PLANNED / end.mean(), max(int(0.9 * jobs), 1)
    runs = np.array([[run_plant(table, capacity, by, k)[0] for k in range(PLANTS)] for by in ("waiting_cost", "risk")])
    costs |= {"by waiting_cost": runs[0].mean(), "by risk": runs[1].mean()}
    costs["error of their difference"] = np.std(runs[0] - runs[1], ddof=1) / np.sqrt(PLANTS)
    counts = {"lives": len(end), "best age": age, "failures %": 100 * failures, "jobs": jobs, "capacity": capacity}
    return counts | {name: 1000 * each for name, each in costs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="Stack")
    parser.add_argument("--fleets", nargs="+", choices=FLEETS, default=list(FLEETS))
    parser.add_argument("--daily", action="store_true", help="plan seven times as often too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        f"{arguments.model}. Costs are planned stops per 1,000 cycles or days; jobs are per window, in {PLACES} places."
    )
    for name in arguments.fleets:
        pairs, week = FLEETS[name](Path(os.environ["TORCHPROG_DATA"]))
        models = [getattr(tp, arguments.model)().fit(train) for train, _ in pairs]
        for window in (week, week / 7)[: 1 + arguments.daily]:
            table = pd.concat([planned(model, test, window) for model, (_, test) in zip(models, pairs, strict=True)])
            print(pd.DataFrame({f"{name}, every {window:g}": summary(table)}).T.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
