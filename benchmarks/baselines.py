"""The baselines on their own: DeepBrch on FD001, CoxPH against lifelines, and AgeOnly on small samples."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from lifelines import CoxTimeVaryingFitter, WeibullFitter
from scipy import stats

import torchprog as tp
from torchprog.data import datasets
from torchprog.errors import DataWarning
from torchprog.evaluation import scores


def timed(action, *arguments, **keywords):
    start = time.perf_counter()
    return action(*arguments, **keywords), time.perf_counter() - start


def fd001(seeds):
    split, rows = datasets.cmapss("FD001"), []
    case = split.at()
    models = [(f"DeepBrch, seed {seed}", tp.DeepBrch(seed=seed)) for seed in range(seeds)]
    models += [("DeepBrch, squared error", tp.DeepBrch(objective="squared_error", cap=125))]
    models += [(name, getattr(tp, name)()) for name in ("NNJoint", "DeepSurv", "CoxPH", "AgeOnly")]
    for name, model in models:
        prognosis, seconds = timed(lambda each: each.fit(split.train).predict(case.running), model)
        rows.append({"model": name, "seconds": seconds} | scores.score(prognosis, case.rul, cap=125))
    columns = ["rmse_capped", "rmse", "nasa_score", "crps", "coverage", "seconds"]
    print(pd.DataFrame(rows).set_index("model")[columns].round(2).to_string())


def coxph(_):
    fleet = datasets.case_study().test
    readings = fleet.to_frames()[0]
    rows = readings.assign(stop=readings.groupby("unit").time.shift(-1)).dropna()
    rows["failed"] = rows.stop == rows.groupby("unit").stop.transform("max")
    print(f"{len(rows)} rows, {len(fleet)} failures at {len(np.unique(fleet.age))} distinct times")
    for penalizer in (0.0, 0.01):
        columns = {"event_col": "failed", "start_col": "time", "stop_col": "stop", "id_col": "unit"}
        peer, theirs = timed(CoxTimeVaryingFitter(penalizer=penalizer).fit, rows, **columns)
        model, ours = timed(tp.CoxPH(penalizer).fit, fleet)
        gap = (model.summary().coefficient - peer.params_).abs().max()
        print(
            f"penalizer {penalizer}: coefficients differ by at most {gap:.1e}; {ours:.2f} s, lifelines {theirs:.2f} s"
        )


def ageonly(_, units=15, fleets=100):
    random, levels = np.random.default_rng(0), (np.arange(100) + 0.5) / 100
    laws = {
        "Weibull, shape 3": lambda n: random.weibull(3, n),
        "log-normal": lambda n: random.lognormal(0, 0.25, n),
        "exponential": lambda n: random.exponential(1, n),
        "two clusters": lambda n: random.choice([1, 2], n) * random.lognormal(0, 0.06, n),
        "10% infant failures": lambda n: np.where(
            random.random(n) < 0.1, random.exponential(0.05, n), random.weibull(8, n)
        ),
    }
    new, rows = tp.Fleet.from_frames(None, pd.DataFrame({"unit": [0], "time": 0, "failed": 0})), []
    for law, draw in laws.items():
        for _ in range(fleets):
            life, future = draw(units), draw(500)
            fleet = tp.Fleet.from_frames(None, pd.DataFrame({"unit": range(units), "time": life, "failed": 1}))
            weibull, wanted = WeibullFitter().fit(life), [0.05, 0.95, *levels]
            for model, (low, high, *quantiles) in {
                "AgeOnly": tp.AgeOnly().fit(fleet).predict(new).quantile(wanted)[0].numpy(),
                "Weibull fit": stats.weibull_min.ppf(wanted, weibull.rho_, scale=weibull.lambda_),
            }.items():
                miss = future[:, None] - quantiles
                crps, coverage = 2 * (miss * (levels - (miss < 0))).mean(), ((low < future) & (future < high)).mean()
                rows.append({"law": law, "model": model, "coverage": coverage, "crps": crps})
    print(pd.DataFrame(rows).pivot_table(["coverage", "crps"], "law", "model", sort=False).round(3).to_string())


if __name__ == "__main__":
    parts = {each.__name__: each for each in (fd001, coxph, ageonly)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=3, help="of DeepBrch")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for part in arguments.parts:
        parts[part](arguments.seeds)
