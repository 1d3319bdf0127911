"""Cross-validate models on one fleet, beside a model of age alone."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from torchprog.cli.choice import MODEL_NAMES, add_compute_flags, built, own_class, trainer_for
from torchprog.cli.flags import Names, add_fleet_flags, command_parser, input_files, read_fleet
from torchprog.errors import OptionError
from torchprog.exports import resolve
from torchprog.files import atomic_write, check_outputs, config_text
from torchprog.reading.cells.labels import suggestion
from torchprog.report.sheets import write_table
from torchprog.training.jobs import using_jobs

_DEFAULT_MODELS = ("stack", "lifeclock", "mfgpcox", "coxph")
_OUTPUTS = ("scores.csv", "predictions.csv", "error_by_age.png", "predicted_vs_true.png", "calibration.png")
_LIFE_DATA_MODELS = ("stack", "coxph")


def main(argv: Sequence[str]) -> None:
    arguments = _parser().parse_args(argv)
    with using_jobs(arguments.jobs):
        _compare(arguments)


def _compare(arguments: argparse.Namespace) -> None:
    out = None if arguments.out is None else Path(arguments.out)
    if out and any(path.exists() and not path.is_dir() for path in (out, *out.parents)):
        raise OptionError(f"Cannot make the folder {out}: a file is in its way. Choose another with --out.")
    outputs = _OUTPUTS + ("risks.csv",) * (arguments.window is not None)
    if out and out.exists():
        check_outputs([str(out / name) for name in outputs], input_files(arguments))
    try:
        ages = arguments.ages and [float(age) for age in arguments.ages]
    except ValueError:
        raise OptionError(f"--ages takes numbers, such as 50 100, not {' '.join(arguments.ages)}.") from None
    trainer = trainer_for(arguments.device)
    fleet = read_fleet(arguments)
    defaults = _DEFAULT_MODELS if fleet.sensors else _LIFE_DATA_MODELS[: 1 + bool(fleet.covariates or fleet.categories)]
    specs = arguments.models or (() if arguments.config else defaults + ("firstpassage",) * bool(fleet.limits))
    specs = [name for spec in specs for name in (MODEL_NAMES if spec.lower() == "all" else [spec])]
    models = [built(_model_class(spec), [], arguments.seed) for spec in dict.fromkeys(specs)]
    pairs = [(type(model).__name__, model) for model in models]
    pairs += [(Path(path).stem, _configured(path, arguments.seed)) for path in arguments.config]

    from torchprog.evaluation.compare import compare, distinctly_named  # Loads torch, which --help does not need.

    protocol = {name: getattr(arguments, name) for name in ("folds", "cap", "level", "seed", "window")}
    comparison = compare(distinctly_named(pairs), fleet, ages=ages, trainer=trainer, **protocol)
    print(comparison)
    if arguments.window is not None:
        print(f"\nRisk of failing within {arguments.window:g}\n{_risks(comparison.risk_table())}")
    print(_legend(comparison.backtests["AgeOnly"].predictions, arguments), file=sys.stderr)
    if out:
        out.mkdir(parents=True, exist_ok=True)
        write_table(comparison.table().reset_index(), out / "scores.csv")
        write_table(comparison.predictions(), out / "predictions.csv")
        if arguments.window is not None:
            write_table(comparison.risk_table(), out / "risks.csv")
        for name, figure in comparison.plots().items():
            with atomic_write(out / f"{name}.png") as temporary:
                figure.savefig(temporary)
    print(f"Wrote {', '.join(outputs)} to {out}" if out else "Add --out FOLDER for the plots.", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("compare", __doc__)
    add_fleet_flags(parser)
    several: dict[str, Any] = {"action": Names, "nargs": "+"}
    choices = f"{', '.join(MODEL_NAMES)}, all, or your own FILE.py:CLASS; by default {' '.join(_DEFAULT_MODELS)}"
    parser.add_argument("--models", **several, metavar="NAME", help=choices)
    parser.add_argument("--config", action="append", default=[], metavar="FILE", help="add a training config's model")
    parser.add_argument("--folds", type=int, default=5, help="by default 5")
    parser.add_argument("--ages", **several, metavar="AGE", help="when to predict; by default about six times a record")
    parser.add_argument("--cap", type=float, help="take the errors on min(RUL, CAP)")
    parser.add_argument("--window", type=float, help="also score the risk of failing within this time")
    parser.add_argument("--level", type=float, default=0.9, help="of the intervals to judge; by default 0.9")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", metavar="FOLDER", help="gets all the scores, the predictions and the plots")
    add_compute_flags(parser)
    return parser


def _model_class(spec: str) -> Any:
    if spec.lower() in MODEL_NAMES:
        return resolve(MODEL_NAMES[spec.lower()])
    if ":" in spec or "." in spec:
        return own_class(spec)
    raise OptionError(
        f"There is no model {spec!r}.{suggestion(spec, MODEL_NAMES)} Choose among {', '.join(MODEL_NAMES)}, or name "
        "your own as FILE.py:CLASS."
    )


def _configured(path: str, seed: int) -> Any:
    """The model under a config's key `model`, as `class_path` and `init_args`."""
    try:
        config = yaml.safe_load(config_text(path))
    except yaml.YAMLError as error:
        raise OptionError(f"{path} is not a YAML file: {error}") from error
    options: Any
    match config.get("model") if isinstance(config, dict) else None:
        case str(class_path):
            options = {}
        case {"class_path": str(class_path), **rest} if set(rest) <= {"init_args"}:
            options = rest.get("init_args") or {}
        case _:
            options = None
    if not isinstance(options, dict):
        raise OptionError(f"{path} must have a key model, with class_path and perhaps init_args under it.")
    # To YAML, 1e-3 is text. `built` reads it as a number, and names a misspelt option.
    texts = [f"{name}={yaml.safe_dump(value)}" for name, value in options.items()]
    return built(_model_class(class_path), texts, seed)


def _risks(table: Any) -> str:
    bands = [f"{low:.0%} to {high:.0%}" for low, high in zip(table.risk_from, table.risk_to, strict=True)]
    shown = table.assign(risk_from=bands).drop(columns="risk_to").rename(columns={"risk_from": "risk"})
    counts, shares = "{:.0f}".format, "{:.1%}".format
    formats = {"units": counts, "failures": counts, "predicted": shares, "observed": shares}
    return shown.to_string(index=False, formatters=formats, na_rep="-")


def _legend(rows: Any, arguments: argparse.Namespace) -> str:
    text = (
        f"{len(rows)} predictions of {rows.unit.nunique()} held-out units, at ages {rows.age.min():g} to "
        f"{rows.age.max():g}. Brackets are 95% intervals over units. gain is the fall in CRPS against AgeOnly, "
        f"coverage should be near {arguments.level:g}, and seconds are those of one fit."
    )
    if len(caps := rows.cap[rows.cap < (arguments.cap or float("inf"))]):
        text += f" Censoring hides long lives, so errors are capped at {caps.min():.3g} to {caps.max():.3g}, by age."
    return text
