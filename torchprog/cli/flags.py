"""The flags that say how to read a user's tables. Each is a keyword of `Fleet.read`."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import Any

from torchprog.data.fleet import Fleet
from torchprog.reading.files import read_tables
from torchprog.reading.layout import DUPLICATES, Layout

_DIALECT = ("header", "sheet", "encoding", "delimiter", "decimal")
_COLUMNS = {
    "unit": "the units' ids",
    "time": "ages or dates",
    "failed": "yes or no: did the unit fail at its time?",
    "mode": "the failure mode",
    "entry": "when observation began",
    "installed": "the date at which a unit's age was zero",
    "life": "numbers a repaired unit's lives, in both tables",
    "tag": "the sensor's name, in the long form",
    "value": "its value, in the long form",
    "event-unit": "the events' ids, if not named as in the readings",
    "event-time": "the events' times, if not named as in the readings",
}
_LISTS = {
    "sensors": "by default, every other numeric column of the readings",
    "conditions": "operating conditions among the readings",
    "covariates": "by default, every other column of the events",
    "ignore": "columns to leave out",
}


class Names(argparse.Action):
    """Gathers names that are given as `a b`, as `a,b` or by repeating the flag. "Flow, inlet" is one name."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, flag: str | None = None) -> None:
        names = [name for value in values for name in re.split(r",(?! )", value) if name]
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *names])


def command_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    """A parser without abbreviations, which a later flag could break."""
    return argparse.ArgumentParser(f"torchprog {command}", description=description, allow_abbrev=False)


def add_file_flags(parser: argparse.ArgumentParser) -> Any:
    """Add the flags of `read_table`, and the order of dates. Returns their group."""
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


def add_fleet_flags(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    """Add READINGS, --events and every flag on how to read them."""
    parser.add_argument(
        "readings", nargs="*" if optional else "+", metavar="READINGS", help="one or more exports of sensor readings"
    )
    parser.add_argument("--events", action="append", metavar="FILE", help="one row a unit: its time, failed and mode")
    group = parser.add_argument_group("columns", "By default, each of the first nine is the column of its own name.")
    for role, meaning in _COLUMNS.items():
        group.add_argument(f"--{role}", metavar="NAME", help=meaning)
    for role, meaning in _LISTS.items():
        group.add_argument(f"--{role}", action=Names, nargs="*", metavar="NAME", help=meaning)
    group = parser.add_argument_group("records")
    switch: dict[str, Any] = {"action": "store_const", "const": True}
    group.add_argument("--run-to-failure", **switch, help="a unit with no events row failed at its last reading")
    group.add_argument("--repaired", **switch, help="each events row ends a life, and the unit starts again as new")
    group.add_argument("--duplicates", choices=DUPLICATES, help="what to do with two different values at one time")
    add_file_flags(parser).add_argument("--events-sheet", metavar="SHEET", help="the sheet that has the events")


def file_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_table` that were given."""
    return _given(arguments, _DIALECT)


def layout_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Fleet.from_frames` that were given."""
    return _given(arguments, list(Layout.__annotations__))


def names_folder(arguments: argparse.Namespace) -> bool:
    """Whether READINGS is a folder of Parquet files, which only `fit` and `predict` take."""
    return len(arguments.readings) == 1 and os.path.isdir(arguments.readings[0])


def read_events(arguments: argparse.Namespace, layout: dict[str, Any]) -> Any:
    keywords = layout | file_keywords(arguments) | {"events_sheet": arguments.events_sheet}
    return read_tables(None, arguments.events, keywords)[1]


def read_fleet(arguments: argparse.Namespace) -> Fleet:
    keywords = file_keywords(arguments) | layout_keywords(arguments)
    return Fleet.read(arguments.readings, arguments.events, events_sheet=arguments.events_sheet, **keywords)


def input_files(arguments: argparse.Namespace) -> list[str]:
    return [*arguments.readings, *(arguments.events or [])]


def _given(arguments: argparse.Namespace, keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(arguments, key)) is not None}
