"""FirstPassage on simulated wear, with training records that run to failure and that end before the first one."""

import argparse
import time

import numpy as np
import pandas as pd
from life import show

import torchprog as tp
from torchprog.calibration.heldout import landmarks
from torchprog.data.wear_simulation import COURSES, wearing_fleet
from torchprog.evaluation.scores import crps, pit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12], help="The defaults were chosen on 1.")
    rows, clocks = [], []
    tp.FirstPassage().fit(wearing_fleet(units=3))  # Loads what the timed fits need.
    for course in COURSES:
        for seed in parser.parse_args().seeds:
            whole, test = wearing_fleet(course, 20, seed=seed), wearing_fleet(course, 40, seed=seed + 1000)
            index, age = landmarks(test, 5, seed)
            running, rul = test.select(index).at(age), test.age[index] - age
            row = {"course": course, "AgeOnly": crps(tp.AgeOnly().fit(whole).predict(running), rul)}
            first = 0.99 * whole.age.min()
            for name, fleet in {"all": whole, "young": whole.at(first), "very young": whole.at(first / 2)}.items():
                start = time.process_time()
                model = tp.FirstPassage().fit(fleet)
                middle = time.process_time()
                prognosis = model.predict(running)
                clocks.append([middle - start, 1000 * (time.process_time() - middle) / len(rul)])
                transform = pit(prognosis, rul)
                row |= {f"{name}: seen": model.summary().seen.iloc[0]} if name != "all" else {}
                row |= {f"{name}: CRPS": crps(prognosis, rul), f"{name}: early": np.mean(transform < 0.05)}
                row[f"{name}: late"] = np.mean(transform > 0.95)
            rows.append(row)
    show("CRPS, and shares outside the 90% interval", pd.DataFrame(rows).groupby("course", sort=False).mean())
    print("\nCPU time: {:.2f} s a fit, {:.1f} ms a prediction".format(*np.median(clocks, 0)))


if __name__ == "__main__":
    main()
