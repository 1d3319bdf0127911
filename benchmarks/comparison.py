"""The two comparison studies of the MFGPCox paper: its five models and AgeOnly, beside the authors' figures."""

import argparse
import time
import warnings

import pandas as pd

import torchprog as tp
from torchprog.data import datasets
from torchprog.data.simulate import numerical_study
from torchprog.errors import DataWarning
from torchprog.evaluation.study import score_case

MODELS = ["MFGPCox", "DeepBrch", "NNJoint", "DeepSurv", "CoxPH", "AgeOnly"]
# A running unit's mode is unknown, so NNJoint gets a basis that spans the true functions of both modes.
TRUE_BASIS = {
    "sensor_1": ["1", "t**0.6 * sin(t)", "t**0.8 * cos(t)", "t", "t**2"],
    "sensor_2": ["1", "t**1.5", "t**2"],
}
# Means of the per-unit errors that the authors published, at the first three ages of each study.
AUTHORS = {
    "case": {
        "mae": {
            "MFGPCox": (6.92, 6.91, 4.19),
            "DeepBrch": (20.79, 9.31, 3.05),
            "NNJoint": (11.55, 10.58, 8.79),
            "DeepSurv": (10.31, 9.53, 5.90),
            "CoxPH": (20.37, 19.78, 21.84),
        },
        "mode_error": {
            "MFGPCox": (0.0, 0.0, 0.0),
            "DeepBrch": (0.83, 0.83, 0.0),
            "NNJoint": (0.21, 0.12, 0.06),
            "DeepSurv": (0.21, 0.11, 0.06),
        },
    },
    "numerical": {
        "mae_to_expected": {"MFGPCox": (1.97, 1.22, 1.16)},
        "mode_error": {"MFGPCox": (0.05, 0.0, 0.0)},
        "band_coverage": {"MFGPCox": (0.90, 0.91, 0.90)},
    },
}
TITLES = {
    "mae": "RUL MAE",
    "mae_to_expected": "RUL MAE against the true expected RUL",
    "mode_error": "Mode error",
    "band_coverage": "Coverage of the 95% band (equation 15)",
    "coverage": "Coverage of the 90% interval of RUL",
}


def run(name, split, seed):
    options = {"basis": TRUE_BASIS} if name == "NNJoint" and split.truth else {}
    start = time.process_time()
    model = getattr(tp, name)(seed=seed, **options).fit(split.train)
    seconds = time.process_time() - start
    for age in split.ages:
        scores = score_case(model.predict(split.at(age).running), split, age)
        yield {"model": name, "seed": seed, "age": age, "seconds": seconds} | scores


def show(results, score, published):
    table = results.pivot_table(score, "model", "age", sort=False).map("{:.2f}".format)
    for name in table.index.intersection(list(published)):
        for age, figure in zip(table.columns, published[name], strict=False):
            table.loc[name, age] += f" ({figure:.2f})"
    print(f"\n{TITLES[score]}\n{table.rename(columns='{:g}'.format).to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=AUTHORS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--fresh", action="store_true", help="numerical study: a new draw a seed, with no outside data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    rows = []
    for seed in range(arguments.seeds):
        if arguments.study == "case":
            split = datasets.case_study()
        else:
            split = numerical_study(seed) if arguments.fresh else datasets.authors_draw()
        rows += [row for name in arguments.models for row in run(name, split, seed)]
    results, published = pd.DataFrame(rows), AUTHORS[arguments.study]
    print(f"Mean of {arguments.seeds} seeds, with the authors' figures in brackets.")
    for score in (*published, "coverage"):
        if score in results:
            show(results, score, published.get(score, {}))
    print("\nRUL MAE of the worst seed")
    print(results.pivot_table(next(iter(published)), "model", "age", "max", sort=False).round(2).to_string())
    print(f"\nCPU seconds a fit\n{results.groupby('model', sort=False).seconds.mean().round(1).to_string()}")


if __name__ == "__main__":
    main()
