"""Which unit each row of the two tables belongs to."""

import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from torchprog.arrays import Integers, Mask
from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import Label, fold, listed, natural_key, to_labels


def match_units(
    read_unit: pd.Series, event_unit: pd.Series, untimed: tuple[Mask, Mask], run_to_failure: bool
) -> tuple[list[Label], Integers, Integers]:
    """The sorted ids, and the index into them of each readings row and each events row, or -1 for one left out.

    Args:
        read_unit: The ids of the readings.
        event_unit: The ids of the events.
        untimed: The rows of each table whose time is empty.
        run_to_failure: Whether the user has said what became of units without an events row.
    """
    read, read_ids = to_labels(read_unit)
    read, read_ids = _without(untimed[0], read, read_ids, "readings", "a unit or a time")
    logged, logged_ids = to_labels(event_unit)
    known = set(map(fold, read_ids))
    strangers = np.array([*(fold(label) not in known for label in logged_ids), True])[logged]
    logged, logged_ids = _without(
        untimed[1] & strangers, logged, logged_ids, "events", "a unit, or a time and readings"
    )
    spelt = {fold(label): label for label in read_ids}
    logged_ids = [spelt.get(fold(label), label) for label in logged_ids]
    unlogged, unread = _only_in(read_ids, logged_ids), _only_in(logged_ids, read_ids)
    if alike := _look_alikes(unread, unlogged):
        pairs = ", ".join(f"{a!r} as {b!r}" for a, b in list(alike.items())[:3])
        message = f"The two tables spell {len(alike)} ids differently. Taking the events' {pairs}."
        warnings.warn(message, DataWarning, stacklevel=2)
        # A spreadsheet strips leading zeros, so the longer spelling is the user's own.
        longer = {b: a for a, b in alike.items() if len(str(a)) > len(str(b))}
        logged_ids = [longer.get(alike.get(label, label), alike.get(label, label)) for label in logged_ids]
        read_ids = [longer.get(label, label) for label in read_ids]
        unlogged, unread = _only_in(read_ids, logged_ids), _only_in(logged_ids, read_ids)
    if unlogged and unread and len(unlogged) == len(read_ids):
        raise DataError(
            f"No id is in both tables: the readings have {listed(read_ids)}, and the events {listed(logged_ids)}. "
            "Spell them alike, or name the right columns with --unit and --event-unit (unit=, event_unit= in Python)."
        )
    if unlogged and logged_ids and not run_to_failure:
        message = f"Units {listed(unlogged)} have readings but no events row, and are taken as still running."
        if unread:
            message += f" Units {listed(unread)} have an events row but no readings: are some ids misspelt?"
        warnings.warn(message, DataWarning, stacklevel=2)
    units = sorted({*read_ids, *logged_ids}, key=natural_key)
    position = {label: i for i, label in enumerate(units)}
    read, logged = (
        np.array([*(position[label] for label in ids), -1])[codes]
        for ids, codes in ((read_ids, read), (logged_ids, logged))
    )
    return units, read, logged


def _without(blank: Mask, codes: Integers, ids: list[Label], title: str, lacking: str) -> tuple[Integers, list[Label]]:
    """Leave out a few rows, such as a footer, and the ids that only they have. Many such rows are a mistake."""
    blank = blank | (codes < 0)
    if not (count := blank.sum()):
        return codes, ids
    named = listed(ids[code] for code in np.unique(codes[blank & (codes >= 0)]))
    problem = f"{count} of the {len(blank)} rows of the {title} lack {lacking}" + (f" ({named})" if named else "")
    if count > max(2, 0.2 * len(blank)) or blank.all():
        raise DataError(f"{problem}. Fill them in on every row.")
    warnings.warn(f"{problem}, and are left out.", DataWarning, stacklevel=2)
    used = np.unique(codes[~blank])
    return np.where(blank, -1, np.searchsorted(used, codes)), [ids[code] for code in used]


def _only_in(labels: list[Label], others: list[Label]) -> list[Label]:
    known = set(others)
    return [label for label in labels if label not in known]


def _look_alikes(labels: list[Label], others: list[Label]) -> dict[Label, Label]:
    """Pairs that differ only in leading zeros and punctuation, and have no third look-alike."""

    def key(label: Label) -> tuple[str, ...]:
        return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", fold(label)))

    if not labels:
        return {}
    counts, other = Counter(map(key, [*labels, *others])), {key(label): label for label in others}
    return {label: other[key(label)] for label in labels if key(label) in other and counts[key(label)] == 2}
