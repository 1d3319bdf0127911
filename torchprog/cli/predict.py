"""Predict each unit's remaining life and failure mode. Column flags that `fit` was given need not be repeated."""

import warnings
from collections.abc import Sequence

from torchprog.cli.choice import add_saved_model, saved_model
from torchprog.cli.flags import add_fleet_flags, command_parser, input_files
from torchprog.cli.output import check_outputs
from torchprog.cli.recall import failed_units, fleet_for
from torchprog.errors import DataWarning
from torchprog.report.sheets import write_table


def main(argv: Sequence[str]) -> None:
    parser = command_parser("predict", __doc__)
    add_saved_model(parser)
    add_fleet_flags(parser)
    parser.add_argument("--out", metavar="FILE", help=".csv, .tsv, .xlsx or .parquet; by default, standard output")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    check_outputs([arguments.out], [arguments.model, *input_files(arguments)])

    model = saved_model(arguments)
    fleet = fleet_for(model, arguments)
    if fleet.replaced is not None:
        fleet = fleet.select(~fleet.replaced)
    if fleet.failed.any():
        message = f"Units {failed_units(fleet)} have failed. They are predicted as if they had survived to that age."
        warnings.warn(message, DataWarning, stacklevel=1)
    write_table(model.predict(fleet, seed=arguments.seed).to_frame(), arguments.out)
