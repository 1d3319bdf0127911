"""What else goes with some odd readings. Dirt strikes at random, whereas a regime or a fault shows elsewhere too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.preparation.screening.series import Series, changes


@dataclass(frozen=True)
class Company:
    """A training table.

    Attributes:
        times: Shape (readings,).
        values: Shape (readings, columns).
        unit: Shape (readings,).
        conditions: Which columns are operating conditions, shape (columns,).
    """

    times: Floats
    values: Floats
    unit: Integers
    conditions: Mask

    def series(self, column: int) -> Series:
        return Series.of(np.ascontiguousarray(self.values[:, column]), self.times, self.unit)

    @cached_property
    def progress(self) -> Floats:
        """How far through its unit's record each reading lies, from 0 to 1."""
        runs = Series(self.times, self.times, self.unit, self.unit).runs(self.unit)
        return (runs.place + 0.5) / runs.length

    @cached_property
    def _ranks(self) -> Floats:
        table = pd.DataFrame(self.values)
        return ((table.rank() - 0.5) / table.count()).fillna(0.5).to_numpy()

    def shifted(self, rows: Integers) -> Mask:
        """The columns that are unusually high or low in these rows."""
        return self._unusual(self._ranks[rows], rows)

    def goes_with(self, rows: Integers, column: int) -> tuple[bool, bool, bool]:
        """Whether these rows of a column go with a condition, with another sensor, and with a stage of life."""
        others = self.shifted(rows) & (np.arange(len(self.conditions)) != column)
        by_stage = self._unusual(self.progress[rows, None], rows)[0]
        return bool(others[self.conditions].any()), bool(others[~self.conditions].any()), bool(by_stage)

    def _unusual(self, ranks: Floats, rows: Integers) -> Mask:
        # Neighbouring rows are much alike, so each stretch of them counts once. A rank's variance is 1/12.
        stretches = (changes(rows - np.arange(len(rows))) | changes(self.unit[rows])).sum()
        return np.abs(ranks.mean(0) - 0.5) > max(0.2, 4 / np.sqrt(12 * stretches))
