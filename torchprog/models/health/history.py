"""A machine's rows and the steady readings that they give, kept so that new rows cost only their own work."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchprog.arrays import Floats
from torchprog.data.healthlog import Readings
from torchprog.preparation.steady import USED, SteadyState

# No rule looks further back than this many used rows.
_MEMORY = 50


class History(NamedTuple):
    """The rows as they were given, the kind of each, their steady averages, and the number of rows in each average."""

    readings: Readings
    kinds: NDArray[np.int8]
    steady: Readings
    sizes: Floats

    @classmethod
    def of(cls, readings: Readings, rules: SteadyState) -> History:
        kinds = rules.kinds(readings)
        return cls(readings, kinds, *rules.averages(readings.select(kinds == USED)))

    def changed(self, readings: Readings, rules: SteadyState) -> tuple[History, int]:
        """The history of other rows, and how many of the first steady readings it shares with this one."""
        used = np.flatnonzero(self.kinds[: _shared(self.readings, readings)] == USED)
        if len(used) <= 2 * _MEMORY + rules.revisable:
            new = History.of(readings, rules)
        else:
            settled = used[-1 - rules.revisable]
            start = used[-1 - rules.revisable - _MEMORY]
            kinds = np.r_[self.kinds[:settled], rules.kinds(readings.select(slice(start, None)))[settled - start :]]
            # The average that holds the first unsettled row is made anew.
            period = rules.periods(readings.times[settled])
            row, kept = (np.searchsorted(rules.periods(each.times), period) for each in (readings, self.steady))
            steady, sizes = rules.averages(readings.select(slice(row, None)).select(kinds[row:] == USED))
            new = History(
                readings, kinds, self.steady.select(slice(kept)).then(steady), np.r_[self.sizes[:kept], sizes]
            )
        return new, _shared(self.steady, new.steady)

    def to_state(self) -> list[torch.Tensor]:
        return [torch.tensor(part) for part in (*self.readings, self.kinds, *self.steady, self.sizes)]

    @classmethod
    def from_state(cls, state: Any) -> History:
        times, values, kinds, steady_times, steady_values, sizes = (part.numpy() for part in state)
        return cls(Readings(times, values), kinds, Readings(steady_times, steady_values), sizes)


def _shared(first: Readings, second: Readings) -> int:
    """The number of rows with which both begin."""
    count = min(len(first.times), len(second.times))
    (times, a), (other_times, b) = first.select(slice(count)), second.select(slice(count))
    same = (times == other_times) & ((a == b) | (np.isnan(a) & np.isnan(b))).all(1)
    return count if same.all() else int(same.argmin())
