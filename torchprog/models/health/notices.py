"""Telling the user which rows were set aside."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.data.fleet import Label
from torchprog.data.healthlog import Readings, of_machine
from torchprog.errors import DataWarning
from torchprog.preparation.steady import FROZEN, GLITCH, SteadyState
from torchprog.reading.logclock import Clock

_TOLD = 3


def frozen_table(rules: SteadyState, readings: Readings, kinds: NDArray[np.int8], clock: Clock) -> pd.DataFrame:
    table = pd.DataFrame(rules.frozen(readings, kinds), columns=["sensor", "first", "last", "rows"])
    return table.assign(**{end: clock.to_user(table[end].to_numpy(float)) for end in ("first", "last")})


def tell_frozen(table: pd.DataFrame, label: Label) -> str:
    """The longest stretches, in a sentence."""
    longest = table.nlargest(_TOLD, "rows").sort_index().to_dict("records")
    told = [f"{each['sensor']!r} from {each['first']} to {each['last']} ({each['rows']} rows)" for each in longest]
    more = f", and {len(table) - _TOLD} shorter stretches" * (len(table) > _TOLD)
    return f"Rows{of_machine(label)} are set aside where a sensor was frozen at one value: {'; '.join(told)}{more}."


def warn_of_rows(
    rules: SteadyState,
    readings: Readings,
    kinds: NDArray[np.int8],
    before: NDArray[np.int8],
    clock: Clock,
    label: Label,
) -> None:
    """Warn of the glitches and frozen rows that `kinds` has beyond those of `before`."""
    if (count := int((kinds == GLITCH).sum() - (before == GLITCH).sum())) > 0:
        message = (
            f"Left out {count} readings{of_machine(label)} that are impossible, or far from the readings just before "
            "them. A jump that lasts counts after a few readings."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    if (count := int((kinds == FROZEN).sum() - (before == FROZEN).sum())) > 0:
        table, start = frozen_table(rules, readings, kinds, clock), readings.times[kinds == FROZEN][-count:][:1]
        message = tell_frozen(table[table["last"] >= clock.to_user(start)[0]], label)
        warnings.warn(f"{message} Have it checked.", DataWarning, stacklevel=3)
