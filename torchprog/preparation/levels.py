"""Text covariates as numbers: one indicator for each level but the commonest."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.reading.cells.labels import find_name, fold, natural_key
from torchprog.reading.cells.numbers import to_numbers

_MOST_LEVELS = 20


def common_levels(cells: np.ndarray) -> list[str]:
    """The levels that several units share, the commonest first. Free text, such as a comment, has none."""
    counts = Counter(cell for cell in cells if cell)
    ranked = sorted(counts, key=lambda level: (-counts[level], natural_key(level)))
    levels = [level for level in ranked[:_MOST_LEVELS] if counts[level] > 1]
    return levels if len(levels) > 1 and 2 * sum(counts[level] for level in levels) > counts.total() else []


def with_indicators(fleet: Fleet, levels: dict[str, list[str]]) -> tuple[Fleet, dict[str, list[str]]]:
    """Turn text covariates into numeric ones, which are empty for a unit whose level is not among `levels`.

    Returns:
        The fleet, and each covariate's levels that were not among them.
    """
    names, columns, unknown = list(fleet.covariates), [fleet.covariate_values], {}
    for name, known in levels.items():
        cells = _cells(fleet, name)
        position = {_key(level): i for i, level in enumerate(known)}
        index = np.array([position.get(_key(cell), -1) for cell in cells], dtype=int)[:, None]
        names += [f"{name}={level}" for level in known[1:]]
        columns.append(np.where(index < 0, np.nan, index == np.arange(1, len(known))))
        if others := {cell for cell in cells if cell and _key(cell) not in position}:
            unknown[name] = sorted(others, key=natural_key)
    return replace(fleet, covariates=tuple(names), covariate_values=np.hstack(columns), categories={}), unknown


def with_numbers(fleet: Fleet, numeric: list[str]) -> Fleet:
    """Read as numbers the covariates that were numbers in training, and that a stray word has turned into text."""
    if not (names := [found for name in numeric if (found := find_name(name, fleet.categories))]):
        return fleet
    columns = [to_numbers(pd.Series(fleet.categories[name], name=name)) for name in names]
    values = np.column_stack([fleet.covariate_values, *columns])
    return replace(fleet, covariates=(*fleet.covariates, *names), covariate_values=values)


def _cells(fleet: Fleet, name: str) -> list[str]:
    if found := find_name(name, fleet.categories):
        return list(fleet.categories[found])
    if found := find_name(name, fleet.covariates):
        # In a small table, the levels that occur may all look like numbers, or all be empty.
        values = fleet.covariate_values[:, fleet.covariates.index(found)]
        return ["" if np.isnan(value) else f"{value:.15g}" for value in values]
    raise DataError(
        f"The model was fitted with the covariate {name!r}, which this fleet lacks. Give an events table with that "
        "column, with empty cells where it is unknown."
    )


def _key(level: str) -> str:
    return str(int(level)) if level.isascii() and level.isdigit() and len(level) < 16 else fold(level)
