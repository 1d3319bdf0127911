"""The content of the page on a fleet: the ranking, the plan and the model's track record."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchprog.data.fleet import Fleet, Label
from torchprog.errors import DataError, OptionError
from torchprog.evaluation.backtest import Protocol
from torchprog.evaluation.compare import YARDSTICK, compare
from torchprog.models.base import Model
from torchprog.planning.plan import plan
from torchprog.report.unit_charts import unit_charts


def fleet_page(
    model: Model,
    fleet: Fleet,
    planned_cost: float | None,
    unplanned_cost: float | Mapping[Label, float] | None,
    window: float | None,
    history: Fleet | None,
    seed: int,
) -> dict[str, Any]:
    if (planned_cost is None) != (unplanned_cost is None):
        raise OptionError("Give both the planned and the unplanned cost, or neither.")
    fleet = fleet.running()
    if not len(fleet):
        raise DataError("No unit of this fleet is running. Give the readings of the units that are.")
    prognosis = model.predict(fleet, seed)
    terms: dict[str, Any] = {
        "planned_cost": 1.0 if planned_cost is None else planned_cost,
        "unplanned_cost": 10.0 if unplanned_cost is None else unplanned_cost,
        "window": float(f"{model.schema.time_scale / 10:.1g}") if window is None else window,
    }
    table, spares = prognosis.to_frame(), None
    chance, mode = prognosis.mode_probs.max(1)
    table = table.assign(mode=[prognosis.modes[i] for i in mode.tolist()], chance=chance.tolist())
    if prognosis.has_distribution:
        units, spares = plan(prognosis, **terms)
        table = table.join(units.drop(columns=["unit", "age"]))
        order = np.lexsort((table["rul_mean"], -table["risk"].round(4)))
    else:
        order = np.argsort(table["rul_mean"], kind="stable")
    return {
        "model": type(model).__name__,
        "rows": table.astype(object).assign(position=range(len(table))).iloc[order].to_dict("records"),
        "modes": prognosis.modes,
        "calendar": prognosis.installed is not None,
        "latest": None if prognosis.installed is None else prognosis.dates(0 * prognosis.age).max(),
        "terms": terms,
        "assumed": planned_cost is None,
        "spares": None if spares is None else spares.astype(object).to_dict("records"),
        "record": _own_record(model) if history is None else _cross_validated(model, history, terms["window"], seed),
        "charts": unit_charts(model, fleet, prognosis, table, seed) | {"window": terms["window"]},
    }


def _own_record(model: Model) -> dict[str, Any] | None:
    held_out = getattr(model, "calibration", None)
    if held_out is None or math.isnan(held_out.coverage):
        return None
    rows = [(type(model).__name__, held_out.coverage, 1 - held_out.gain), (YARDSTICK, held_out.age_only_coverage, 1.0)]
    return {"rows": rows, "failures": held_out.failures, "figure": None, "risks": None}


def _cross_validated(model: Model, history: Fleet, window: float, seed: int) -> dict[str, Any]:
    followed = any(window <= each.truth.follow_up for each in Protocol(history, seed=seed).landmarks)
    comparison = compare([type(model)(**model.options())], history, seed=seed, window=window if followed else None)
    for reason in comparison.failures.values():
        raise DataError(f"The model cannot be cross-validated on these units. {reason}")
    table = comparison.table()
    rows = [(name, row.get("coverage", math.nan), 1 - row["gain"]) for name, row in table.iterrows()]
    own, risks = comparison.backtests[type(model).__name__], None
    if "risk" in own.predictions:
        ranking = table.reindex(columns=["auc", "average_precision"]).itertuples()
        risks = {"ranking": list(ranking), "bands": own.risk_table().to_dict("records")}
        risks["guess"] = table.observed_risk[YARDSTICK]
    failures = int(history.weight @ history.failed)
    return {"rows": rows, "failures": failures, "figure": comparison.plots()["calibration"], "risks": risks}
