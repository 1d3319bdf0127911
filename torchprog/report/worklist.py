"""The decision, as the report opens with it: the jobs by machine, their reasons, the parts and the saving."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.planning.plan import by_urgency
from torchprog.report.sheets import as_csv

_ACTIONS = {"due": "Replace", "deferred": "Deferred"}
_IN_THE_FILE = (
    *("machine", "unit", "count", "action", "replace_on", "replace_in", "reason", "risk"),
    *("order_on", "order_in", "saving", "waiting_cost", "caution"),
)


def reasons(table: pd.DataFrame, effects: Floats, levels: Floats, sensors: list[str], alarms: list[str]) -> list[str]:
    """A few words for each unit on why it is at risk.

    Args:
        table: The units' predictions.
        effects: What each sensor adds to the mean remaining life, or NaN. Shape (units, sensors).
        levels: Each sensor's latest readings, standardised, in the same shape.
        sensors: Their names.
        alarms: Those of them that are alarm signals.
    """
    words = []
    for row, effect, level in zip(table.itertuples(), np.nan_to_num(effects), levels, strict=True):
        # Where sensors say the same, none has much effect alone, and the one that is furthest out speaks for all.
        j = int(np.argmin(effect)) if sensors and effect.min() < -0.1 * row.rul_mean else None
        if j is None and sensors and np.abs(level).max() > 1.5:
            j = int(np.abs(level).argmax())
        if j is None:
            why = "age"
        else:
            why = sensors[j] if sensors[j] in alarms else f"{sensors[j]} {'high' if level[j] > 0 else 'low'}"
        named = row.mode != "" and not re.fullmatch(r"mode_\d+", str(row.mode))  # A number tells a planner nothing.
        words.append(why + (f", likely {row.mode}" if named and row.chance >= 0.6 else ""))
    return words


def work_list(table: pd.DataFrame, window: float) -> dict[str, Any]:
    """From the plan's units, with their `reason`."""
    table = by_urgency(table).assign(action=table["status"].map(_ACTIONS))
    count = table.get("count", pd.Series(1, table.index))
    jobs = table[table["due"]]
    if "same_stop_as" in table:
        also = table[table["same_stop_as"] != ""]
        times = jobs.set_index("unit").loc[
            also["same_stop_as"], table.columns.intersection(["replace_in", "replace_on"])
        ]
        also = also.assign(**{name: column.array for name, column in times.items()}, action="Same stop")
        jobs = pd.concat([jobs, also.assign(saving=also["same_stop_saving"])])
        jobs = jobs.iloc[np.argsort(pd.factorize(jobs["machine"])[0], kind="stable")]
    deferred = table[table["status"] == "deferred"].sort_values("waiting_cost", ascending=False)
    silent = table[table["status"] == "silent"].assign(action="Check", reason="no recent readings")
    orders = (
        table[table["order_in"] < window].sort_values("order_in", kind="stable") if "order_in" in table else table[:0]
    )
    listed = pd.concat([part for part in (jobs, deferred, silent) if len(part)] or [jobs])
    return {
        name: part.astype(object).to_dict("records")
        for name, part in {"jobs": jobs, "deferred": deferred, "silent": silent, "orders": orders}.items()
    } | {
        "due": int(count @ table["due"]),
        "saving": float((count * table["saving"])[table["due"]].sum()),
        "saving_over_fixed": float((count * table["saving_over_fixed"]).sum()),
        "next": next(
            iter(table[(table["status"] == "ok") & table["replace_in"].notna()].head(1).to_dict("records")), None
        ),
        "csv": as_csv(listed[[name for name in _IN_THE_FILE if name in listed]]),
    }
