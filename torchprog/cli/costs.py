"""The flags that give the terms of a plan."""

import argparse
from typing import Any

from torchprog.errors import OptionError


def add_cost_flags(parser: argparse.ArgumentParser, required: bool, note: str | None = None) -> None:
    group = parser.add_argument_group("plan", note)
    group.add_argument(
        "--planned-cost",
        action="append",
        required=required,
        metavar="[PART=]COST",
        help="of a planned stop: one number, or PART=COST for each component",
    )
    group.add_argument(
        "--unplanned-cost",
        action="extend",
        nargs="+",
        required=required,
        metavar="[MODE=]COST",
        help="of a failure: one number, or NAME=COST for each mode or for each component",
    )
    group.add_argument(
        "--window",
        type=float,
        required=required,
        metavar="TIME",
        help="until the next service window, in the fleet's unit of time (days, for dates)",
    )
    group.add_argument("--capacity", type=int, metavar="N", help="the most jobs in a window")
    group.add_argument("--lead-time", action="append", metavar="[PART=]TIME", help="that a part takes to arrive")
    group.add_argument("--stop-cost", type=float, metavar="COST", help="what a second job saves in the same stop")


def cost_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `plan` that were given."""
    terms = {name: getattr(arguments, name) for name in ("window", "capacity", "stop_cost")}
    for name, form in (("planned_cost", "PART=COST"), ("unplanned_cost", "MODE=COST"), ("lead_time", "PART=TIME")):
        if items := getattr(arguments, name):
            terms[name] = _by_name(items, name, form)
    return {name: value for name, value in terms.items() if value is not None}


def _by_name(items: list[str], name: str, form: str) -> float | dict[str, float]:
    if name != "unplanned_cost" and not any("=" in item for item in items):
        items = items[-1:]  # As with any flag of one value, the last one counts.
    try:
        values = {key: float(value) for key, _, value in (item.rpartition("=") for item in items)}
    except ValueError:
        values = {}
    if len(values) != len(items) or ("" in values and len(values) > 1):
        raise OptionError(
            f"--{name.replace('_', '-')} takes one number, or {form} once for each, not {' '.join(items)}."
        )
    return values.get("", values)
