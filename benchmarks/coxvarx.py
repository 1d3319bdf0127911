"""CoxVARX on C-MAPSS and a simulated fleet, beside the paper. Name what to run: paper, driven, or FD001 to FD004."""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import yaml

from torchprog import CoxVARX
from torchprog.data.datasets import cmapss
from torchprog.data.driven_simulation import driven_fleet, worn_to
from torchprog.errors import DataWarning
from torchprog.evaluation.scores import coverage, score
from torchprog.timeseries.granger import Granger

CAP = 150


def run(subset, **options):
    """Print the errors of capped predictions against the uncapped truth."""
    split = cmapss(subset)
    case, wall, cpu = split.at(), time.perf_counter(), time.process_time()
    model = CoxVARX(**options).fit(split.train)
    prognosis = model.predict(case.running)
    seconds = f"{time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU"
    explanations = {unit: model.explain(case.running, unit) for unit in prognosis.units}
    predictions = {
        f"E[min(RUL, {CAP})]": prognosis.mean(cap=CAP).numpy(),
        f"min(E[RUL], {CAP})": prognosis.mean().clamp_max(CAP).numpy(),
    }
    for name, column in {"mean of the crossings": "rul_varx", "similarity alone": "rul_similarity"}.items():
        predictions[name] = np.array([each.matches[column].clip(upper=CAP).mean() for each in explanations.values()])
    print(f"\n{subset}, {'as in the paper' if options else 'defaults'}: fit and prediction {seconds}")
    for name, predicted in predictions.items():
        print(f"  RMSE of {name}: {np.sqrt(np.mean((predicted - case.rul) ** 2)):.2f}")
    capped = prognosis.mean(cap=125).numpy() - case.rul.clip(max=125)
    print(f"  RMSE with prediction and truth capped at 125: {np.sqrt(np.mean(capped**2)):.2f}")
    print(f"  coverage of the 90% interval: {coverage(prognosis, case.rul):.2f}")
    print(f"  CRPS: {score(prognosis, case.rul)['crps']:.2f}")
    print(f"  selected: {list(model.describe().sensors.query('selected').index)}")
    return split.train, model, explanations


def grey_errors(train, explanations):
    """In-sample errors, with each condition scaled to its training range as in the paper."""
    span = dict(zip(train.conditions, np.ptp(train.condition_values, axis=0), strict=True))
    table = pd.concat({unit: each.conditions for unit, each in explanations.items()}, names=["unit"])
    groups = table.assign(square=(table.observed - table.fitted) ** 2).groupby(["condition", "unit"])
    rmse = groups.square.mean() ** 0.5
    scaled = rmse / rmse.index.get_level_values("condition").map(span)
    errors = pd.DataFrame({"rmse": scaled, "nrmse": rmse / (groups["observed"].max() - groups["observed"].min())})
    print("Grey model, unit 37:", errors.xs(37, level="unit"), "mean:", errors.groupby("condition").mean(), sep="\n")


def paper():
    config = yaml.safe_load((Path(__file__).parents[1] / "configs/coxvarx_paper.yaml").read_text())
    train, model, explanations = run("FD001", **config["model"]["init_args"])
    description = model.describe()
    print(description.components.share, description.cox, description.sensors, sep="\n")
    print(f"Penalised log partial likelihood: {description.log_likelihood:.2f}")
    print("VARX fits:", description.varx.quantile([0.25, 0.5, 0.75]), sep="\n")
    print("Matches of test unit 37:", explanations[37].matches, sep="\n")
    grey_errors(train, explanations)


def driven():
    """With and without the lags and the selected sensors, on five draws of 40 training and 100 test units."""
    rows = []
    for seed in range(5):
        train, test = driven_fleet(40, 2 * seed), driven_fleet(100, 2 * seed + 1)
        models = {"defaults": CoxVARX().fit(train), "no lags": CoxVARX(max_p=0, max_q=0).fit(train)}
        with mock.patch.object(Granger, "drivers", return_value=np.zeros(0, int)):
            models["no sensor selected"] = CoxVARX().fit(train)
        print("selected:", list(models["defaults"].describe().sensors.query("selected").index))
        for wear in (0.5, 0.8, 0.9):
            running, rul = worn_to(test, wear)
            rows += [{"model": k, "wear": wear} | score(model.predict(running), rul) for k, model in models.items()]
    print(pd.DataFrame(rows).pivot_table(["crps", "coverage"], "model", "wear").round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    pd.set_option("display.width", 160, "display.max_columns", 20, "display.precision", 4)
    for name in sys.argv[1:] or ["paper", "driven", "FD001", "FD002", "FD003", "FD004"]:
        if name == "paper":
            paper()
        elif name == "driven":
            driven()
        else:
            train, _, explanations = run(name)
            if name == "FD001":
                grey_errors(train, explanations)
