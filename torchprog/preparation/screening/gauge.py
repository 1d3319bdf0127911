"""How one sensor behaves when it works, and the verdict on each of its readings."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.preparation.screening.series import Series

PLAUSIBLE = 10.0  # Ranges beyond the known one, to which a fault may take a sensor in one step.
SUDDEN = 3.1  # Usual steps. A sensor that moves further to one exact value did not drift there.
_PERSISTS = 3  # Readings at a new level, after which it is believed.
_BURST = 6  # A shorter stay outside the range, from which the sensor came back, was no fault.
_LEAST_BELIEF = 0.02


class Reason(IntEnum):
    """Why a reading is set aside. One that is `IN_DOUBT` is a jump so recent that it may yet prove true."""

    KEPT = 0
    IMPOSSIBLE = 1
    STUCK = 2
    STANDSTILL = 3
    OUT_OF_RANGE = 4
    JUMP = 5
    IN_DOUBT = 6


@dataclass(frozen=True)
class Gauge:
    """What training showed of one sensor, in its own unit. The defaults keep every reading.

    Attributes:
        low: With `high`, the range of its true readings.
        margin: By how much a reading must pass that range to count as outside it.
        least: With `most`, the bounds beyond which no reading is believed, however it got there.
        seldom: A running machine seldom reads less.
        step: The usual change between two readings.
        jump: A larger departure from the latest readings is abrupt.
        recovery: The same against the direction of wear, where that is less.
        gap: The longest usual time that three readings take. Over a longer one, a sensor may move further.
        life: The usual age at the end of a record.
        repeats: So many equal readings in a row show that it is stuck.
        rests: Values at which it may stay all the same, such as the end of its scale.
        codes: Values that stand for no reading.
        drops_out: Whether it is never zero when it works, so that a fall to exactly zero is a dead channel.
        wear: The directions, 1 and -1, in which wear takes it.
        limit: The direction of a known limit of wear, which `low` and `high` then include, or 0.
        counter: Whether it counts events, and so may leap by any amount and then stand still.
    """

    low: float = -math.inf
    high: float = math.inf
    margin: float = 0.0
    least: float = -math.inf
    most: float = math.inf
    seldom: float = -math.inf
    step: float = 0.0
    jump: float = math.inf
    recovery: float = math.inf
    gap: float = math.inf
    life: float = 1.0
    repeats: float = math.inf
    rests: list[float] = field(default_factory=list)
    codes: list[float] = field(default_factory=list)
    drops_out: bool = False
    wear: list[int] = field(default_factory=list)
    limit: int = 0
    counter: bool = False

    def suspects(self, values: Floats, first: Mask) -> Mask:
        """A quick sieve. A unit none of whose readings it catches has nothing to set aside."""
        found = (values < max(self.low - self.margin, self.least)) | (values > min(self.high + self.margin, self.most))
        for code in self.codes + [0.0] * self.drops_out:
            found |= values == code
        step, within = np.diff(values), ~first[1:]
        twice = within[1:] & within[:-1]
        if self.jump < math.inf:
            fall, rise = self._abrupt
            for lag, change, inside in ((1, step, within), (2, values[2:] - values[:-2], twice)):
                found[lag:] |= ((change < -fall) | (change > rise)) & inside
        if self.repeats < math.inf:
            ties, more = np.flatnonzero((step == 0) & within), int(self.repeats) - 2
            found[ties[more:][ties[more:] - ties[:-more] == more]] = True
        return found

    def judge(self, series: Series, hindsight: bool) -> tuple[np.ndarray, Floats]:
        """Each reading's `Reason`, and the probability that it is true if it is in doubt."""
        count = len(series.values)
        reason, belief, left = np.zeros(count, np.int8), np.zeros(count), series._replace(rows=np.arange(count))
        rules = {Reason.IMPOSSIBLE: self._impossible, Reason.STUCK: self.stuck}
        if self.jump < math.inf:
            rules |= {Reason.OUT_OF_RANGE: self._out_of_range}
        for why, rule in rules.items():
            found = rule(left, hindsight)
            reason[left.rows[found]], left = why, left.where(~found)
            if found.any():  # Most units have only one kind of dirt, and the later rules are the costly ones.
                left = left.of_units(self.suspects(left.values, left.first))
            if not len(left.rows):
                return reason, belief
        if self.jump < math.inf:
            jumps, belief[left.rows] = self._jumps(left, hindsight)
            reason[left.rows[jumps]] = np.where(belief[left.rows[jumps]] > 0, Reason.IN_DOUBT, Reason.JUMP)
        return reason, belief

    def stuck(self, series: Series, hindsight: bool) -> Mask:
        runs = series.runs(series.values)
        return ((runs.length if hindsight else runs.place + 1) >= self.repeats) & ~np.isin(series.values, self.rests)

    def _impossible(self, series: Series, hindsight: bool) -> Mask:
        values = series.values
        found = (values < self.least) | (values > self.most) | np.isin(values, self.codes)
        if self.drops_out and (values == 0).any():
            found |= (values == 0) & (
                series.shifted(values, 1, self.low)[series.runs(values).begin] > SUDDEN * self.step
            )
        return found

    def _out_of_range(self, series: Series, hindsight: bool) -> Mask:
        """Stays outside the range that began abruptly, and that no fault explains."""
        side, abrupt = self._leaves(series)
        runs, worn = series.runs(side), np.isin(side, self.wear)
        # A record may well begin somewhat outside. Far outside, only wear explains it, which takes time.
        odd_start = (self._excess(series.values) > 4 * self.margin) & (~worn | (series.times < self.life / 4))
        wrong = np.where(series.first, odd_start, ~worn) | (self._excess(series.values) > PLAUSIBLE * self._span)
        # A dead channel has lost its noise too. The fewer steps there are to tell by, the smaller they must be.
        travelled = np.abs(series.values - series.shifted(series.values, 1, series.values))
        travelled = np.where(runs.place > 0, travelled / self._span, 0).clip(max=1).cumsum()
        until = runs.end if hindsight else np.arange(len(side))
        steps = until - runs.begin
        quiet = travelled[until] - travelled[runs.begin] < steps * self.step / self._span * steps.clip(max=4) ** 2 / 64
        return abrupt[runs.begin] & (wrong[runs.begin] | quiet) & ~(worn & self.counter)

    def _jumps(self, series: Series, hindsight: bool) -> tuple[Mask, Floats]:
        """Abrupt changes that have not persisted, and the belief in those with which a record ends."""
        values, (side, abrupt) = series.values, self._leaves(series)
        stay, level = series.runs(side), series.level(values.clip(self.low, self.high))
        arrived = abrupt[stay.begin] & (stay.place < _PERSISTS - 1)
        level = np.where(arrived, series.shifted(values, 1, values.clip(self.low, self.high))[stay.begin], level)
        allowed = self._allowed(series, level)
        sign = np.sign(values - level) * (arrived | (np.abs(values - level) > allowed))
        sign[(sign == self.limit) & (side == 0)] = 0
        runs = series.runs(sign)
        jumps = (sign != 0) & (runs.place < _PERSISTS - 1)
        if hindsight:
            later = [sign * (series.shifted(values, -lag, level) - level) for lag in range(1, _PERSISTS)]
            jumps &= ~(np.min(later, 0) > np.minimum(allowed, np.abs(values - level)) / 2)[runs.begin]
            back = np.abs(series.shifted(values, -1, values) - values) > self.jump / 2
            jumps |= abrupt[stay.begin] & (stay.length < _BURST) & back[stay.end]
        # One to three for a lone jump that wear could explain. It halves with each range by which the jump overshoots.
        odds = np.where(np.isin(sign, self.wear), 1 / 3, 1 / 12) * 6.0 ** (runs.length.clip(max=_PERSISTS) - 1)
        odds *= 1 if self.counter else 0.5 ** (self._excess(values) / self._span)
        belief = (odds / (1 + odds))[runs.end] * (jumps & series.last[runs.end])
        return jumps, np.where(belief >= _LEAST_BELIEF, belief, 0)

    def _leaves(self, series: Series) -> tuple[Floats, Mask]:
        """On which side of the range each reading lies, and whether it got there abruptly."""
        values = series.values
        side = np.sign(values - self.low) * (self._excess(values) > self.margin)
        before = series.shifted(values, 1, values.clip(self.low, self.high))
        return side, (side != 0) & (np.abs(values - before) > self._allowed(series, before))

    def _allowed(self, series: Series, level: Floats) -> Floats:
        """A sensor moves further when it is far out already, and when it has not been read for long."""
        unread = (series.times - series.shifted(series.times, 2, series.times) - self.gap).clip(0)
        usual = np.where(series.values < level, *self._abrupt)
        return usual + self._excess(level).clip(max=PLAUSIBLE * self._span) / 2 + 4 * self._span * unread / self.life

    @property
    def _abrupt(self) -> tuple[float, float]:
        """The sizes of an abrupt fall and of an abrupt rise."""
        fall, rise = (self.jump if sign in self.wear else min(self.jump, self.recovery) for sign in (-1, 1))
        return fall, rise

    def _excess(self, values: Floats) -> Floats:
        return np.abs(values - values.clip(self.low, self.high))

    @property
    def _span(self) -> float:
        return self.high - self.low
