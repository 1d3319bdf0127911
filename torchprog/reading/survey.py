"""Guessing what the columns of an unknown table are, for `check` to suggest. Nothing is ever read by these guesses."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchprog.errors import DataError
from torchprog.reading.assembly.doubts import looks_like_count
from torchprog.reading.assembly.outcomes import FAILURE, MEANINGS
from torchprog.reading.assembly.units import looks_like_id
from torchprog.reading.cells.dates import to_times
from torchprog.reading.cells.formats import coded_as
from torchprog.reading.cells.labels import fold, to_labels, value_key
from torchprog.reading.cells.numbers import is_numeric, split_numbers
from torchprog.reading.columns import FILE

_MOST_STATES = 12
_NAMES = {
    "unit": r"unit|machine|asset|equip|serial|engine|device|turbine|pump|vehicle|(^|[ _])id$",
    "meter": r"hour|hrs|cycle|kilomet|(^|[ _])km|mile|(^|[ _])age|years?|months?|days?|time|life|upper",
    "installed": r"install|commission|in.service|built|start.?up",
    "last_good": r"lower|last.?(good|ok|seen|insp)|previous",
    "ended": r"finish|end|clos|complet|fail",
    "component": r"^(comp(onent)?|part|sub-?system|assembly)([ _]?(name|id))?$",
    "failed": r"fail|stat(us|e)|type|event|censor|outcome|result|broke|dead",
    "mode": r"mode|cause",
    "clerical": r"cost|price|order|number|(^|[ _])(no|nr|id)\.?$|plant|site|down.?time|duration",
    "tag": r"^(tag|point|signal|sensor|channel|variable)([ _]?(name|id))?$",
    "value": r"^(value|val|pv|reading)$",
    "alarm_code": r"code|alarm|error|fault",
}
_VALUES = {
    "failure_values": r"fail|br[eo]a?k|correct|emerg|unplan|fault|repair|^(cm|em|bd|pm0?1|dead|down)$",
    "renewal_values": r"prevent|^plann|replac|renew|swap|overhaul|^(pm|pm0?2)$",
    "removal_values": r"scrap|retir|sold|remov|decommis|dispos",
}
_VOID = r"cancel|reject|void|delet|duplic|^open|draft|^new$"


@dataclass
class Survey:
    """What a table seems to hold.

    Attributes:
        keywords: Those under which it may be read.
        states: For each column of a few values, each value with its number of rows.
        sensors: The columns of numbers that have no other role.
        repeats: Whether a unit has several rows.
    """

    keywords: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[str, int]] = field(default_factory=dict)
    sensors: list[str] = field(default_factory=list)
    repeats: bool = False


def survey(frame: pd.DataFrame, given: dict[str, Any]) -> Survey:
    """`given` are the keywords whose columns the table has. They are kept."""
    columns = {name: frame[name] for name in frame.columns if name != FILE}
    with warnings.catch_warnings(action="ignore"):
        dates = [name for name, column in columns.items() if _holds_dates(column)]
        numbers = [name for name, column in columns.items() if name not in dates and _holds_numbers(column)]
    words = [name for name in columns if name not in dates + numbers]
    coded = {name: form[0] for name in numbers if (form := coded_as(split_numbers(columns[name])[0]))}
    found = dict(given)

    def choose(role: str, *pools: list[str]) -> None:
        free = [name for pool in pools for name in pool if name not in found.values()]
        if role not in found and free:
            found[role] = free[0]

    def named(kind: str, pool: list[str]) -> list[str]:
        return [name for name in pool if re.search(_NAMES[kind], fold(name))]

    choose("count", [name for name in numbers if looks_like_count(columns[name])])
    choose("installed", named("installed", dates))
    choose("last_good", named("last_good", dates + numbers))
    choose("component", named("component", words))
    if (tags := named("tag", words)) and (values := named("value", list(columns))):
        found = {"tag": tags[0], "value": values[0]} | found
    choose(
        "unit",
        list(filter(looks_like_id, words + numbers)),
        [name for name in named("unit", words) if not named("failed", [name])],
    )
    meters = [name for name in named("meter", numbers) if not dates or _counts_up(frame, name, found.get("unit"))]
    choose("time", named("meter", list(coded)), meters, named("ended", dates), dates, list(coded))
    if found.get("time") in coded:
        found["time_format"] = coded[found["time"]]

    free = [
        name for name in words + named("failed", numbers) if name not in found.values() or name == found.get("failed")
    ]
    states = {name: counts for name in free if len(counts := _counts(columns[name])) <= _MOST_STATES}
    # Remarks differ from row to row, and statuses repeat.
    states = {
        name: each for name, each in states.items() if name in named("failed", free) or 2 * len(each) <= len(frame)
    }
    for name, counts in states.items():
        if (kept := [value for value in counts if not re.search(_VOID, fold(value))]) and len(kept) < len(counts):
            found.setdefault("where", {})[name] = kept
    choose("mode", named("mode", list(states)))
    ranked = [name for name in states if name not in found.get("where", {})]
    choose("failed", [name for name in ranked if _meanings(states[name]) is not None], named("failed", ranked))
    if (failed := found.get("failed")) in states:
        counts = states[failed]
        meanings = _meanings(counts)
        found |= {"failure_values": [min(counts, key=counts.__getitem__)]} if meanings is None else meanings

    sensors = [name for name in numbers if name not in found.values() and name not in named("clerical", numbers)]
    tags = list(map(str, to_labels(columns[found["tag"]])[1])) if "tag" in found else sensors
    if "unit" not in found and (pattern := _tag_pattern(tags)):
        found["tag_pattern"] = pattern
    elif sensors or "count" not in found:
        others = [name for name in words if name not in states or name not in named("failed", words)]
        choose("unit", [name for name in others if 1 < columns[name].nunique() <= len(frame) / 2])
    if found.get("time") in meters and (unused := [name for name in dates if name not in found.values()]):
        found["ignore"] = unused
    found["alarm_code"] = next(
        iter(named("alarm_code", [name for name in columns if name not in found.values()])), None
    )
    repeats = "unit" in found and not columns[found["unit"]].is_unique
    return Survey(
        {key: value for key, value in found.items() if value},
        states,
        sensors + [found.get("value")] * ("tag" in found),
        repeats,
    )


def _holds_dates(column: pd.Series) -> bool:
    for day_first in (True, False):
        try:
            return isinstance(to_times(column.iloc[:1000], day_first), pd.DatetimeIndex)
        except DataError:
            continue
    return False


def _holds_numbers(column: pd.Series) -> bool:
    try:
        numbers, text = split_numbers(column)
    except DataError:
        return False
    return is_numeric(numbers, text) and not np.isnan(numbers).all()


def _counts_up(frame: pd.DataFrame, name: str, unit: str | None) -> bool:
    values = pd.Series(split_numbers(frame[name])[0])
    steps = values.groupby(pd.factorize(frame[unit])[0]).diff() if unit else values.diff()
    return bool((steps > 0).any() and not (steps < 0).any())


def _counts(column: pd.Series) -> dict[str, int]:
    codes, labels = to_labels(column)
    counts = dict(zip(map(str, labels), np.bincount(codes + 1, minlength=len(labels) + 1)[1:].tolist(), strict=True))
    return dict(Counter(counts).most_common())


def _meanings(counts: dict[str, int]) -> dict[str, list[str]] | None:
    """The keywords that a column of outcomes needs, or None if no value looks like a failure."""
    kinds = [MEANINGS.get(value_key(value)) for value in counts]
    if None not in kinds or {fold(value) for value in counts} <= {"left", "interval", "right", "exact"}:
        return {}
    found: dict[str, list[str]] = {}
    for value, kind in zip(counts, kinds, strict=True):
        keys = [key for key, pattern in _VALUES.items() if kind == FAILURE or re.search(pattern, fold(value))]
        if keys:
            found.setdefault(keys[0], []).append(value)
    return found if "failure_values" in found else None


def _tag_pattern(tags: list[str]) -> str | None:
    """Tags that a separator splits into several machines, which have sensors in common."""
    for separator in "./:_- ":
        pairs = [tag.rpartition(separator)[::2] for tag in tags if separator in tag.strip(separator)]
        left, right = ({pair[side] for pair in pairs} for side in (0, 1))
        if len(left) > 1 and 2 * len(pairs) > len(tags) and len(right) < len(pairs):
            numbered = [all(re.search(r"\d", each) for each in side) for side in (left, right)]
            return separator.join(["{unit}", "{sensor}"][:: -1 if numbered == [False, True] else 1])
    return None
