"""Fit a model to sensor readings and failure records, and save it."""

import argparse
import math
import sys
from collections.abc import Sequence

from torchprog.cli.choice import MODEL_NAMES, add_class_flag, add_compute_flags, built, own_class, trainer_for
from torchprog.cli.flags import (
    add_fleet_flags,
    command_parser,
    input_files,
    layout_keywords,
    names_folder,
    read_fleet,
    read_other_tables,
    table_keywords,
)
from torchprog.exports import resolve
from torchprog.files import check_outputs
from torchprog.reading.assembly.doubts import warn_of_late_records
from torchprog.reading.layout import checked
from torchprog.training.jobs import using_jobs


def main(argv: Sequence[str]) -> None:
    parser = command_parser("fit", __doc__)
    add_fleet_flags(parser)
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--model", type=str.lower, choices=MODEL_NAMES, default="stack", help="by default, stack")
    add_class_flag(which)
    parser.add_argument("--option", action="append", default=[], metavar="NAME=VALUE", help="an argument of the model")
    parser.add_argument("--no-screening", action="store_true", help="take every reading as true")
    parser.add_argument("--seed", type=int, default=0)
    add_compute_flags(parser)
    arguments = parser.parse_args(argv)
    check_outputs([arguments.out], input_files(arguments))
    with using_jobs(arguments.jobs):
        _fit(arguments)


def _fit(arguments: argparse.Namespace) -> None:
    trainer = trainer_for(arguments.device)
    if in_runs := names_folder(arguments):
        layout = layout_keywords(arguments)
        tables = read_other_tables(arguments, checked(layout) | table_keywords(arguments))
        fleet = resolve("FleetFolder")(arguments.readings[0], **tables, **layout)
    else:
        fleet = read_fleet(arguments)
        warn_of_late_records(fleet)
    model_class = own_class(arguments.model_class) if arguments.model_class else resolve(MODEL_NAMES[arguments.model])
    model = built(model_class, arguments.option, arguments.seed)
    if arguments.no_screening:
        model.screens = False
    model.fit(fleet, trainer).save(arguments.out)
    size = f"{len(fleet)} units"
    if not in_runs:
        size = f"{fleet.weight.sum():.0f} units, {fleet.weight @ fleet.failed:.0f} of them failed"
    summary = f"Fitted {model_class.__name__} on {size}."
    if isinstance(model, resolve("Stack")):
        members = ", ".join(f"{name} ({share:.0%})" for name, share in model.weights.items() if share)
        summary += f" It leans on {members}."
    held_out = getattr(model, "calibration", None)
    if held_out and not math.isnan(held_out.coverage + held_out.gain):
        summary += (
            f" On held-out units its 90% intervals covered {held_out.coverage:.0%}, and its error (CRPS) was "
            f"{abs(held_out.gain):.0%} {'below' if held_out.gain >= 0 else 'above'} that of age alone."
        )
        if not math.isnan(held_out.gain_low):
            summary += f" That gain lies between {held_out.gain_low:.0%} and {held_out.gain_high:.0%}"
            summary += ", so it may be chance." if held_out.gain_low <= 0 < held_out.gain else "."
    print(f"{summary} Wrote {arguments.out}.", file=sys.stderr)
