"""The keywords that say what a plant's tables mean."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, TypedDict

import pandas as pd

from torchprog.errors import OptionError
from torchprog.reading.cells.formats import check_time_format
from torchprog.reading.cells.labels import listed, suggestion, tidy, value_key
from torchprog.reading.rules import Rule
from torchprog.reading.tags import tag_regex


class Layout(TypedDict, total=False):
    """The keywords of `Fleet.from_frames`, which describes them."""

    unit: str | None
    time: str | None
    failed: str | None
    mode: str | None
    entry: str | None
    installed: str | None
    life: str | None
    tag: str | None
    value: str | None
    count: str | None
    last_good: str | None
    group: str | None
    alarm_code: str | None
    event_unit: str | None
    event_time: str | None
    replacement_unit: str | None
    replacement_time: str | None
    alarm_unit: str | None
    alarm_time: str | None
    asset_unit: str | None
    component: str | Sequence[str] | None
    sensors: Sequence[str] | None
    conditions: Sequence[str] | None
    covariates: Sequence[str] | None
    ignore: Sequence[str] | None
    failure_values: Any
    renewal_values: Any
    removal_values: Any
    missing: Any
    where: Mapping[str, Any] | None
    running_when: str | Sequence[str] | None
    limit: str | Sequence[str] | None
    run_to_failure: bool
    repaired: bool
    all_failed: bool
    observed_from: Any
    as_of: Any
    merge_within: float | None
    alarm_memory: float | None
    tag_pattern: str | None
    time_format: str | None
    duplicates: Literal["error", "mean", "min", "max"]
    day_first: bool | None


# The tables, and the prefix of the keywords that name their own columns of ids and times.
TABLES = {"readings": "", "events": "event_", "replacements": "replacement_", "assets": "asset_", "alarms": "alarm_"}
SIDE_TABLES = ("replacements", "assets", "alarms")
UNIT_ROLES = ("failed", "mode", "entry", "installed")
COLUMNS = (
    *("unit", "time", *UNIT_ROLES, "life", "tag", "value", "count", "last_good", "group", "alarm_code"),
    *("event_unit", "event_time", "replacement_unit", "replacement_time", "alarm_unit", "alarm_time", "asset_unit"),
)
CODES = ("failure_values", "renewal_values", "removal_values")
LISTS = ("sensors", "conditions", "covariates", "ignore")
SWITCHES = ("run_to_failure", "repaired", "all_failed", "day_first")
DUPLICATES = ("error", "mean", "min", "max")
_OTHER_LISTS = (*CODES, "component", "missing", "running_when", "limit")


def checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that were given, as plain data."""
    layout: dict[str, Any] = {}
    for key, value in keywords.items():
        if key not in Layout.__annotations__:
            known = list(Layout.__annotations__)
            raise OptionError(f"There is no keyword {key!r}.{suggestion(key, known)} There are: {', '.join(known)}.")
        if value is not None and ((plain := _plain(key, value)) not in ([], {}) or key in LISTS):
            layout[key] = plain
    if layout.get("duplicates", "error") not in DUPLICATES:
        raise OptionError(f"duplicates must be one of {list(DUPLICATES)}, not {layout['duplicates']!r}.")
    for key in ("running_when", "limit"):
        for text in layout.get(key, ()):
            Rule.parse(text, key)
    if "tag_pattern" in layout:
        tag_regex(layout["tag_pattern"])
    if "time_format" in layout:
        check_time_format(layout["time_format"])
    _check_codes(layout)
    return layout


def flag(key: str) -> str:
    """How a message names a keyword."""
    return f"--{key.replace('_', '-')} ({key}= in Python)"


def named_columns(layout: Mapping[str, Any]) -> list[str]:
    """Every column that the keywords name."""
    names = [name for key in (*LISTS, "component", "where") for name in layout.get(key, ())]
    names += [Rule.parse(text, key).column for key in ("running_when", "limit") for text in layout.get(key, ())]
    return [*filter(None, map(layout.get, COLUMNS)), *names]


def is_repaired(layout: Mapping[str, Any]) -> bool:
    """Whether a unit's clock runs on through several lives."""
    return any(layout.get(key) for key in ("repaired", "renewal_values", "component", "replacements"))


def is_log(layout: Mapping[str, Any]) -> bool:
    """Whether the events are a plant's log of what happened, and not a table made with a row for each life."""
    keys = (*CODES, *SIDE_TABLES, "all_failed", "component", "observed_from", "merge_within")
    return is_repaired(layout) and any(layout.get(key) for key in keys)


def _plain(key: str, value: Any) -> Any:
    if key in (*LISTS, *_OTHER_LISTS):
        return _texts(key, value)
    if key in SWITCHES:
        if value not in (True, False):
            raise OptionError(f"{key} must be True or False, not {value!r}.")
        return bool(value)
    if key == "where":
        if not isinstance(value, Mapping):
            raise OptionError(f"where must map columns to values, such as {{'Status': ['CLOSED']}}, not {value!r}.")
        return {tidy(name): _texts(key, values) for name, values in value.items()}
    if key in ("merge_within", "alarm_memory"):
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise OptionError(f"{flag(key)} must be a time above zero, in days where times are dates, not {value!r}.")
        return float(value)
    if isinstance(value, list | tuple | set | dict):
        raise OptionError(f"{flag(key)} takes one value, not {value!r}.")
    return tidy(value)


def _texts(key: str, value: Any) -> list[str]:
    if isinstance(value, Mapping) or not (pd.api.types.is_scalar(value) or pd.api.types.is_list_like(value)):
        raise OptionError(f"{flag(key)} takes a value or a list of them, not {value!r}.")
    return list(dict.fromkeys(map(tidy, [value] if pd.api.types.is_scalar(value) else value)))


def _check_codes(layout: Mapping[str, Any]) -> None:
    meanings: dict[str, str] = {}
    for key in CODES:
        if key in layout and layout.get("all_failed"):
            raise OptionError(f"With --all-failed every row is a failure, so leave out either that or {flag(key)}.")
        for code in layout.get(key, ()):
            if meanings.setdefault(value_key(code), key) != key:
                raise OptionError(f"{listed([code])} is in both {flag(meanings[value_key(code)])} and {flag(key)}.")
