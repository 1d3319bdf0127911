"""The training units' records, and how their dynamics carry a running unit's index forward (Zhu 2021, section 3.6)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from torchprog.data.fleet import Label
from torchprog.models.coxvarx.outlook import Outlook, latest
from torchprog.models.coxvarx.state import pack, unpack
from torchprog.timeseries.preparation import Floats, Integers, difference
from torchprog.timeseries.similarity import Matches, last_steps
from torchprog.timeseries.varx import VARX, Moments, fit_varx, lagged


class Paths(NamedTuple):
    """A running unit's index under each match's dynamics, from its last reading on.

    Attributes:
        mean: Shape (units, matches, 1 + horizon).
        deviation: The same shape.
        threshold: The match's index at failure, shape (units, matches).
        orders: The p and q of its VARX, shape (units, matches, 2).
    """

    mean: Floats
    deviation: Floats
    threshold: Floats
    orders: Integers

    def scores(self) -> Floats:
        """By how many deviations each path has come below its threshold, at best, so far. Shaped as `mean`."""
        return np.maximum.accumulate((self.threshold[..., None] - self.mean) / self.deviation, -1)

    def crossing(self) -> Floats:
        """The first step at which the mean reaches the threshold, infinite if none does. Shape (units, matches)."""
        reached = self.scores() >= 0
        return np.where(reached.any(-1), reached.argmax(-1), np.inf)


@dataclass(frozen=True)
class Library:
    """The records to match, and what their models share.

    Attributes:
        units: The user's ids of the records.
        failed: Whether each ended in failure. Matching only those would make every unit look short-lived.
        levels: The index and then the selected sensors, shape (records, steps, series).
        inputs: The conditions, shape (records, steps, conditions).
        differences: How often each series is differenced. For the index it is once.
        p: The highest order of the series.
        q: The highest order of the conditions.
        pool: The moments of all the records' rows.
    """

    units: list[Label]
    failed: np.ndarray
    levels: Floats
    inputs: Floats
    differences: Integers
    p: int
    q: int
    pool: Moments

    @classmethod
    def fit(
        cls,
        units: tuple[Label, ...],
        failed: np.ndarray,
        levels: Floats,
        inputs: Floats,
        differences: Integers,
        p: int,
        q: int,
    ) -> Library:
        lengths = np.isfinite(levels[..., 0]).sum(1)
        kept = lengths > 0
        most = int(np.median(lengths[kept & failed])) // 8  # Lags use up a record's first rows.
        p, q = min(p, most), min(q, most) if inputs.shape[2] else 0
        y = difference(levels, differences)
        parts = [Moments.of(lagged(y[i : i + 64], inputs[i : i + 64], p, q)).pooled() for i in range(0, len(y), 64)]
        pool = Moments(*map(np.concatenate, zip(*parts, strict=True))).pooled()
        names = [units[i] for i in np.flatnonzero(kept)]
        return cls(names, failed[kept], levels[kept], inputs[kept], differences, p, q, pool)

    @property
    def index(self) -> Floats:
        return self.levels[..., 0]

    @property
    def thresholds(self) -> Floats:
        """Each record's index at failure. A censored one has the failures' median, unless it has outlasted that."""
        last = self.index[np.arange(len(self.index)), last_steps(self.index)]
        return np.where(self.failed, last, np.minimum(last, np.median(last[self.failed])))

    def models(self, records: Integers, starts: Integers, pooling: float) -> tuple[VARX, Floats]:
        """Fit a VARX to each record from a step onwards. Also returns its rows, of shape (models, steps, columns)."""
        end = last_steps(self.index[records])
        width = int((end - starts).max()) + 1 + max(self.p, self.q)
        y = latest(difference(self.levels[records], self.differences), width, end)
        rows = lagged(y, latest(self.inputs[records], width, end), self.p, self.q)
        rows[np.arange(width) < (width - 1 - end + starts)[:, None]] = np.nan
        moments = Moments.of(rows).borrowing(self.pool, pooling)
        return fit_varx(moments, self.levels.shape[2], self.inputs.shape[2], self.p, self.q), rows

    def carry(
        self, levels: Floats, inputs: Floats, outlook: Outlook, matches: Matches, least_rows: int, pooling: float
    ) -> Paths:
        """Forecast running units' indices.

        Args:
            levels: The running units' series, shape (units, steps, series).
            inputs: Their conditions, shape (units, steps, conditions).
            outlook: The conditions to come.
            matches: Their matches.
            least_rows: A VARX is fitted from the matched step onwards, since a whole record would give its average
                drift, but on no fewer rows than this.
            pooling: How many rows of the whole fleet each fit borrows.
        """
        records, horizon = matches.record.ravel(), outlook.mean.shape[1]
        unit = np.repeat(np.arange(len(levels)), matches.record.shape[1])
        end, now = last_steps(self.index)[records], last_steps(levels[..., 0])
        model, rows = self.models(records, np.minimum(matches.step.ravel() + 1, end + 1 - least_rows).clip(0), pooling)

        series, conditions = levels.shape[2], inputs.shape[2]
        past = latest(difference(levels, self.differences), self.p, now)
        past = np.where(np.isnan(past), self.pool.mean[0, -series:], past)
        x = latest(inputs, self.q, now)
        x = np.concatenate([np.where(np.isnan(x), outlook.mean[:, :1], x), outlook.mean], 1)
        changes = model.forecast(past[unit], x[unit])[..., 0]
        mean = np.hstack([np.nan_to_num(latest(levels, 1, now)[unit, :, 0]), changes]).cumsum(1)

        impulse = model.impulse(horizon, slice(1)).cumsum(1)
        variance = model.covariance(impulse)[..., 0, 0]
        # An error in the intercept is an innovation that comes again at every step.
        lasting, count = impulse.cumsum(1)[:, :, 0], np.isfinite(rows.sum(-1)).sum(1, keepdims=True)
        variance += (lasting @ model.noise * lasting).sum(-1) / count.clip(1)
        if conditions:
            response, scatter = model.input_response(impulse)[:, :, 0], self.pool.regular()[0, :conditions, :conditions]
            correlation = scatter / np.sqrt(np.outer(scatter.diagonal(), scatter.diagonal()))
            shock, offset = (fftconvolve(response, part[unit], axes=1)[:, :horizon] for part in outlook[2:])
            variance += (shock @ correlation * shock).sum(-1).cumsum(1) + (offset @ correlation * offset).sum(-1)
        # The threshold is one noisy reading of the index, too.
        variance = np.pad(variance.clip(0), ((0, 0), (1, 0))) + model.noise[:, :1, 0].clip(1e-12)
        parts = mean, np.sqrt(variance), self.thresholds[records], model.orders
        return Paths._make(part.reshape(*matches.record.shape, *part.shape[1:]) for part in parts)

    def state(self) -> dict[str, Any]:
        """The padding is left out: it would often be most of the file."""
        known = np.isfinite(self.index)
        return pack(vars(self) | {"known": known, "levels": self.levels[known], "inputs": self.inputs[known]})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Library:
        fields = unpack(state, pool=Moments)
        known = fields.pop("known")
        for name in ("levels", "inputs"):
            rows, fields[name] = fields[name], np.full((*known.shape, fields[name].shape[1]), np.nan)
            fields[name][known] = rows
        return cls(**fields)
