"""From a prognosis to a decision: when to replace each unit, and how many spare parts to hold."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.arrays import Floats, Mask
from torchprog.errors import DataError, NotAvailableError, OptionError
from torchprog.planning.spares import count_spares
from torchprog.planning.terms import Term, by_unit, check_terms, failure_costs, parts_of
from torchprog.planning.timing import Interval, Outlook, Timing, failure_chances
from torchprog.planning.today import Today, survived_until
from torchprog.prognosis import Prognosis

STATUSES = ("due", "deferred", "silent", "ok")  # In the order in which they need a planner's attention.


class Plan(NamedTuple):
    """A maintenance plan.

    Attributes:
        units: One row a unit that is not gone, in the prognosis's order: `unit`, `age`, `risk` of failing within the
            window, `replace_in` and `replace_at` (empty if running to failure is cheapest), whether that is `due`
            within the window, its expected `saving` over running to failure, and with a calendar `replace_on`. Then
            its `status`, `waiting_cost`, `saving_over_fixed`, the columns of orders and of parts, and its `caution`.
        spares: One row a mode or a component, and "all" if there are several: the `parts` that the window needs under
            the plan, and the `failures` if nothing is serviced, each with its interval `_lo` and `_hi`.
    """

    units: pd.DataFrame
    spares: pd.DataFrame


def plan(
    prognosis: Prognosis,
    *,
    planned_cost: Term,
    unplanned_cost: Term,
    window: float,
    level: float = 0.9,
    capacity: int | None = None,
    lead_time: Term | None = None,
    stop_cost: float | None = None,
    as_of: Any = None,
) -> Plan:
    """Choose each unit's replacement time, and count the parts that the next service window needs.

    The time minimises the expected cost of the unit's stop, less the worth of the running time until then. Time is
    worth what it costs to get from a new unit that is replaced at its best fixed age. Plan again at each window.

    Args:
        prognosis: Of running units, from any model that predicts a distribution.
        planned_cost: Of a replacement before failure: one number, or one for each component.
        unplanned_cost: Of a failure, the replacement included: one number, or one for each mode or component.
        window: The time until the next service window, in the fleet's unit of time.
        level: Of the intervals on the numbers of parts and failures.
        capacity: The most jobs in a window. Those that lose least by waiting are deferred.
        lead_time: The time that a part takes to arrive: one number, or one for each component.
        stop_cost: What a second job saves when its machine stops anyway. By default, half the lowest planned cost.
        as_of: For a fleet with dates, the day from which every unit counts. By default the latest in its tables.
    """
    check_terms({"planned cost": planned_cost, "unplanned cost": unplanned_cost, "window": window})
    check_terms({"capacity": capacity, "lead time": lead_time, "stop cost": stop_cost}, zero=True)
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
    if capacity is not None and capacity != int(capacity):
        raise OptionError(f"The capacity is a whole number of jobs, not {capacity}.")
    if not prognosis.has_distribution:
        raise NotAvailableError("A plan weighs risks, and this model predicts only a point. Use another model.")
    if prognosis.standing and prognosis.standing.gone.any():
        prognosis = prognosis.select(~prognosis.standing.gone)
    if not len(prognosis):
        raise DataError("There is no unit to plan for: none is running.")
    today = Today.of(_array(prognosis.age), prognosis.installed, prognosis.standing, window, as_of)
    prognosis = survived_until(prognosis, today.age)
    planned, costs = by_unit(planned_cost, "planned cost", prognosis), failure_costs(unplanned_cost, prognosis)
    interval = Interval.of(prognosis, planned, costs)
    timing = Timing.of(Outlook.of(prognosis, planned, costs, window), interval.rate)

    count = np.ones(len(prognosis)) if prognosis.count is None else np.asarray(prognosis.count, float)
    horizon, waiting = _array(timing.best), _array(timing.waiting_cost(window))
    wanted = (horizon < window) & ~today.silent
    due = wanted & _within_capacity(wanted, waiting, count, capacity)
    horizon = np.where(today.silent, np.nan, np.where(wanted & ~due, window, horizon))
    saving = _array(timing.saving) - waiting * (wanted & ~due)
    failures = _array(failure_chances(prognosis, planned.new_full((len(prognosis), 1), window))[..., 0])
    by_interval = _array(timing.at((interval.age - prognosis.age).clamp_min(0)))

    def known(values: Floats) -> Floats:
        return np.where(today.silent, np.nan, values)

    units = pd.DataFrame({"unit": prognosis.units, "age": today.age, "risk": known(failures.sum(1).clip(0, 1))})
    units = units.assign(replace_in=horizon, replace_at=today.age + horizon, due=due, saving=known(saving))
    if today.date is not None:
        units["replace_on"] = today.dates(horizon)
    units["status"] = np.select([due, wanted, today.silent], STATUSES[:3], STATUSES[3])
    units = units.assign(waiting_cost=known(waiting), saving_over_fixed=known(saving - by_interval))
    if lead_time is not None:
        slack = horizon - _array(by_unit(lead_time, "lead time", prognosis))
        units = units.assign(order_in=slack.clip(0), order_late_by=(-slack).clip(0))
        if today.date is not None:
            units["order_on"] = today.dates(slack.clip(0))
    if prognosis.standing and prognosis.standing.machines is not None and prognosis.standing.parts is not None:
        units = units.assign(machine=prognosis.standing.machines, component=prognosis.standing.parts)
        shared = float(planned.min()) / 2 if stop_cost is None else stop_cost
        units = units.assign(**_same_stop(units, prognosis, timing, shared))
    if prognosis.count is not None:
        units["count"] = prognosis.count
    units["caution"] = prognosis.cautions

    # A unit that is due takes a part whether or not it fails first: the one for the mode that it is heading for.
    chances = {"parts": np.where(due[:, None], _array(prognosis.mode_probs), failures), "failures": failures}
    chances = {name: each * ~today.silent[:, None] for name, each in chances.items()}
    return Plan(units, count_spares(chances, count, prognosis.modes, parts_of(prognosis), level))


def by_urgency(units: pd.DataFrame) -> pd.DataFrame:
    """The work first, then the silent units, which are to be checked, and then the rest, each by time and risk."""
    order = np.lexsort((-units["risk"], units["replace_in"], units["status"].map(STATUSES.index)))
    return units.iloc[order]


def _within_capacity(wanted: Mask, waiting: Floats, count: Floats, capacity: int | None) -> Mask:
    if capacity is None:
        return wanted
    order, kept = np.argsort(-waiting, kind="stable"), np.zeros(len(wanted), bool)
    kept[order] = np.cumsum((count * wanted)[order]) <= capacity
    return kept


def _same_stop(units: pd.DataFrame, prognosis: Prognosis, timing: Timing, shared: float) -> dict[str, Any]:
    """For each part that is not due, the last job on its machine, if changing it then beats its own best time."""
    jobs = units[units["due"]].sort_values("replace_in", kind="stable").drop_duplicates("machine", keep="last")
    job = jobs.astype({"unit": object}).set_index("machine").reindex(units["machine"])
    then = timing.saving.new_tensor(job["replace_in"].to_numpy(float))
    alive = prognosis.survival(then.nan_to_num()[:, None])[:, 0]
    gain = _array(timing.at(then) + shared * alive) - units["saving"].to_numpy()
    worth = (gain > 0) & ~units["due"].to_numpy() & job["unit"].notna().to_numpy()
    return {"same_stop_as": np.where(worth, job["unit"], ""), "same_stop_saving": np.where(worth, gain, math.nan)}


def _array(values: Tensor) -> Floats:
    return values.to(torch.float64).numpy(force=True)
