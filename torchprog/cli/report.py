"""Write one HTML page that works offline: on a fleet's running units, or with --health on a chiller's log."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from torchprog.cli.choice import add_saved_model, saved_model
from torchprog.cli.costs import add_cost_flags, cost_keywords
from torchprog.cli.flags import add_file_flags, add_fleet_flags, command_parser, input_files
from torchprog.cli.health import add_health_flags, health_model
from torchprog.cli.recall import fleet_for
from torchprog.errors import ModelFileError, OptionError
from torchprog.exports import resolve
from torchprog.files import check_outputs
from torchprog.reading.layout import TABLES


def main(argv: Sequence[str]) -> None:
    parser = command_parser("report", __doc__)
    parser.add_argument("--out", default="report.html", metavar="FILE", help="by default, report.html")
    parser.add_argument("--title", help="the page's heading")
    on_health = any(word.partition("=")[0] == "--health" for word in argv)
    arguments, content = (_health if on_health else _fleet)(parser, argv)
    resolve("write_report")(arguments.out, title=arguments.title, limit=arguments.excess, **content)
    print(f"Wrote {arguments.out}.", file=sys.stderr)


def _fleet(parser: argparse.ArgumentParser, argv: Sequence[str]) -> tuple[argparse.Namespace, dict[str, Any]]:
    parser.epilog = "For a chiller: `torchprog report --health LOG`, with the flags of `torchprog report --health -h`."
    add_saved_model(parser)
    parser.add_argument("--cross-validate", action="store_true", help="score the model on the tables' own failures")
    parser.add_argument("--seed", type=int, default=0)
    add_cost_flags(parser, False, "By default a failure costs ten planned stops, and the window is a tenth of a life.")
    add_fleet_flags(parser)
    arguments = parser.parse_args(argv)
    # A bare number is the excess of a saved health model, and any other limit a rule for the fleet.
    limits = [arguments.limit] if isinstance(arguments.limit, str) else arguments.limit or []
    rules = [text for text in limits if "<" in text or ">" in text or "=" in text]
    arguments.excess, arguments.limit = _excess([text for text in limits if text not in rules]), rules or None
    _check(arguments, [arguments.model, *input_files(arguments)])
    terms, alone = cost_keywords(arguments), not any(getattr(arguments, title) for title in TABLES)
    try:
        model = saved_model(arguments)
    except ModelFileError as error:
        raise ModelFileError(f"{error}{' A log goes after --health.' * alone}") from error
    if alone:
        if not isinstance(model, resolve("HealthModel")):
            raise OptionError("Name the readings of the running units after the model.")
        return arguments, {"model": model}
    fleet = fleet_for(model, arguments)
    history = fleet if arguments.cross_validate else None
    return arguments, {"model": model, "fleet": fleet, "history": history, "seed": arguments.seed, **terms}


def _health(parser: argparse.ArgumentParser, argv: Sequence[str]) -> tuple[argparse.Namespace, dict[str, Any]]:
    parser.add_argument("--health", nargs="*", required=True, metavar="LOG", help="read as `torchprog health` reads it")
    parser.add_argument("--limit", type=float, default=0.1, help="forecast when the excess passes this (0.1)")
    add_health_flags(parser)
    add_file_flags(parser)
    arguments = parser.parse_args(argv)
    if not arguments.health:
        raise OptionError("Name the log after --health.")
    arguments.excess = arguments.limit
    _check(arguments, arguments.health)
    return arguments, {"model": health_model(arguments, arguments.health)}


def _excess(texts: list[str]) -> float:
    try:
        return float(texts[-1]) if texts else 0.1
    except ValueError:
        raise OptionError(
            f"--limit is a rule such as 'wear>=0.3', or a fraction such as 0.1, not {texts[-1]}."
        ) from None


def _check(arguments: argparse.Namespace, inputs: list[str]) -> None:
    check_outputs([arguments.out], inputs)
    if arguments.out == "-":
        raise OptionError("A report is a file. Give --out a name, such as report.html.")
    if not 0 < arguments.excess < 1:
        raise OptionError(f"--limit is a fraction, such as 0.1 for 10%, not {arguments.excess:g}.")
