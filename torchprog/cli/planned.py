"""The flag that gives the conditions under which units are going to run."""

import argparse
import inspect
import os
from typing import Any

import pandas as pd

from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, OptionError
from torchprog.reading.cells.labels import listed
from torchprog.reading.formats.table import read_table


def add_planned_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--planned",
        action="append",
        metavar="NAME=VALUE|FILE",
        help="for CoxVARX: a condition to come, once for each; or a table of them by horizon and unit",
    )


def planned_files(arguments: argparse.Namespace) -> list[str]:
    return [item for item in arguments.planned or () if "=" not in item or os.path.isfile(item)]


class Planned:
    """What `--planned` says, for one fleet or for each run of a folder."""

    def __init__(self, model: Any, arguments: argparse.Namespace) -> None:
        if arguments.planned and "planned" not in inspect.signature(model.predict).parameters:
            raise OptionError(f"A {type(model).__name__} cannot follow --planned. Fit one with --model coxvarx.")
        self._table = _table(arguments) if arguments.planned else None
        self._met: set[str] = set()

    def keywords(self, fleet: Fleet) -> dict[str, Any]:
        """Those of `predict`."""
        if (table := self._table) is None:
            return {}
        if "unit" not in table or table.empty:
            return {"planned": table}
        units = {str(unit): unit for unit in fleet.units}
        own = table[table["unit"].isin(list(units))]
        self._met.update(own["unit"])
        return {"planned": own.assign(unit=own["unit"].map(units))} if len(own) else {}

    def check_units(self) -> None:
        """Once every fleet has been seen."""
        named = () if self._table is None else self._table.get("unit", ())
        if unknown := [unit for unit in dict.fromkeys(named) if unit not in self._met]:
            raise DataError(f"--planned names units that are not among those predicted: {listed(unknown)}.")


def _table(arguments: argparse.Namespace) -> pd.DataFrame:
    items, files = arguments.planned, planned_files(arguments)
    if len(items) == len(files) == 1:
        table = read_table(files[0], texts=["unit"], expected=["horizon"])
    else:
        values = {name: value for name, _, value in (item.rpartition("=") for item in items)}
        if files or len(values) < len(items):
            raise OptionError(f"--planned takes one file, or NAME=VALUE once for each, not {' '.join(items)}.")
        table = pd.DataFrame([values])
    return table.assign(unit=table["unit"].map(str)) if "unit" in table else table
