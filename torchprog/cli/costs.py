"""The flags that give the terms of a plan."""

import argparse
from typing import Any

from torchprog.errors import OptionError


def add_cost_flags(parser: argparse.ArgumentParser, required: bool, note: str | None = None) -> None:
    group = parser.add_argument_group("plan", note)
    group.add_argument("--planned-cost", type=float, required=required, metavar="COST", help="of a planned stop")
    group.add_argument(
        "--unplanned-cost",
        action="extend",
        nargs="+",
        required=required,
        metavar="[MODE=]COST",
        help="of a failure: one number, or MODE=COST for each mode",
    )
    group.add_argument(
        "--window",
        type=float,
        required=required,
        metavar="TIME",
        help="until the next service window, in the fleet's unit of time (days, for dates)",
    )


def cost_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `plan` that were given."""
    terms = {"planned_cost": arguments.planned_cost, "window": arguments.window}
    if arguments.unplanned_cost:
        terms["unplanned_cost"] = _unplanned(arguments.unplanned_cost)
    return {name: value for name, value in terms.items() if value is not None}


def _unplanned(items: list[str]) -> float | dict[str, float]:
    pairs = [item.rpartition("=") for item in items]
    try:
        costs = {mode: float(cost) for mode, _, cost in pairs}
    except ValueError:
        costs = {}
    if len(costs) != len(items) or ("" in costs and len(costs) > 1):
        raise OptionError(f"--unplanned-cost takes one number, or MODE=COST once for each mode, not {' '.join(items)}.")
    return costs.get("", costs)
