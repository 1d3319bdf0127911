"""Tell how much more power a chiller needs than it did under the same conditions, or how any response has changed."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchprog.cli.choice import add_compute_flags, trainer_for, user_module
from torchprog.cli.flags import add_file_flags, command_parser, file_keywords
from torchprog.cli.parser import Names
from torchprog.data.healthlog import HealthLog
from torchprog.errors import OptionError, TorchprogWarning
from torchprog.exports import resolve
from torchprog.files import check_outputs
from torchprog.reading.cells.labels import find_name
from torchprog.report.sheets import write_table
from torchprog.training.jobs import using_jobs

_COLUMNS = {
    "time": "stamps or numbers",
    "unit": "the machines' ids; by default unit, machine or chiller, if there is one",
    "power": "the electric power",
    "cop": "the COP, in place of the power",
    "load": "the cooling delivered",
    "t_cond": "the temperature of the water that enters the condenser, or a constant",
    "t_evap": "the temperature of the water that leaves the evaporator, or a constant",
    "t_return": "that of the water that enters the evaporator, to work out the load",
    "flow": "that water's flow, or a constant; without it, a constant is assumed",
    "response": "for another machine than a chiller, what shows its wear",
}
_UNITS = {
    "power_unit": "kW (the default), W or MW",
    "load_unit": "kW (the default), ton, W, MW, kBTU/h or BTU/h",
    "flow_unit": "L/s, m3/h, gpm, kg/s, L/min or m3/s",
    "temperature_unit": "K (the default), C or F",
    "time_unit": "s, min, h or d, if the times are numbers",
    "time_format": "s, ms, us or ns since 1970, excel, or a strptime pattern",
    "timezone": "such as America/Chicago, for local stamps that cross a clock change",
    "tag_pattern": "such as '{unit}.{sensor}', for several machines side by side",
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "physics": {"help": "auto (the default), gordon_ng, three_state, two_state, none, or your own FILE.py:FUNCTION"},
    "baseline": {"nargs": "+", "help": "a share of the log (0.1 by default), or a first and a last time"},
    "threshold": {"type": float, "help": "the excess of which p_degraded speaks (0.03)"},
    "worse": {"choices": ["higher", "lower"], "help": "which way wear moves the response (higher)"},
    "interval": {"type": float, "help": "minutes over which readings are averaged (60, or fewer for a short log)"},
    "startup": {"type": float, "help": "minutes that are left out after a start (60)"},
    "surface": {"action": argparse.BooleanOptionalAction, "help": "learn the machine's own map (the default)"},
    "inference": {"choices": ["gradient", "gibbs"]},
    "copula": {"help": "spline (the default), clayton, frank, amh or independence"},
    "seed": {"type": int},
}
_TABLES = ("health", "states", "cop", "one-step", "forecast", "steps", "frozen")
_NUMBERS = (
    "The times are numbers. To average readings and drop start-ups, give --time-unit. If they are a spreadsheet's "
    "dates or seconds since 1970, give --time-format excel or s."
)


def main(argv: Sequence[str]) -> None:
    parser = command_parser("health", __doc__)
    parser.add_argument("log", nargs="+", metavar="LOG", help="one or more exports with the same columns")
    group = parser.add_argument_group("results")
    group.add_argument("--out", metavar="FILE", help=".csv, .tsv, .xlsx or .parquet; by default, standard output")
    group.add_argument("--table", choices=_TABLES, default="health", help="which table to write")
    group.add_argument("--as-known", action="store_true", help="use at each time only the readings up to it")
    group.add_argument("--limit", type=float, default=0.1, help="forecast when the excess will pass this (0.1)")
    group.add_argument("--horizon", type=float, help="days to look ahead; by default the length of the log")
    group.add_argument("--save", metavar="MODEL", help="keep the model and the readings, to continue with --model")
    group.add_argument("--model", metavar="MODEL", help="add LOG to a saved model's readings, without fitting again")
    add_health_flags(parser)
    add_file_flags(parser)
    arguments = parser.parse_args(argv)
    check_outputs([arguments.out, arguments.save], arguments.log)
    check_outputs([arguments.out], [arguments.model])
    if not 0 < arguments.limit < 1:
        raise OptionError(f"--limit is a fraction, such as 0.1 for 10%, not {arguments.limit:g}.")
    if arguments.as_known and arguments.table not in ("health", "states"):
        raise OptionError("--as-known is for the tables health and states.")
    with using_jobs(arguments.jobs):
        _answer(arguments)


def _answer(arguments: argparse.Namespace) -> None:
    from torchprog.models.health.model import join_frames

    model, tables = health_model(arguments, arguments.log, arguments.model), {}
    for unit in model.units:
        health = model.predict(unit=unit)
        forecast = health.forecast(arguments.limit, arguments.horizon)
        print(_account(health), health.summary(), forecast.summary(), sep="\n", file=sys.stderr)
        if arguments.table in ("health", "states"):
            tables[unit] = (health.to_frame if arguments.table == "health" else health.states)(arguments.as_known)
        else:
            others = {"cop": health.cop_change, "one-step": health.one_step, "forecast": forecast.to_frame}
            others |= {"steps": health.steps, "frozen": health.frozen.copy}
            tables[unit] = others[arguments.table]()
    if arguments.save:
        model.save(arguments.save)
    write_table(join_frames(tables), arguments.out)


def add_health_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags on a log's columns and units, on the model, and on where it computes."""
    columns = parser.add_argument_group("columns", "By default, each is the column of its own name.")
    units, options = parser.add_argument_group("units and forms"), parser.add_argument_group("health model")
    flags: list[tuple[Any, str, dict[str, Any]]]
    flags = [(columns, name, {"metavar": "NAME", "help": text}) for name, text in _COLUMNS.items()]
    flags += [(units, name, {"metavar": name.split("_")[-1].upper(), "help": text}) for name, text in _UNITS.items()]
    conditions = {"action": Names, "nargs": "+", "metavar": "NAME", "help": "the columns that --response depends on"}
    flags += [(columns, "conditions", conditions), *((options, *item) for item in _OPTIONS.items())]
    for group, name, settings in flags:
        group.add_argument(f"--{name.replace('_', '-')}", **settings)
    add_compute_flags(options)


def health_model(arguments: argparse.Namespace, paths: Sequence[str], saved: str | None = None) -> Any:
    """A `HealthModel` fitted to the files, or the `saved` one with their readings added.

    `arguments` holds the flags of `add_health_flags` and `add_file_flags`.
    """
    from torchprog.statespace.physics import Physics

    options, keywords = _given(arguments, list(_OPTIONS)), _given(arguments, [*_COLUMNS, *_UNITS, "day_first"])
    if "baseline" in options:
        options["baseline"] = _baseline(options["baseline"])
    conditions = {name: name for name in arguments.conditions or []}
    if conditions and "response" not in keywords:
        raise OptionError("--conditions go with --response. A chiller's are named by --load, --t-cond and --t-evap.")
    if ":" in options.get("physics", ""):
        options["physics"] = _function(options["physics"])
        if "response" in keywords:
            names = Physics.of(options["physics"]).conditions
            taken = {name: keywords.get(name, name) if name in _COLUMNS else name for name in names}
            conditions = taken | {name: name for name in conditions if not find_name(name, taken.values())}
    elif "response" in keywords:
        if not conditions:
            raise OptionError("--response needs the --conditions that it depends on, or --physics FILE.py:FUNCTION.")
        if saved is None:
            options.setdefault("physics", "none")
    keywords["conditions"] = conditions
    model, trainer = resolve("HealthModel")(**options), trainer_for(arguments.device)
    if trainer and (saved or (model.surface and model.inference == "gradient")):
        message = "This runs on the CPU, whatever --device says. Only a fit of the paper's model trains on a device."
        warnings.warn(message, TorchprogWarning, stacklevel=2)
        trainer = None
    log = HealthLog.read(list(paths), **keywords, **file_keywords(arguments))
    if saved is None:
        if log.clock.seconds is None:
            print(_NUMBERS, file=sys.stderr)
        return model.fit(log, trainer, jobs=arguments.jobs)

    loaded = resolve("load")(saved)
    if not isinstance(loaded, type(model)):
        raise OptionError(f"{saved} holds a {type(loaded).__name__}, not a HealthModel. Use `torchprog predict`.")
    for name in options:
        if name not in ("physics", "threshold", "worse") and getattr(model, name) != getattr(loaded, name):
            raise OptionError(f"{saved} was fitted with {name} {getattr(loaded, name)}. To change it, fit again.")
        setattr(loaded, name, getattr(model, name))
    return loaded.update(log)


def _account(health: Any) -> str:
    rows, score = health.rows, health.one_step_scores()
    frozen = f", and {rows['frozen']} had a frozen sensor" if "frozen" in rows else ""
    model = "the learned surface" if health.physics == "none" else f"the physics {health.physics}"
    return (
        f"Used {rows['used']} rows as {len(health.readings)} readings; {rows['off']} were off, {rows['starting']} "
        f"starting up, {rows['incomplete']} incomplete and {rows['glitches']} glitches{frozen}. One step ahead, "
        f"{model} has an RMSE of {score['rmse']:.3g}, and its 95% intervals cover {score['coverage']:.3f}."
    )


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _baseline(words: list[str]) -> Any:
    def number(word: str) -> float | str:
        try:
            return float(word)
        except ValueError:
            return word

    return number(words[0]) if len(words) == 1 else [number(word) for word in words]


def _function(spec: str) -> Any:
    source, _, name = spec.rpartition(":")
    function = getattr(user_module(source), name, None) if source else None
    if not callable(function):
        raise OptionError(f"There is no function {spec}. Name yours as FILE.py:FUNCTION or package.module:FUNCTION.")
    return function
