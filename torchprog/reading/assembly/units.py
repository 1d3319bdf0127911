"""Which machine each row of the tables belongs to."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from torchprog.arrays import Integers, Mask
from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import Label, fold, listed, natural_key, to_labels
from torchprog.reading.layout import TABLES

_ID_NAME = re.compile(
    r"((unit|machine|asset|equipment|equip|serial|engine|device|turbine|pump|motor|vehicle|drive|cell)"
    r"[ _.-]?(id|no\.?|nr\.?|num|number|name|code)?|id|s/?n)"
)


def looks_like_id(name: str) -> bool:
    return _ID_NAME.fullmatch(fold(name)) is not None


def match_units(
    columns: Mapping[str, pd.Series], untimed: Mapping[str, Mask], unlisted: Collection[str], whole: bool
) -> tuple[list[Label], dict[str, Integers]]:
    """The sorted ids, and for each table the index into them of each row, or -1 for one that is left out.

    Args:
        columns: The ids of each table that is given, by its title. The first one's spelling is kept.
        untimed: The rows of each table that need a time and have none. An events row of a known unit needs none.
        unlisted: Folded ids to leave out.
        whole: Whether tables with no id in common are a mistake.
    """
    spelt: dict[str, Label] = {}
    found: dict[str, tuple[Integers, list[str]]] = {}
    for title, column in columns.items():
        codes, labels = to_labels(column)
        keys = list(map(fold, labels))
        lacking, blank = "a unit or a time", untimed[title]
        if title == "events":
            lacking = "a unit, or a time and readings"
            blank = blank & np.array([*(key not in spelt for key in keys), True])[codes]
        codes = _without(blank, codes, labels, title, lacking)
        used = np.flatnonzero(np.bincount(codes + 1, minlength=len(keys) + 1)[1:]).tolist()
        own = {keys[i]: labels[i] for i in used}
        if spelt and own:
            alias = _reconcile(own, spelt, title, next(iter(found)), whole)
            keys = [alias.get(key, key) for key in keys]
            own = {alias.get(key, key): label for key, label in own.items()}
        if title != "alarms":  # Alarms alone make no machine.
            spelt = spelt | {key: label for key, label in own.items() if key not in spelt}
        found[title] = codes, keys
    order = [key for key in spelt if key not in unlisted]
    if len(found) > 1:
        order.sort(key=lambda key: natural_key(spelt[key]))
    position = {key: i for i, key in enumerate(order)}
    index = {
        title: np.array([*(position.get(key, -1) for key in keys), -1])[codes] for title, (codes, keys) in found.items()
    }
    return [spelt[key] for key in order], index


def _reconcile(own: dict[str, Label], spelt: dict[str, Label], title: str, first: str, whole: bool) -> dict[str, str]:
    """Pair a table's unknown ids with known ones that look alike. Gives their keys, and may respell the known."""
    strangers = [key for key in own if key not in spelt]
    alias = _look_alikes(strangers, [key for key in spelt if key not in own])
    if alias:
        pairs = ", ".join(f"{own[a]!r} as {spelt[b]!r}" for a, b in list(alias.items())[:3])
        message = f"The two tables spell {len(alias)} ids differently. Taking the {title}' {pairs}."
        warnings.warn(message, DataWarning, stacklevel=2)
        # A spreadsheet strips leading zeros, so the longer spelling is the user's own.
        spelt |= {b: own[a] for a, b in alias.items() if len(a) > len(b)}
    elif whole and len(strangers) == len(own) and (first != "events" or title == "alarms"):
        key = TABLES[title] + "unit"
        raise DataError(
            f"No id is in both tables: the {first} have {listed(spelt.values())}, and the {title} "
            f"{listed(own.values())}. Spell them alike, or name the right columns with --unit and "
            f"--{key.replace('_', '-')} (unit=, {key}= in Python)."
        )
    if title == "alarms" and (unknown := [own[key] for key in strangers if key not in alias]):
        message = f"Leaving out the alarms of {listed(unknown)}, which are in no other table."
        warnings.warn(message, DataWarning, stacklevel=2)
    return alias


def _without(blank: Mask, codes: Integers, ids: list[Label], title: str, lacking: str) -> Integers:
    """Leave out a few rows, such as a footer. Many such rows are a mistake."""
    blank = blank | (codes < 0)
    if not (count := blank.sum()):
        return codes
    named = listed(ids[code] for code in np.unique(codes[blank & (codes >= 0)]))
    problem = f"{count} of the {len(blank)} rows of the {title} lack {lacking}" + (f" ({named})" if named else "")
    if count > max(2, 0.2 * len(blank)) or blank.all():
        raise DataError(f"{problem}. Fill them in on every row.")
    warnings.warn(f"{problem}, and are left out.", DataWarning, stacklevel=2)
    return np.where(blank, -1, codes)


def _look_alikes(keys: list[str], others: list[str]) -> dict[str, str]:
    """Pairs that differ only in leading zeros and punctuation, and have no third look-alike."""

    def bare(key: str) -> tuple[str, ...]:
        return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", key))

    if not keys or not others:
        return {}
    counts, other = Counter(map(bare, [*keys, *others])), {bare(key): key for key in others}
    return {key: other[bare(key)] for key in keys if bare(key) in other and counts[bare(key)] == 2}
