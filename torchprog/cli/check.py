"""Show what is understood of the tables, and what a fit would warn of."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.cli.flags import add_fleet_flags, command_parser, read_fleet
from torchprog.data.fleet import UNLABELLED, Fleet
from torchprog.errors import DataWarning
from torchprog.preparation.schema import Schema
from torchprog.reading.cells.labels import listed
from torchprog.report.sheets import write_stdout


def main(argv: Sequence[str]) -> None:
    parser = command_parser("check", __doc__)
    add_fleet_flags(parser)
    fleet = read_fleet(parser.parse_args(argv))
    with np.errstate(all="ignore"):  # Every age may be zero.
        schema = Schema.fit(fleet)
    lines = [f"{title:12}{text}" for title, text in _records(fleet)]
    if columns := list(_columns(fleet, schema)):
        rows = [("column", "role", "filled", "values"), *columns]
        widths = [max(len(row[i]) for row in rows) + 2 for i in range(3)]
        lines += ["", *("".join(map(str.ljust, row, widths)) + row[3] for row in rows)]
    write_stdout("\n".join(lines) + "\n")
    if not fleet.failed.any():
        message = "No unit has failed, so these tables can be predicted but not fitted. See --events, --run-to-failure."
        warnings.warn(message, DataWarning, stacklevel=1)


def _records(fleet: Fleet) -> Iterator[tuple[str, str]]:
    unit = " days" if fleet.installed is not None else ""
    lives = "" if fleet.replaced is None else f", of which {fleet.replaced.sum()} are earlier lives of repaired units"
    yield "units", f"{len(fleet)}{lives}: {listed(fleet.units)}"
    for title, chosen in (("failed", fleet.failed), ("censored", ~fleet.failed)):
        ages = f", at ages {_span(fleet.age[chosen])}{unit}" if chosen.any() else ""
        yield title, f"{chosen.sum()} ({chosen.mean():.0%}){ages}"
    if fleet.entry.any():
        yield "late entry", f"{(fleet.entry > 0).sum()}, at ages {_span(fleet.entry[fleet.entry > 0])}{unit}"
    modes = fleet.mode[fleet.failed]
    counts = [f"{label!r} {(modes == i).sum()}" for i, label in enumerate(fleet.modes)]
    yield "modes", ", ".join([*counts, f"unlabelled {(modes == UNLABELLED).sum()}"]) if counts else "none labelled"
    unread = f"; {(fleet.lengths == 0).sum()} units have none" if not fleet.lengths.all() else ""
    yield "readings", f"{len(fleet.times)}, {_span(fleet.lengths)} a unit{unread}"
    if fleet.installed is not None:
        end = fleet.installed + pd.to_timedelta(fleet.age, unit="D")
        yield "dates", f"{fleet.installed.min():%Y-%m-%d} to {end.max().round('s'):%Y-%m-%d}"


def _columns(fleet: Fleet, schema: Schema) -> Iterator[tuple[str, str, str, str]]:
    for role, names, values, scaler in (
        ("sensor", fleet.sensors, fleet.values, schema.sensors),
        ("condition", fleet.conditions, fleet.condition_values, schema.conditions),
        ("covariate", fleet.covariates, fleet.covariate_values, schema.covariates),
    ):
        for name, column in zip(names, values.T, strict=True):
            seen = column[~np.isnan(column)]
            filled = f"{len(seen) / max(len(column), 1):.0%}"
            if name in scaler.names:
                yield name, role, filled, _span(seen)
            else:
                yield name, "dropped", filled, f"constant at {seen[0]:.6g}" if len(seen) else "empty"
    for name, cells in fleet.categories.items():
        filled = f"{(cells != '').mean():.0%}"
        if name in schema.levels:
            yield name, "covariate", filled, listed(schema.levels[name])
        else:
            yield name, "dropped", filled, "text that does not sort the units into a few groups"
    for name, reason in fleet.ignored.items():
        yield name, "dropped", "", reason


def _span(values: Floats | np.ndarray) -> str:
    return f"{values.min():.6g} to {values.max():.6g} (median {np.median(values):.6g})"
