"""What dirt costs, what screening sets aside on clean and measured fleets, and how long it takes."""

import argparse
import copy
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from life import show

import torchprog as tp
from torchprog.data.datasets import case_study, cmapss
from torchprog.data.hard_fleets import HARD_FLEETS, hard_fleet
from torchprog.data.pumps import pump_tables
from torchprog.evaluation.scores import coverage, crps
from torchprog.preparation.cleaning import Cleaning, screened
from torchprog.preparation.schema import Schema
from torchprog.testing.dirt import KINDS, soiled


def pumps():
    training, test = (tp.Fleet.from_frames(*pump_tables(units, 0, seed)) for units, seed in ((80, 11), (600, 12)))
    ages = np.random.default_rng(13).uniform(50, 550, len(test))
    test, ages = test.select(test.age > ages), ages[test.age > ages]
    return training, test.at(ages), test.age - ages


def unscreened(model):
    """The same fit, taking every reading as it comes."""
    naive = copy.copy(model)
    naive.import_state(model.export_state() | {"screens": [None, None]})
    return naive


def cost(kind_of_model):
    training, running, rul = pumps()
    clean = kind_of_model().fit(training)
    best, rows = crps(clean.predict(running), rul), []
    print(f"{len(running)} running pumps. Clean: CRPS {best:.1f}, coverage {coverage(clean.predict(running), rul):.2f}")
    for kind in KINDS:
        for share in (0.01, 0.05, 0.2):
            dirty, row = soiled(running, kind, share, seed=1), {"dirt": kind, "rows": f"{share:.0%}"}
            both = kind_of_model().fit(soiled(training, kind, share, seed=2))
            for name, model in (("unscreened", unscreened(clean)), ("running", clean), ("both", both)):
                prognosis = model.predict(dirty)
                row |= {f"{name} ratio": crps(prognosis, rul) / best, f"{name} coverage": coverage(prognosis, rul)}
            rows.append(row)
    show("CRPS over the clean one, and coverage of the 90% interval", pd.DataFrame(rows).set_index(["dirt", "rows"]))


def clean(_):
    splits = {name: cmapss(name) for name in ("FD001", "FD002", "FD003", "FD004")} | {"case study": case_study()}
    splits |= {f"{name} {seed}": hard_fleet(name, seed) for name in HARD_FLEETS for seed in range(3)}
    rows = {}
    for name, split in splits.items():
        cleaning = Cleaning.fit(split.train)
        training = cleaning.apply(split.train)
        schema = Schema.fit(training.fleet)
        with warnings.catch_warnings(record=True, action="always") as caught:
            running = cleaning.apply(split.at(*split.ages[-2:-1]).running, hindsight=True)
            schema.apply(running.fleet)
        cells, aside = split.train.values.size + running.fleet.values.size, training.findings.joined(running.findings)
        rows[name] = {"cells": cells, "set aside": len(aside.rows), "other warnings": len(caught)}
    show("Clean fleets, training and running units together", pd.DataFrame(rows).T, 0)
    for folder in sorted(Path(os.environ["TORCHPROG_DATA"], "measured").iterdir()):
        fleet = tp.Fleet.read(folder / "readings.csv", folder / "events.csv")
        table = screened(fleet).findings.to_frame(fleet)
        print(f"\n{folder.name}: {len(table)} of {np.isfinite(fleet.values).sum()} cells")
        if len(table):
            print(table.to_string(index=False, max_rows=20))


def speed(kind_of_model):
    def seconds(action, *given, **keywords):
        spent = []
        for _ in range(5):
            start = time.process_time()
            action(*given, **keywords)
            spent.append(time.process_time() - start)
        return min(spent)

    split, (training, running, _), rows = cmapss("FD001"), pumps(), {}
    for name, known, fleets in (
        ("pumps", training, {"clean": running, "5% standstill": soiled(running, "standstill", 0.05)}),
        ("FD001", split.train, {"clean": split.at().running, "5% codes": soiled(split.at().running, "code", 0.05)}),
    ):
        model, cleaning = kind_of_model().fit(known), Cleaning.fit(known)
        for state, fleet in fleets.items():
            bare = Cleaning(effect=cleaning.effect)
            extra = seconds(cleaning.apply, fleet, hindsight=True) - seconds(bare.apply, fleet)
            whole = seconds(model.predict, fleet)
            rows[name, state] = {"screening, ms": 1e3 * extra, "predict, ms": 1e3 * whole, "%": 100 * extra / whole}
    show("CPU time", pd.DataFrame(rows).T, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "clean", "speed"])
    parser.add_argument("--model", default="Stack")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    {"cost": cost, "clean": clean, "speed": speed}[arguments.part](getattr(tp, arguments.model))
