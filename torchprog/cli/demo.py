"""Write a simulated plant's tables into a folder, and run check, fit, plan and report on them."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from torchprog.cli import check, fit, plan, report
from torchprog.cli.flags import command_parser
from torchprog.data.pumps import pump_tables
from torchprog.errors import OptionError
from torchprog.files import atomic_write


def main(argv: Sequence[str]) -> None:
    parser = command_parser("demo", __doc__)
    parser.add_argument("--out", default="torchprog-demo", metavar="FOLDER", help="by default, torchprog-demo")
    folder = Path(parser.parse_args(argv).out)
    readings, events, model = (str(folder / name) for name in ("readings.csv", "events.csv", "model.pt"))
    _write_tables(folder, readings, events)

    tables = [readings, "--events", events]
    terms = ["--planned-cost", "2000", "--unplanned-cost", "bearing=30000", "impeller=12000", "--window", "30"]
    for command, arguments in (
        (check, tables),
        (fit, [*tables, "--model", "lifeclock", "--out", model]),
        (plan, [model, *tables, *terms, "--out", str(folder / "plan.csv")]),
        (report, [model, *tables, *terms, "--title", "Pumps (simulated)", "--out", str(folder / "report.html")]),
    ):
        print(f"\n$ torchprog {command.__name__.rpartition('.')[2]} {shlex.join(arguments)}", file=sys.stderr)
        command.main(arguments)


def _write_tables(folder: Path, *paths: str) -> None:
    """Into a folder that is new or empty, or that an earlier demo filled."""
    contents = [table.to_csv(index=False, lineterminator="\n").encode() for table in pump_tables()]
    ours = all(
        Path(path).is_file() and Path(path).read_bytes() == text for path, text in zip(paths, contents, strict=True)
    )
    if folder.exists() and not ours and (not folder.is_dir() or any(folder.iterdir())):
        raise OptionError(f"{folder} holds other files, which the demo might overwrite. Name a new folder with --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in zip(paths, contents, strict=True):
        with atomic_write(path) as temporary:
            temporary.write_bytes(text)
