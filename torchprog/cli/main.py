"""The `torchprog` command. A subcommand is a module of this package with a `main(argv)`, imported when it is run."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from torchprog import __version__
from torchprog.errors import TorchprogError

COMMANDS = {
    "check": "show what is understood of your tables",
    "fit": "fit a model to readings and failure records",
    "predict": "predict each unit's remaining life and failure mode",
    "plan": "choose replacement times and spare parts",
    "report": "write one HTML page on a fleet or a chiller",
    "compare": "cross-validate models on one fleet",
    "health": "tell whether a chiller is degrading or only working harder",
    "train": "fit and score from a config, into a run folder",
    "demo": "run from tables to report on a simulated fleet",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives a short message and the exit status 2."""
    parser = argparse.ArgumentParser(
        prog="torchprog",
        description="Remaining life, failure mode and machine health from sensor logs.",
        epilog="commands:\n" + "\n".join(f"  {name:9}{summary}" for name, summary in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchprog {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="run COMMAND --help for its options")
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = parser.parse_args(arguments[:1]).command
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_once, set())
        try:
            importlib.import_module(f"torchprog.cli.{command}").main(arguments[1:])
        except BrokenPipeError:
            # The reader, such as `head`, has had enough. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (TorchprogError, OSError) as error:
            print(f"torchprog {command}: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0


def _show_once(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)
