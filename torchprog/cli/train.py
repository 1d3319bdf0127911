"""`torchprog train`, which is also `train.py`: fit and score from a config, into a run folder."""

import json
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jsonargparse
import lightning as L
import pandas as pd
from lightning.fabric.utilities.exceptions import MisconfigurationException

from torchprog.errors import OptionError
from torchprog.evaluation.study import Metrics, Results, Study
from torchprog.files import atomic_write, config_text
from torchprog.models.saving import Saveable
from torchprog.report.health_plots import health_figures
from torchprog.report.plots import plot_prognosis
from torchprog.report.sheets import write_table
from torchprog.training.launch import launched
from torchprog.training.loop import TRAINER_DEFAULTS, default_trainer
from torchprog.training.restarts import Restart

_SHOWN = 20  # Rows of the prognosis that are printed.


class _Parser(jsonargparse.ArgumentParser):
    def parse_path(self, path: str | os.PathLike[str], *args: Any, **options: Any) -> jsonargparse.Namespace:
        """The library's own reads in the locale's encoding."""
        text = config_text(path)
        with jsonargparse.Path(path).relative_path_context():
            return self.parse_string(text, Path(path).name, *args, **options)


def main(argv: Sequence[str]) -> None:
    parser = _Parser(
        prog="torchprog train",
        description="Fit a model, score it, and write the model, the resolved config, metrics and plots to a folder.",
        exit_on_error=False,
    )
    parser.add_argument("--config", action="config", help="a YAML file, whose keys the other flags override")
    parser.add_subclass_arguments(Saveable, "model", required=True)
    parser.add_subclass_arguments(Study, "data", required=True)
    parser.add_class_arguments(L.Trainer, "trainer", fail_untyped=False, instantiate=False, sub_configs=True)
    parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})
    parser.add_argument("--out", type=str, default="runs/latest", help="the run folder")
    parser.add_argument(
        "--resume", type=bool, default=False, help="keep checkpoints in the run folder, and continue from them"
    )
    try:
        with _own_modules(argv):
            config = parser.parse_args(list(argv))
            resolved = parser.dump(config)
            built = parser.instantiate(config)
        out = Path(config.out)
        options = vars(built.trainer) | {"default_root_dir": config.trainer.default_root_dir or out}
        given = options["callbacks"] or []
        restarts = [Restart(out / "checkpoints")] if config.resume else []
        trainer = default_trainer(
            **options | {"callbacks": [*(given if isinstance(given, list) else [given]), *restarts]}
        )
    except OptionError:
        raise
    except (jsonargparse.ArgumentError, MisconfigurationException, RuntimeError, ValueError) as error:
        raise OptionError(f"{error}\nMend the config or the flag. `torchprog train --help` lists the keys.") from error
    if any(path.exists() and not path.is_dir() for path in (out, *out.parents)):
        raise OptionError(f"Cannot make the run folder {out}: a file is in its way. Choose another with --out.")

    # Results gather in a scratch folder, so that a run that fails leaves an earlier one whole.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with launched(trainer):
            results = built.data.run(built.model, trainer)
        if not trainer.is_global_zero:
            return
        _write(results, folder)
        built.model.save(folder / "model.pt")
        (folder / "config.yaml").write_text(resolved, encoding="utf-8")
        (folder / "metrics.json").write_text(json.dumps(_finite(results.metrics), indent=2) + "\n", encoding="utf-8")
        out.mkdir(parents=True, exist_ok=True)
        names = sorted(path.name for path in folder.iterdir())
        for name in names:
            with atomic_write(out / name) as temporary:
                shutil.copyfile(folder / name, temporary)
        for restart in restarts:
            restart.clear()
        _print(folder / "prognosis.csv", results.metrics)
    print(f"Wrote {', '.join(names)} to {out}", file=sys.stderr)


@contextmanager
def _own_modules(argv: Sequence[str]) -> Iterator[None]:
    """Let a `class_path` name a module in the working folder, or beside a config."""
    words = [word.removeprefix("--config=") for word in argv]
    configs = [Path(word) for word in words if word.endswith((".yaml", ".yml"))]
    before = list(sys.path)
    sys.path += [str(Path.cwd()), *(str(config.resolve().parent) for config in configs)]
    try:
        yield
    finally:
        sys.path[:] = before


def _write(results: Results, folder: Path) -> None:
    for name, table in results.tables.items():
        write_table(table, folder / f"{name}.csv")
    if results.shown:
        plot_prognosis(*results.shown).savefig(folder / "prognosis.png")
    for suffix, health in results.healths.items():
        for name, figure in health_figures(health).items():
            figure.savefig(folder / f"{name}{suffix}.png")


def _print(prognosis: Path, metrics: Metrics) -> None:
    number = "{:.4g}".format
    if prognosis.exists():
        table = pd.read_csv(prognosis, nrows=_SHOWN, dtype={"unit": str}, keep_default_na=False)
        print(table.round(3).to_string(index=False, float_format=number), end="\n\n")
    if metrics:
        nested = all(isinstance(value, dict) for value in metrics.values())
        print((pd.DataFrame if nested else pd.Series)(metrics).to_string(float_format=number))


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
