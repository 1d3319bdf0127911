"""Which unit each row of the two tables belongs to."""

import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.data.assembly.layout import Columns
from torchprog.data.parsing.labels import Label, fold, listed, natural_key, to_labels
from torchprog.errors import DataError, DataWarning

Integers = NDArray[np.int64]


def match_units(readings: Columns, events: Columns) -> tuple[list[Label], Integers, Integers]:
    """The sorted ids, and the index into them of each readings row and each events row, or -1 where it has no id."""
    (read, read_ids), (logged, logged_ids) = _ids(readings), _ids(events)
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
    if unlogged and logged_ids and not readings.layout.get("run_to_failure"):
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


def _ids(table: Columns) -> tuple[Integers, list[Label]]:
    return to_labels(table.require("unit") if table.names else pd.Series([]))


def _only_in(labels: list[Label], others: list[Label]) -> list[Label]:
    known = set(others)
    return [label for label in labels if label not in known]


def _look_alikes(labels: list[Label], others: list[Label]) -> dict[Label, Label]:
    """Pairs that differ only in leading zeros and punctuation, and have no third look-alike."""

    def key(label: Label) -> tuple[str, ...]:
        return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", fold(label)))

    counts, other = Counter(map(key, [*labels, *others])), {key(label): label for label in others}
    return {label: other[key(label)] for label in labels if key(label) in other and counts[key(label)] == 2}
