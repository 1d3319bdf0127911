"""Write a simulated plant's tables into a folder, and run check, fit, plan and report on them."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import yaml

from torchprog.cli import check, fit, plan, report
from torchprog.cli.flags import command_parser
from torchprog.data.plant import plant_exports, plant_keywords
from torchprog.data.pumps import pump_tables
from torchprog.errors import OptionError
from torchprog.files import atomic_write

_Setup = tuple[dict[str, bytes], list[str], str, list[str]]  # Files, the flags that name them, a model, and its costs.


def main(argv: Sequence[str]) -> None:
    parser = command_parser("demo", __doc__)
    parser.add_argument("--out", default="torchprog-demo", metavar="FOLDER", help="by default, torchprog-demo")
    parser.add_argument("--plant", action="store_true", help="start from a historian, work orders, assets and alarms")
    arguments = parser.parse_args(argv)
    folder = Path(arguments.out)
    files, tables, model_name, costs = _plant(folder) if arguments.plant else _pumps(folder)
    _write_files(folder, files)

    model, terms = str(folder / "model.pt"), ["--planned-cost", "2000", "--unplanned-cost", *costs, "--window", "30"]
    for command, words in (
        (check, tables),
        (fit, [*tables, "--model", model_name, "--out", model]),
        (plan, [model, *tables, *terms, "--out", str(folder / "plan.csv")]),
        (report, [model, *tables, *terms, "--title", "Pumps (simulated)", "--out", str(folder / "report.html")]),
    ):
        print(f"\n$ torchprog {command.__name__.rpartition('.')[2]} {shlex.join(words)}", file=sys.stderr)
        command.main(words)


def _pumps(folder: Path) -> _Setup:
    files = dict(zip(("readings.csv", "events.csv"), map(_csv, pump_tables()), strict=True))
    tables = [str(folder / "readings.csv"), "--events", str(folder / "events.csv")]
    return files, tables, "lifeclock", ["bearing=30000", "impeller=12000"]


def _plant(folder: Path) -> _Setup:
    names = {"readings": "historian.csv", "events": "work_orders.csv", "assets": "assets.csv", "alarms": "alarms.csv"}
    files = {names[title]: _csv(table) for title, table in plant_exports().items()}
    files["records.yaml"] = yaml.safe_dump(names | plant_keywords(), sort_keys=False, default_flow_style=None).encode()
    return files, ["--records", str(folder / "records.yaml")], "stack", ["20000"]


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def _write_files(folder: Path, files: dict[str, bytes]) -> None:
    """Into a folder that is new or empty, or that an earlier demo filled."""
    ours = all((folder / name).is_file() and (folder / name).read_bytes() == text for name, text in files.items())
    if folder.exists() and not ours and (not folder.is_dir() or any(folder.iterdir())):
        raise OptionError(f"{folder} holds other files, which the demo might overwrite. Name a new folder with --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        with atomic_write(folder / name) as temporary:
            temporary.write_bytes(text)
