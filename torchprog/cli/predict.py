"""Predict each unit's remaining life and failure mode. Column flags that `fit` was given need not be repeated."""

import argparse
import warnings
from collections.abc import Sequence

import pandas as pd

from torchprog.cli.choice import add_compute_flags, add_saved_model, moved, saved_model
from torchprog.cli.flags import add_fleet_flags, command_parser, input_files, names_folder
from torchprog.cli.planned import Planned, add_planned_flag, planned_files
from torchprog.cli.recall import failed_units, fleet_for, folder_for
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.files import check_outputs
from torchprog.preparation.recall import current
from torchprog.report.sheets import write_table
from torchprog.training.jobs import using_jobs


def main(argv: Sequence[str]) -> None:
    parser = command_parser("predict", __doc__)
    add_saved_model(parser)
    add_fleet_flags(parser)
    parser.add_argument("--out", metavar="FILE", help=".csv, .tsv, .xlsx or .parquet; by default, standard output")
    add_planned_flag(parser)
    parser.add_argument("--seed", type=int, default=0)
    add_compute_flags(parser)
    arguments = parser.parse_args(argv)
    check_outputs([arguments.out], [arguments.model, *input_files(arguments), *planned_files(arguments)])
    with using_jobs(arguments.jobs):
        _predict(arguments)


def _predict(arguments: argparse.Namespace) -> None:
    model = moved(saved_model(arguments), arguments.device)
    planned = Planned(model, arguments)
    in_runs = names_folder(arguments, getattr(getattr(model, "schema", None), "layout", {}))
    fleets = folder_for(model, arguments) if in_runs else [fleet_for(model, arguments)]
    parts = [
        model.predict(fleet, seed=arguments.seed, **planned.keywords(fleet)).to_frame()
        for fleet in map(_current, fleets)
    ]
    planned.check_units()
    write_table(pd.concat(parts, ignore_index=True), arguments.out)


def _current(fleet: Fleet) -> Fleet:
    if (fleet := current(fleet)).failed.any():
        message = f"Units {failed_units(fleet)} have failed. They are predicted as if they had survived to that age."
        warnings.warn(message, DataWarning, stacklevel=2)
    return fleet
