"""The flags that say how to read a user's tables. Each is a keyword of `Fleet.read`."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchprog.cli.parser import CommandParser, Filters
from torchprog.cli.parser import Names as Names
from torchprog.data.fleet import Fleet
from torchprog.errors import OptionError
from torchprog.reading.files import DIALECT, read_tables
from torchprog.reading.layout import DUPLICATES, SIDE_TABLES, TABLES, Layout

_TABLES = {
    "events": "one row a unit with its time and outcome; or work orders, or a logbook",
    "replacements": "a row for each renewal",
    "assets": "one row a machine: its installation date and covariates",
    "alarms": "a row for each coded alarm",
}
_COLUMNS = {
    "unit": "the units' ids",
    "time": "ages or dates",
    "failed": "the outcome: yes or no, F or S, or the plant's own codes",
    "mode": "the failure mode",
    "entry": "when observation began; or 'first', for each unit's first reading",
    "installed": "the date at which a unit's age was zero",
    "life": "numbers a repaired unit's lives, in both tables",
    "tag": "the sensor's name, in the long form",
    "value": "its value, in the long form",
    "last-good": "when a unit was last seen sound, for failures found at inspection",
}
_NAMED = {
    "count": "how many like units a row stands for",
    "group": "a batch or site, which is held out whole",
    "alarm-code": "the alarms' codes",
    "event-unit": "the events' ids, if not named as in the readings",
    "event-time": "the events' times, likewise",
    "replacement-unit": "the replacements' ids, likewise",
    "replacement-time": "the replacements' times, likewise",
    "alarm-unit": "the alarms' ids, likewise",
    "alarm-time": "the alarms' times, likewise",
    "asset-unit": "the assets' ids, likewise",
}
_VALUES = {
    "failure-values": "the values of --failed that mean a failure",
    "renewal-values": "those that mean a planned replacement",
    "removal-values": "those that mean that the unit is gone",
    "missing": "values that stand for no reading",
}
_LISTS = {
    "sensors": "by default, every other numeric column of the readings",
    "conditions": "operating conditions among the readings",
    "covariates": "by default, every other column of the assets, and of events that are no log",
    "ignore": "columns to leave out",
}


def command_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    """A parser without abbreviations, which a later flag could break."""
    return CommandParser(f"torchprog {command}", description=description, allow_abbrev=False)


def add_file_flags(parser: argparse.ArgumentParser) -> Any:
    """Add the flags of `read_table`, and the order of dates. Returns their group."""
    parser.add_argument("--records", metavar="FILE", help="a YAML file of these flags; those given here override it")
    group = parser.add_argument_group("files", "Needed only where a message asks for them.")
    group.add_argument("--header", action=Names, nargs="+", metavar="NAME", help="for readings that have no header")
    group.add_argument("--sheet", help="the workbook's sheet that has the readings")
    group.add_argument("--encoding", help="the code page, such as cp1250")
    group.add_argument("--delimiter", help="one character, tab or space")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--day-first", action="store_const", const=True, help="01/02/2025 is in February")
    order.add_argument("--month-first", action="store_const", const=False, dest="day_first", help="it is in January")
    return group


def add_fleet_flags(parser: argparse.ArgumentParser) -> None:
    """Add the tables, and every flag on how to read them."""
    parser.add_argument("readings", nargs="*", metavar="READINGS", help="files or a folder; none, for life data")
    for title, meaning in _TABLES.items():
        parser.add_argument(f"--{title}", action="append", metavar="FILE", help=meaning)
    group = parser.add_argument_group("columns", "By default, each of the first ten is the column of its own name.")
    for role, meaning in (_COLUMNS | _NAMED).items():
        group.add_argument(f"--{role}", metavar="NAME", help=meaning)
    group.add_argument("--component", action=Names, nargs="+", metavar="NAME", help="the part, in each table")
    for role, meaning in _LISTS.items():
        group.add_argument(f"--{role}", action=Names, nargs="*", metavar="NAME", help=meaning)
    add = parser.add_argument_group("records").add_argument
    for name, meaning in _VALUES.items():
        add(f"--{name}", action=Names, nargs="+", metavar="VALUE", help=meaning)
    switch: dict[str, Any] = {"action": "store_const", "const": True}
    add("--all-failed", **switch, help="every events row is a failure")
    add("--run-to-failure", **switch, help="a unit with no events row failed at its last reading")
    add("--repaired", **switch, help="after each failure the unit starts again as new")
    add("--where", action=Filters, nargs="+", metavar="COLUMN=VALUE", help="keep only such rows")
    add("--merge-within", type=float, metavar="TIME", help="rows that follow each other so closely are one event")
    add("--observed-from", metavar="DATE", help="from when failures were recorded")
    add("--as-of", metavar="DATE", help="today: nothing later is read, and running units have survived until then")
    add("--limit", action="append", metavar="RULE", help="such as 'capacity<=0.94': past it, a unit has failed")
    add("--running-when", action="append", metavar="RULE", help="such as 'speed>100': other rows are standstill")
    add("--tag-pattern", metavar="PATTERN", help="such as '{unit}.{sensor}', to split a historian's tags")
    add("--time-format", metavar="FORM", help="s, ms, us or ns since 1970, excel, or a strptime pattern")
    add("--alarm-memory", type=float, metavar="TIME", help="in which an alarm's signal fades; a day, or else 24")
    add("--duplicates", choices=DUPLICATES, help="what to do with two different values at one time")
    add_file_flags(parser).add_argument("--events-sheet", metavar="SHEET", help="the sheet that has the events")


def file_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_table` that were given."""
    return _given(arguments, [key for key in DIALECT if key != "events_sheet"])


def layout_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Fleet.from_frames` that were given."""
    return _given(arguments, list(Layout.__annotations__))


def table_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Fleet.read` that were given, beyond those of `Fleet.from_frames`."""
    if not arguments.readings and not any(_given(arguments, list(_TABLES))):
        raise OptionError("Name the tables: READINGS, --events, or both.")
    return _given(arguments, [*DIALECT, *SIDE_TABLES])


def names_folder(arguments: argparse.Namespace, recalled: Mapping[str, Any] | None = None) -> bool:
    """Whether READINGS is a folder of Parquet files with a column of ids, which `fit` and `predict` take in runs."""
    if len(arguments.readings) != 1 or not Path(arguments.readings[0]).is_dir():
        return False
    from torchprog.data.folder import streams  # Only now, as pyarrow's data sets are slow to load.

    return streams(
        arguments.readings[0], {**(recalled or {}), **layout_keywords(arguments), **table_keywords(arguments)}
    )


def read_other_tables(arguments: argparse.Namespace, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """All but the readings, as keywords of `FleetFolder`."""
    return dict(list(read_tables(None, arguments.events, keywords)._asdict().items())[1:])


def read_fleet(arguments: argparse.Namespace) -> Fleet:
    return Fleet.read(arguments.readings, arguments.events, **table_keywords(arguments), **layout_keywords(arguments))


def input_files(arguments: argparse.Namespace) -> list[str]:
    paths = [path for title in TABLES for path in getattr(arguments, title) or ()]
    inside = [str(each) for path in paths if Path(path).is_dir() for each in Path(path).iterdir()]
    return [*paths, *inside, *filter(None, [arguments.records])]


def _given(arguments: argparse.Namespace, keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}
