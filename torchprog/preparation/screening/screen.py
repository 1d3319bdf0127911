"""The screen of a whole table: a gauge for each column, and what a standstill looks like."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchprog.arrays import Floats, Integers, Mask
from torchprog.preparation.screening.company import Company
from torchprog.preparation.screening.gauge import Gauge, Reason
from torchprog.preparation.screening.learning import learn_gauge
from torchprog.preparation.screening.series import Series
from torchprog.preparation.screening.standstill import learn_standstill, stopped_rows

_MOST_CELLS = 3_000_000  # A screen is learned from a sample of units with about so many.
_BLIND = Gauge()


class Verdict(NamedTuple):
    """What a screen makes of a table.

    Attributes:
        reasons: Each cell's `Reason`, which is zero where it is kept or empty. Shape (readings, columns).
        belief: The probability that a unit's readings in doubt are true, or zero if it has none. Shape (units,).
    """

    reasons: np.ndarray
    belief: Floats


@dataclass(frozen=True)
class Screen:
    """Judges tables whose rows are sorted by unit and then by time. Unit i has the rows `offsets[i]:offsets[i + 1]`.

    A unit's verdict depends on its own readings alone. `dataclasses.asdict` gives plain data.

    Attributes:
        gauges: One a column.
        stopped: For each column, the value below which it spoke of a standstill in training, or minus infinity.
    """

    gauges: list[Gauge]
    stopped: list[float]

    @classmethod
    def fit(
        cls,
        times: Floats,
        values: Floats,
        offsets: Integers,
        *,
        conditions: Collection[int] = (),
        failed: Mask | None = None,
        limits: Sequence[tuple[int, bool, float]] = (),
        logged: bool = True,
    ) -> Screen:
        """Learn how the columns behave, from readings of which a minority may be dirty.

        Args:
            times: Ages, shape (readings,).
            values: Shape (readings, columns), NaN where empty.
            offsets: Shape (units + 1,).
            conditions: The columns that are set rather than measured, which may leap and stand still.
            failed: Whether each unit's record ends in a failure, which shows the direction of wear best.
            limits: Known limits of wear: the column, whether it rises to the limit, and the value.
            logged: False for corrected values or residuals, in which no codes and no stuck sensors are looked for.
        """
        unit, columns = _owners(offsets), range(values.shape[1])
        failed = np.zeros(len(offsets) - 1, bool) if failed is None else failed
        if values.size > _MOST_CELLS:
            order = np.random.default_rng(0).permutation(len(failed))
            enough = np.searchsorted(np.diff(offsets)[order].cumsum(), _MOST_CELLS / len(columns)) + 1
            rows = np.isin(unit, order[: max(enough, 30)])
            times, values, unit = times[rows], values[rows], unit[rows]
        table = Company(times, values, unit, np.isin(columns, list(conditions)))
        below = learn_standstill(table)
        running = ~stopped_rows(values, below)
        table = Company(times[running], values[running], unit[running], table.conditions)
        own = [[limit[1:] for limit in limits if limit[0] == j] for j in columns]
        gauges = [learn_gauge(table, j, failed, own[j], logged) for j in columns]
        return cls(_sharing_codes(gauges, table), below.tolist())

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Screen:
        return cls([Gauge(**gauge) for gauge in state["gauges"]], state["stopped"])

    def judge(self, times: Floats, values: Floats, offsets: Integers, *, hindsight: bool = False) -> Verdict:
        """Find the readings to set aside.

        Args:
            times: As in `fit`, and so are `values` and `offsets`.
            hindsight: Without it, a reading's verdict depends on no later one, so a record may be cut afterwards. With
                it, the first readings of a jump that persisted are kept, and those of a stuck sensor are not.
        """
        unit, stopped = _owners(offsets), stopped_rows(values, np.array(self.stopped))
        verdict = self._by_column(times, values, unit, stopped, len(offsets) - 1, hindsight)
        if (more := self._dropped_together(values, verdict.reasons) & ~stopped).any():
            stopped |= more
            verdict = self._by_column(times, values, unit, stopped, len(offsets) - 1, hindsight)
        verdict.reasons[stopped] = ~np.isnan(values[stopped]) * Reason.STANDSTILL
        return verdict

    def _by_column(
        self, times: Floats, values: Floats, unit: Integers, stopped: Mask, units: int, hindsight: bool
    ) -> Verdict:
        reasons, belief = np.zeros_like(values, np.int8), np.zeros(units)
        whole = Series(times, times, unit, np.arange(len(unit)))
        first, running = whole.first, ~stopped
        for j, gauge in enumerate(self.gauges):
            if gauge == _BLIND:
                continue
            column = np.ascontiguousarray(values[:, j])
            series = whole._replace(values=column).where(running & ~np.isnan(column))
            suspects = gauge.suspects(series.values, first if series.unit is unit else series.first)
            if suspects.any():
                series = series.of_units(suspects)
                reasons[series.rows, j], chance = gauge.judge(series, hindsight)
                np.maximum.at(belief, series.unit[chance > 0], chance[chance > 0])
        return Verdict(reasons, belief)

    def _dropped_together(self, values: Floats, reasons: np.ndarray) -> Mask:
        """Standstills that training did not show.

        One sensor is lower than can be true and several are lower than usual, or else half of them are below their
        range. Wear may take a sensor down, so one such is not enough, and it must have left its range to count.
        """
        outside = np.array([gauge.low - gauge.margin for gauge in self.gauges])
        found = np.asarray((values < outside).any(1))
        if not len(rows := np.flatnonzero(found)):
            return found
        cells, falls = values[rows], np.array([-1 in gauge.wear for gauge in self.gauges])
        below, why = cells < outside, reasons[rows]
        unusual = below | ((cells < [gauge.seldom for gauge in self.gauges]) & ~falls)
        able = (~np.isnan(cells) & [gauge.jump < math.inf and not gauge.counter for gauge in self.gauges]).sum(1)
        untrue = (below & (why != Reason.KEPT) & (why < Reason.JUMP)).any(1)
        found[rows] = untrue & (unusual.sum(1) >= np.maximum(2, able / 3))
        found[rows] |= (below & ~falls).any(1) & (below.sum(1) >= np.maximum(2, able / 2))
        return found


def _owners(offsets: Integers) -> Integers:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _sharing_codes(gauges: list[Gauge], table: Company) -> list[Gauge]:
    """A column with two values cannot tell that the rarer one is a code. Two other columns can tell it."""
    codes = [code for gauge in gauges for code in gauge.codes]
    shared = {code for code in codes if codes.count(code) > 1}
    for j, gauge in enumerate(gauges if shared else []):
        distinct, counts = np.unique(table.series(j).values, return_counts=True)
        if len(distinct) == 2 and (rarer := float(distinct[counts.argmin()])) in shared:
            gauges[j] = replace(Gauge(), codes=[*gauge.codes, rarer])
    return gauges
