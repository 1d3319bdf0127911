"""A plan's costs and times, checked, and as a value for each unit."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchprog.data.fleet import Label
from torchprog.errors import OptionError
from torchprog.prognosis import Prognosis
from torchprog.reading.cells.labels import fold, listed

Term = float | Mapping[Label, float]


def check_terms(terms: Mapping[str, Any], *, zero: bool = False) -> None:
    """Each of those that are given must be a number, or a mapping of numbers, above zero or with `zero` not below."""
    for name, term in terms.items():
        for value in term.values() if isinstance(term, Mapping) else [] if term is None and zero else [term]:
            if not isinstance(value, Real) or not 0 <= float(value) < math.inf or not (zero or value):
                raise OptionError(
                    f"The {name} must be a number{', zero or more' if zero else ' above zero'}, not {value!r}."
                )


def parts_of(prognosis: Prognosis) -> np.ndarray | None:
    return prognosis.standing.parts if prognosis.standing else None


def by_unit(term: Term, name: str, prognosis: Prognosis) -> Tensor:
    """From one number, or one for each kind of part. Shape (units,)."""
    if not isinstance(term, Mapping):
        return prognosis.age.new_full((len(prognosis),), term)
    if (parts := parts_of(prognosis)) is None:
        raise OptionError(f"Give one {name} for all units, not one for {listed(term)}: they have no --component.")
    given = {fold(part): value for part, value in term.items()}
    if absent := [part for part in dict.fromkeys(parts) if fold(part) not in given]:
        raise OptionError(f"Give the {name} of every component: {listed(absent)} is not among {listed(term, 20)}.")
    return prognosis.age.new_tensor([given[fold(part)] for part in parts])


def failure_costs(cost: Term, prognosis: Prognosis) -> Tensor:
    """From one number, or one for each mode or for each kind of part. Shape (units, modes)."""
    modes = prognosis.modes
    if isinstance(cost, Mapping):
        given = {fold(mode): value for mode, value in cost.items()}
        if set(given) == set(map(fold, modes)):
            return prognosis.age.new_tensor([given[fold(mode)] for mode in modes]).expand(len(prognosis), -1)
        if parts_of(prognosis) is None:
            raise OptionError(
                f"Give one unplanned cost for each of the model's modes ({listed(modes, 20)}), not for "
                f"{listed(cost, 20)}; or give one number for all."
            )
    return by_unit(cost, "unplanned cost", prognosis)[:, None].expand(-1, len(modes))
