"""Accuracy on C-MAPSS: on the test files, or cross-validated on the training units."""

import argparse
import sys

import numpy as np
import pandas as pd
from life import Contenders, pivot, show

from torchprog.calibration.heldout import assign_folds, landmarks
from torchprog.data.datasets import cmapss
from torchprog.evaluation.scores import score

REGIMES = {"FD001": 1, "FD002": 6, "FD003": 1, "FD004": 6}
SCORES = ["rmse_capped", "rmse", "nasa_score", "crps", "coverage"]
FOLDS = 3
YOUNGEST = 20  # As in the test files, no unit is predicted in its first cycles.


def on_test_files(split, seeds):
    case = split.at()
    for seed in range(seeds):
        yield split.train, seed, case.running, case.rul


def on_folds(split, seeds):
    for seed in range(seeds):
        folds = assign_folds(split.train, FOLDS, seed)
        for fold in range(FOLDS):
            test = split.train.select(folds == fold)
            index, age = landmarks(test, 6, seed)
            index, age = index[age >= YOUNGEST], np.floor(age[age >= YOUNGEST])
            yield split.train.select(folds != fold), seed, test.select(index).at(age), test.age[index] - age


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subsets", nargs="*", default=list(REGIMES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cross-validate", action="store_true")
    arguments = parser.parse_args()
    protocol, rows, weights = on_folds if arguments.cross_validate else on_test_files, [], []
    for subset in arguments.subsets:
        for train, seed, running, rul in protocol(cmapss(subset), arguments.seeds):
            fitted = Contenders(train, seed, REGIMES[subset])
            weights.append({"set": subset} | fitted.stack.weights)
            for name, prognosis in fitted.predict(running).items():
                scores = score(prognosis, rul, cap=125)
                rows.append({"set": subset, "model": name, "units": len(rul)} | {key: scores[key] for key in SCORES})
                print(rows[-1], file=sys.stderr)
    for key in SCORES:
        show(key, pivot(rows, "model", "set", key))
    table = pd.DataFrame(rows).assign(covered=lambda each: each.coverage * each.units).groupby("model", sort=False)
    show("coverage over all sets", (table.covered.sum() / table.units.sum()).rename("coverage"), 3)
    show("Stack's weights", pd.DataFrame(weights).groupby("set").mean())


if __name__ == "__main__":
    main()
