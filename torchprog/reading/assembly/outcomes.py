"""What the words and codes in the column `failed` mean."""

import difflib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchprog.arrays import Integers
from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import EMPTY_WORDS, Label, listed, to_labels, value_key
from torchprog.reading.layout import CODES, flag

# Of several rows at one time, the highest kind wins.
BLANK, SEEN, CENSORED, RENEWAL, REMOVAL, FAILURE = range(6)

_WORDS = {
    FAILURE: "1 true t yes y x ✓ f failed fail failure wahr ja j oui vrai sí si sim verdadero",
    CENSORED: "0 false no n s running censored suspended suspension survived working "
    "falsch nein non faux não nee falso",
    REMOVAL: "removed retired scrapped sold",
}
MEANINGS = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_INTERVALS = {"left": FAILURE, "interval": FAILURE, "exact": FAILURE, "right": CENSORED}


def kinds_of(column: pd.Series, title: str, layout: Mapping[str, Any], strict: bool) -> Integers:
    """The kind of each row. `title` is that of the column's table."""
    codes, labels = to_labels(column)
    keys = [value_key(label) for label in labels]
    meanings = dict.fromkeys(EMPTY_WORDS, BLANK) | _plain_words(keys, layout)
    named = {
        value_key(code): kind
        for key, kind in zip(CODES, (FAILURE, RENEWAL, REMOVAL), strict=True)
        for code in layout.get(key, ())
    }
    if strict:
        _check_codes(column, title, layout, dict(zip(keys, labels, strict=True)), named)
    meanings |= named
    unknown = [i for i, key in enumerate(keys) if key not in meanings]
    # In a log, most rows are neither here nor there. But some word must be known to mean a failure.
    in_log = any(layout.get(key) for key in ("renewal_values", "component", "replacements"))
    if unknown and "failure_values" not in layout:
        problem = (
            f"The column {column.name!r} holds {listed(labels[i] for i in unknown)}, first in row "
            f"{np.isin(codes, unknown).argmax() + 1} of the {title}."
        )
        if not (in_log and (not strict or FAILURE in map(meanings.get, keys))):
            raise DataError(
                f"{problem} Say which values mean a failure with {flag('failure_values')}, or write 1, yes or F for a "
                "failure and 0, no or S for a unit that was still running."
            )
        warnings.warn(f"{problem} Those rows end no life: see --failure-values.", DataWarning, stacklevel=2)
    return np.array([*(meanings.get(key, SEEN) for key in keys), BLANK])[codes]


def _plain_words(keys: list[str], layout: Mapping[str, Any]) -> dict[str, int]:
    if "failure_values" in layout:  # The plant has codes of its own, in which 0 may well mean a failure.
        return {word: kind for word, kind in MEANINGS.items() if kind == REMOVAL}
    words = MEANINGS | (_INTERVALS if "last_good" in layout else {})
    if {"t", "true"} & set(keys):
        words["f"] = CENSORED
    if "n" in keys:
        del words["s"]  # Beside "n" it may be sí or sim.
    return words


def _check_codes(
    column: pd.Series, title: str, layout: Mapping[str, Any], labels: dict[str, Label], named: dict[str, int]
) -> None:
    """A code that occurs nowhere is refused if no failure is left, or if it looks like a slip for another."""
    free = [key for key in labels if key not in named]
    for key in CODES:
        if labels and (absent := [code for code in layout.get(key, ()) if value_key(code) not in labels]):
            alike = [each for code in absent for each in difflib.get_close_matches(value_key(code), free, 1, 0.5)]
            problem = (
                f"No row of the {title} has {listed(absent)} in the column {column.name!r}, though {flag(key)} names "
                f"it. The column holds {listed(labels.values(), 10)}."
            )
            if alike or (key == "failure_values" and len(absent) == len(layout[key])):
                raise DataError(problem)
            warnings.warn(problem, DataWarning, stacklevel=2)
