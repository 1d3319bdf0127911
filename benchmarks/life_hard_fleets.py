"""CRPS and coverage on the simulated hard fleets. Each seed is a new draw of training and test units."""

import argparse
import sys

import numpy as np
import pandas as pd
from life import Contenders, pivot, show

from torchprog.data.hard_fleets import HARD_FLEETS, hard_fleet
from torchprog.evaluation.scores import coverage, crps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=HARD_FLEETS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="Choose defaults on 100 and above.")
    arguments = parser.parse_args()
    rows, weights = [], []
    for fleet in arguments.fleets:
        for seed in arguments.seeds:
            split = hard_fleet(fleet, seed)
            fitted, case = Contenders(split.train, seed), split.at()
            weights.append({"fleet": fleet} | fitted.stack.weights)
            for name, prognosis in fitted.predict(case.running).items():
                scores = {"crps": crps(prognosis, case.rul), "coverage": coverage(prognosis, case.rul)}
                rows.append({"fleet": fleet, "model": name} | scores)
                print(rows[-1], file=sys.stderr)
    table = pivot(rows, "fleet", "model", "crps")
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    table["Stack over the best other, %"] = 100 * (table.Stack / table.drop(columns="Stack").min(axis=1) - 1)
    show("CRPS", table)
    show("Coverage of the 90% interval", pivot(rows, "fleet", "model", "coverage"), 3)
    show("Stack's weights", pd.DataFrame(weights).groupby("fleet", sort=False).mean())


if __name__ == "__main__":
    main()
