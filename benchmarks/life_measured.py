"""Cross-validation on measured data in TORCHPROG_DATA: clogging filters, and the PBC2 liver trial."""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
from life import Contenders, pivot, show
from lifelines import CoxPHFitter

import torchprog as tp
from torchprog.calibration.heldout import assign_folds, landmarks
from torchprog.evaluation.scores import coverage, crps, unit_brier

FOLDS = 5
LANDMARKS = (1.0, 2.0, 3.0, 4.0, 5.0)
HORIZONS = np.array([1.0, 2.0, 3.0, 4.0, 5.0])
SKEWED = ["serBilir", "serChol", "alkaline", "SGOT", "prothrombin"]
SIGNS = ["ascites", "hepatomegaly", "spiders"]


def filters(folder):
    """The 35 runs to failure. The 20 others were stopped at a time that depends on their life, and are left out."""
    table = pd.read_csv(folder / "filter_clogging" / "Train_Data_CSV.csv")
    sensors = ["Differential_pressure", "Flow_rate"]
    fleet = tp.Fleet.from_frames(table, unit="Data_No", time="Time", sensors=sensors, run_to_failure=True)
    folds, rows = assign_folds(fleet, FOLDS, 0), []
    for fold in range(FOLDS):
        test = fleet.select(folds == fold)
        index, age = landmarks(test, 20, fold)
        for name, prognosis in Contenders(fleet.select(folds != fold), 0).predict(test.select(index).at(age)).items():
            rul = test.age[index] - age
            rows.append(
                {"model": name, "n": len(rul), "crps": crps(prognosis, rul), "coverage": coverage(prognosis, rul)}
            )
    table = pd.DataFrame(rows).set_index("model")
    totals = table[["crps", "coverage"]].mul(table.n, axis=0).groupby("model", sort=False).sum()
    show("Filter runs", totals.div(table.n.groupby("model", sort=False).sum(), axis=0))


def liver_fleet(folder):
    """Death and transplant are two modes of one end. Skewed laboratory values are logged, as is usual for Cox."""
    table = pd.read_csv(folder / "pbc2" / "pbc2.csv").rename(columns={"id": "unit"})
    table[SKEWED] = np.log(table[SKEWED])
    table[SIGNS] = table[SIGNS].apply(lambda column: column.map({"No": 0, "Yes": 1}))
    table["edema"] = table.edema.map({"No edema": 0, "edema no diuretics": 0.5, "edema despite diuretics": 1})
    first = table.groupby("unit", as_index=False).first()
    events = first[["unit", "age"]].assign(
        time=first.years,
        failed=first.status != "alive",
        mode=first.status.where(first.status != "alive"),
        female=1.0 * (first.sex == "female"),
        placebo=1.0 * (first.drug == "placebo"),
    )
    readings = table[["unit", "year", *SKEWED, *SIGNS, "edema", "albumin", "platelets", "histologic"]]
    return tp.Fleet.from_frames(readings.rename(columns={"year": "time"}), events.rename(columns={"age": "years_old"}))


def last_readings(fleet):
    latest = pd.DataFrame(fleet.values, columns=fleet.sensors).groupby(fleet.owner).last()
    return latest.join(pd.DataFrame(fleet.covariate_values, columns=fleet.covariates))


def landmark_cox(train, running, age):
    """Survival at HORIZONS by a ridge Cox model of the units at risk at `age`, on their last readings."""
    at_risk = train.select(train.age > age)
    rows = last_readings(at_risk.at(age))
    table = rows.fillna(rows.median()).assign(rul=at_risk.age - age, failed=at_risk.failed)
    model = CoxPHFitter(penalizer=0.1).fit(table, "rul", "failed")
    return model.predict_survival_function(last_readings(running).fillna(rows.median()), HORIZONS).to_numpy().T


def liver(folder):
    fleet, rows = liver_fleet(folder), []
    folds = assign_folds(fleet, FOLDS, 0)
    for fold in range(FOLDS):
        train = fleet.select(folds != fold)
        fitted = Contenders(train, 0)
        for age in LANDMARKS:
            at_risk = fleet.age > age
            own, rul = folds[at_risk] == fold, fleet.age[at_risk] - age
            weight = tp.Truth(rul, fleet.failed[at_risk]).status_weights(HORIZONS)[own] / len(rul)
            running = fleet.select(at_risk).select(own).at(age)
            errors = {name: unit_brier(each, rul[own], HORIZONS) for name, each in fitted.predict(running).items()}
            errors["Landmark Cox"] = (landmark_cox(train, running, age) - (rul[own, None] > HORIZONS)) ** 2
            rows += [
                {"model": name, "age": age, "brier": (each * weight).mean(1).sum()} for name, each in errors.items()
            ]
    table = pivot(rows, "model", "age", "brier", "sum")
    show("PBC2: Brier score by landmark year", table.assign(mean=table.mean(axis=1)), 4)


if __name__ == "__main__":
    studies = {"filters": filters, "pbc2": liver}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    for study in parser.parse_args().studies:
        studies[study](Path(os.environ["TORCHPROG_DATA"]))
