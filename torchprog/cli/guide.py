"""What `check` shows of tables that it cannot read yet: the likely columns, and a command to try."""

import argparse
import shlex
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchprog.cli.flags import layout_keywords, table_keywords
from torchprog.data.fleet import Fleet
from torchprog.errors import TorchprogError
from torchprog.reading.cells.labels import find_name, fold, listed, to_labels
from torchprog.reading.files import read_tables
from torchprog.reading.layout import CODES, COLUMNS, SIDE_TABLES, TABLES, checked, is_repaired
from torchprog.reading.survey import Survey, survey

_SHOWN = {"unit": "likely id", "time": "likely time", "failed": "likely status", "component": "likely part"}
_SHOWN |= {"count": "likely count", "installed": "likely installed", "last_good": "likely last good"}
# What to add when a refusal names a flag.
_REMEDIES: dict[str, dict[str, Any]] = {
    "--day-first": {"day_first": True},
    "--duplicates": {"duplicates": "mean"},
    "--all-failed": {"all_failed": True},
    "--repaired": {"repaired": True},
}


def guide(arguments: argparse.Namespace) -> str:
    """Empty where not even the files can be opened."""
    paths = {title: getattr(arguments, title) for title in TABLES if getattr(arguments, title)}
    if "-" in [path for each in paths.values() for path in each]:
        return ""  # Standard input cannot be read twice.
    with warnings.catch_warnings(action="ignore"):
        try:
            given, files = checked(layout_keywords(arguments)), table_keywords(arguments)
            frames = read_tables(paths.get("readings"), paths.get("events"), given | files)
            tables = {title: frame for title, frame in frames._asdict().items() if frame is not None}
            surveys = {title: survey(frame, _own(given, title, frame)) for title, frame in tables.items()}
        except TorchprogError:
            return ""
        lines = [line for title, each in surveys.items() for line in _seen(title, paths[title], tables[title], each)]
        if "events" not in surveys and (first := surveys.get("readings")) and not first.sensors:
            paths["events"], surveys["events"] = paths.pop("readings"), surveys.pop("readings")
        keywords = {key: value for key, value in files.items() if key not in SIDE_TABLES} | _suggested(
            given, surveys, tables
        )
        works = _mend(paths, keywords)
    advice = "These are guesses. Check each, above all what the codes mean, and try"
    lines += [
        f"{advice}:" if works else f"{advice} this, which still lacks something:",
        "",
        f"  {_command(paths, keywords)}",
    ]
    return "\n".join(lines) + "\n"


def _own(given: dict[str, Any], title: str, frame: pd.DataFrame) -> dict[str, Any]:
    """The roles that the flags, or the columns' own names, settle in one table."""
    names = {role: given.get(TABLES[title] + role, given.get(role, role)) for role in ("unit", "time")}
    names |= {role: given.get(role, role) for role in ("failed", "mode", "installed", "last_good")}
    return {role: found for role, name in names.items() if (found := find_name(name, frame.columns))}


def _seen(title: str, paths: list[str], frame: pd.DataFrame, found: Survey) -> Iterator[str]:
    yield f"{', '.join(paths[:3])} ({title}, {len(frame)} rows)"
    for role, meaning in _SHOWN.items():
        if (name := found.keywords.get(role)) and (title, role) != ("assets", "time"):
            detail = "" if role == "failed" else f": {listed(to_labels(frame[name].iloc[:1000])[1], 3)}"
            yield f"  {meaning:18}{name!r}{detail}"
    for name, counts in found.states.items():
        yield f"  {'values':18}{name!r}: {', '.join(f'{value} {count}' for value, count in counts.items())}"
    if found.sensors:
        yield f"  {'numbers':18}{listed(found.sensors, 8)}"
    yield ""


def _suggested(given: dict[str, Any], surveys: dict[str, Survey], tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """The guesses for all tables as one set of keywords, with the user's own where their columns exist."""
    keywords: dict[str, Any] = {}
    if (events := surveys.get("events")) and (parts := surveys.get("replacements")):
        # A log of failures may name the part that failed, as the replacements do.
        kinds = set(tables["replacements"].get(parts.keywords.get("component"), ()))
        if kinds and (name := events.keywords.get("failed")) and set(events.states.get(name, [None])) <= kinds:
            events.keywords = {k: v for k, v in events.keywords.items() if k not in (*CODES, "failed")} | {
                "component": name
            }
    for title, found in sorted(surveys.items(), key=lambda item: list(TABLES).index(item[0])):
        for key, value in found.keywords.items():
            if key in ("unit", "time") and title != "readings":
                key = key if keywords.get(key, value) == value else TABLES[title] + key
                if title != "assets" or key.endswith("unit"):
                    keywords[key] = value
            elif key == "component" and title != "assets":
                keywords[key] = list(dict.fromkeys([*keywords.get(key, []), value]))
            elif key == "alarm_code":
                keywords |= {key: value} if title == "alarms" else {}
            elif title in ("readings", "events") or key == "installed":
                keywords.setdefault(key, value)
    if events and not {"failed", "last_good"} & set(keywords):
        keywords["all_failed"] = True
    if events and events.repeats and not is_repaired(keywords):
        keywords["repaired"] = True
    if given.get("all_failed"):
        keywords = {key: value for key, value in keywords.items() if key not in (*CODES, "failed")}
    columns = [name for frame in tables.values() for name in frame.columns]
    kept = {
        key: value
        for key, value in given.items()
        if key not in COLUMNS or value == "first" or find_name(value, dict.fromkeys(columns))
    }
    return {key: value for key, value in (keywords | kept).items() if key not in COLUMNS[:9] or fold(value) != key}


def _mend(paths: dict[str, list[str]], keywords: dict[str, Any]) -> bool:
    """Read the tables as suggested, adding the flags that refusals ask for. Whether that ends well."""
    while True:
        try:
            Fleet.read(**paths, **keywords)  # type: ignore[arg-type]
        except TorchprogError as error:
            named = [
                each for flag, each in _REMEDIES.items() if flag in str(error) and not each.keys() & keywords.keys()
            ]
            if not named:
                return False
            keywords |= named[0]
        else:
            return True


def _command(paths: dict[str, list[str]], keywords: dict[str, Any]) -> str:
    words = ["torchprog", "check", *paths.get("readings", [])]
    words += [
        word for title, each in paths.items() if title != "readings" for path in each for word in (f"--{title}", path)
    ]
    for key, value in keywords.items():
        flag = f"--{key.replace('_', '-')}"
        if isinstance(value, bool):
            words += [flag] if value else ["--month-first"] * (key == "day_first")
        elif key == "where":
            words += [flag, *(f"{name}={each}" for name, values in value.items() for each in values)]
        elif key in ("limit", "running_when"):
            words += [word for rule in value for word in (flag, rule)]
        else:
            words += [flag, *value] if isinstance(value, list) else [flag, str(value)]
    return shlex.join(words)
