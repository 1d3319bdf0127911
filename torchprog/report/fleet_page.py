"""The content of the page on a fleet: the work to do, how far to trust it, and every unit's prognosis."""

from typing import Any

import numpy as np
import pandas as pd

from torchprog.data.fleet import Fleet
from torchprog.data.standing import Standing
from torchprog.errors import DataError, OptionError
from torchprog.models.base import Model
from torchprog.planning.plan import by_urgency, plan
from torchprog.planning.terms import check_terms
from torchprog.planning.today import Today, at_today
from torchprog.prognosis import Prognosis
from torchprog.report import trust
from torchprog.report.lifetimes import life_charts
from torchprog.report.unit_charts import unit_charts
from torchprog.report.worklist import reasons, work_list


def fleet_page(model: Model, whole: Fleet, given: dict[str, Any], history: Fleet | None, seed: int) -> dict[str, Any]:
    """`given` are the keywords of `plan`, each of which may be None."""
    terms = {name: value for name, value in given.items() if value is not None}
    if ("planned_cost" in terms) != ("unplanned_cost" in terms):
        raise OptionError("Give both the planned and the unplanned cost, or neither.")
    assumed = "planned_cost" not in terms
    terms = {
        "planned_cost": 1.0,
        "unplanned_cost": 10.0,
        "window": float(f"{model.schema.time_scale / 10:.1g}"),
    } | terms
    check_terms({"window": terms["window"]})
    fleet, life_data = at_today(whole, terms["window"]), not whole.lengths.any() and not model.schema.sensors.names
    if not len(fleet) and not life_data:
        raise DataError("No unit of this fleet is running. Give the readings of the units that are.")
    prognosis, standing = model.predict(fleet, seed), Standing.of(fleet)
    record = trust.track_record(model, history, terms["window"], seed)
    content = {
        "model": type(model).__name__,
        "running": round(fleet.weight.sum()),
        "modes": prognosis.modes,
        "today": Today.of(fleet.age, fleet.installed, standing, terms["window"]).date,
        "time_unit": _time_unit(whole),
        "terms": terms,
        "assumed": assumed,
        "record": record,
        "doubts": trust.doubts(model, record),
        "lives": life_charts(model, whole, seed) if life_data and prognosis.has_distribution else [],
    }
    parts: dict[str, Any] = {"rows": [], "work": None, "spares": None, "replay": None, "charts": {"units": []}}
    if len(fleet):
        parts |= _units(model, fleet, prognosis, terms, standing, seed)
    if parts["work"]:
        parts["replay"] = trust.replayed(model, prognosis, terms, history, seed)
    parts["charts"] |= {"window": terms["window"], "time_unit": content["time_unit"], "lives": content["lives"]}
    return content | parts


def _units(
    model: Model, fleet: Fleet, prognosis: Prognosis, terms: dict[str, Any], standing: Standing, seed: int
) -> dict[str, Any]:
    chance, mode = prognosis.mode_probs.max(1)
    modes = [prognosis.modes[i] if len(prognosis.modes) > 1 else "" for i in mode.tolist()]
    table = prognosis.to_frame().assign(mode=modes, chance=chance.tolist(), position=range(len(fleet)))
    content, urgent = {}, np.argsort(table["rul_mean"].to_numpy(), kind="stable")
    order = urgent
    if prognosis.has_distribution:
        units, spares = plan(prognosis, **terms)
        table = table.join(units.drop(columns=table.columns.intersection(units.columns)))
        order = np.lexsort((table["rul_mean"], -table["risk"].round(4)))
        urgent = by_urgency(table[table["status"] != "silent"]).index.to_numpy()
        content["spares"] = spares.astype(object).to_dict("records")
    charts, effects, levels = unit_charts(model, fleet, prognosis, table, urgent, seed)
    if fleet.installed is not None:
        table["heard"] = fleet.installed + pd.to_timedelta((standing.heard * 86400).round(), unit="s")
    if prognosis.has_distribution:
        table["reason"] = reasons(table, effects, levels, prognosis.sensors, model.schema.alarms)
        content["work"] = work_list(table, terms["window"])
    return content | {"rows": table.astype(object).iloc[order].to_dict("records"), "charts": charts}


def _time_unit(fleet: Fleet) -> str:
    """Days for dates, and else the name of the time column, if that says more than "time"."""
    name = "days" if fleet.installed is not None else fleet.layout.get("event_time", fleet.layout.get("time", ""))
    return "" if name.casefold() in ("time", "t", "age") else name
