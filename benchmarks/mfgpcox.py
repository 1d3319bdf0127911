"""MFGPCox on the paper's two studies and on C-MAPSS, beside the authors' figures.

    python benchmarks/mfgpcox.py [case] [numerical] [fd001] [cmapss] [--paper]

`--paper` uses the inference of configs/paper_inference.yaml. The case study runs first, so that its time and memory
are those of a whole process.
"""

import time

START = time.perf_counter()

import argparse  # noqa: E402
import resource  # noqa: E402
from pathlib import Path  # noqa: E402

import pandas as pd  # noqa: E402
import torch  # noqa: E402
import yaml  # noqa: E402

import torchprog as tp  # noqa: E402
from torchprog.data import datasets  # noqa: E402
from torchprog.data.simulate import numerical_study  # noqa: E402
from torchprog.evaluation.study import score_case  # noqa: E402
from torchprog.gp.kernel import ConvolvedKernel  # noqa: E402

NUMERICAL = ["mae_to_expected", "mode_error", "band_coverage"]


def scores(split, options, cap=None):
    model = tp.MFGPCox(**options).fit(split.train)
    ages = split.ages or [None]
    return pd.DataFrame({age: score_case(model.predict(split.at(age).running), split, age, cap) for age in ages})


def show(title, ours, **authors):
    rows = pd.DataFrame.from_dict(authors, orient="index", columns=ours.columns, dtype=float).add_prefix(
        "authors' ", axis=0
    )
    print(f"\n{title}\n{pd.concat([ours, rows]).to_string(float_format='{:.3f}'.format, na_rep='')}", flush=True)


def dense_step(fleet):
    """Seconds for one gradient step of one sensor's marginal likelihood, with an N×N matrix for each mode."""
    start = time.perf_counter()
    for mode in range(len(fleet.modes)):
        part = fleet.select(fleet.mode == mode)
        x = torch.stack([torch.tensor(part.times), torch.tensor(part.owner)], -1)
        covariance = ConvolvedKernel(len(part)).double()(x).to_dense() + 0.01 * torch.eye(len(x))
        prior = torch.distributions.MultivariateNormal(x.new_zeros(len(x)), covariance, validate_args=False)
        prior.log_prob(torch.tensor(part.values[:, 0])).backward()
    return time.perf_counter() - start


def case(options):
    split = datasets.case_study()
    ours = scores(split, options).loc[["mae", "mode_error", "coverage"]]
    seconds, memory = time.perf_counter() - START, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    show("Case study, by cycle", ours, mae=[6.92, 6.91, 4.19, None], mode_error=[0, 0, 0, None])
    print(f"Whole process: {seconds:.1f} s, {memory:.2f} GiB")
    step = min(dense_step(split.train) for _ in range(2))
    print(f"One dense step of one sensor: {step:.2f} s, so 50,000 of 8 sensors take {step * 4e5 / 86400:.1f} days")


def numerical(options):
    draws = [scores(numerical_study(seed), options).loc[NUMERICAL] for seed in range(10)]
    show("Numerical study, mean of 10 fresh draws, by time", sum(draws) / len(draws))
    show(
        "Numerical study, the authors' draw",
        scores(datasets.authors_draw(), options).loc[NUMERICAL],
        mae_to_expected=[1.97, 1.22, 1.16],
        mode_error=[0.05, 0, 0],
        band_coverage=[0.90, 0.91, 0.90],
    )


def fd001(options):
    ours = scores(datasets.cmapss("FD001"), options, cap=125).loc[["rmse_capped", "rmse", "coverage"]]
    show("C-MAPSS FD001", ours.set_axis(["last cycle"], axis=1))


def cmapss(options):
    names = ["FD001", "FD002", "FD003", "FD004"]
    ours = pd.concat([scores(datasets.cmapss(name), options, cap=125) for name in names], axis=1).set_axis(
        names, axis=1
    )
    show("C-MAPSS", ours.loc[["rmse_capped", "rmse", "crps", "coverage"]])
    units = ours.loc["units"]
    print(f"Coverage over all {units.sum():.0f} units: {ours.loc['coverage'] @ units / units.sum():.3f}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (case, numerical, fd001, cmapss)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", default=["case", "numerical", "cmapss"])
    parser.add_argument("--paper", action="store_true")
    arguments = parser.parse_args()
    config = yaml.safe_load((Path(__file__).parents[1] / "configs" / "paper_inference.yaml").read_text())
    for name, study in studies.items():
        if name in arguments.studies:
            study(config["model"]["init_args"] if arguments.paper else {})
