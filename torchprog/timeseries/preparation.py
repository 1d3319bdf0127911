"""Preparing series: a regular grid, smoothing, differencing, scaling and principal components.

Throughout this package a panel has the shape (units, steps, columns), with NaN before a record starts and after it
ends. No value here depends on a later step.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_ADF_UNITS = 15  # A median needs no more, and a test costs milliseconds.
_ADF_STEPS = 20  # On fewer, the test has no power.


def on_grid(unit: Integers, step: Integers, values: Floats, last: Integers, initial: Floats) -> Floats:
    """Average each step's readings, and carry them forward over empty steps and cells.

    Args:
        unit: The unit of each reading, shape (readings,).
        step: Its step, from 0.
        values: Shape (readings, columns), NaN where empty.
        last: The step at which each record ends, shape (units,). A record starts at its first reading.
        initial: Stands for a column until it is first read, shape (columns,).
    """
    steps = np.arange(last.max(initial=0) + 1)
    total, count = np.zeros((2, len(last), len(steps), values.shape[1]))
    np.add.at(total, (unit, step), np.nan_to_num(values))
    np.add.at(count, (unit, step), np.isfinite(values).astype(np.float64))
    latest = np.maximum.accumulate(np.where(count > 0, steps[:, None], -1), axis=1)
    panel = np.where(latest >= 0, np.take_along_axis(total / count.clip(1), latest, 1), initial)
    panel[(latest < 0).all(-1) | (steps > last[:, None])] = np.nan
    return panel


def moving_average(panel: Floats, window: int) -> Floats:
    """The mean of the last `window` steps along axis 1, or of as many as the record has so far."""
    known, filled = np.isfinite(panel), np.nan_to_num(panel)
    total, count = filled.copy(), known.astype(np.float64)
    for lag in range(1, window):
        total[:, lag:] += filled[:, :-lag]
        count[:, lag:] += known[:, :-lag]
    return np.where(known, total / count.clip(1), np.nan)


def difference(panel: Floats, orders: Integers) -> Floats:
    """Difference each column as often as `orders` says. Steps keep their places, so the first become NaN."""
    for done in range(orders.max(initial=0)):
        panel = np.where(orders > done, np.diff(panel, axis=1, prepend=np.nan), panel)
    return panel


def stationarity(panel: Floats, level: float = 0.05, most: int = 2) -> tuple[Integers, Floats]:
    """Difference each column until the median unit passes the augmented Dickey-Fuller test.

    Returns:
        The number of differences, shape (columns,), which is 1 where no number passes or the records are too short;
        and the median p-value after 0 to `most` differences, shape (columns, most + 1), NaN where not tested.
    """
    lengths = np.isfinite(panel[..., 0]).sum(1)
    usable = np.argsort(lengths, kind="stable")[(lengths < _ADF_STEPS).sum() :]
    chosen = usable[np.linspace(0, len(usable) - 1, min(len(usable), _ADF_UNITS)).round().astype(int)]
    p = np.full((panel.shape[2], most + 1), np.nan)
    for column, records in enumerate(panel[chosen].transpose(2, 0, 1) if len(chosen) else ()):
        for order in range(most + 1):
            p[column, order] = np.median([_adf(np.diff(series[np.isfinite(series)], order)) for series in records])
            if p[column, order] < level:
                break
    return np.where((p < level).any(1), (p < level).argmax(1), 1), p


def _adf(series: Floats) -> float:
    from statsmodels.tsa.stattools import adfuller

    if np.ptp(series) < 1e-12:
        return 0.0
    # A series that rarely moves makes some of the candidate regressions singular, and statsmodels says so each time.
    with warnings.catch_warnings(action="ignore"):
        return float(np.nan_to_num(adfuller(series)[1], nan=1.0))


class MinMax(NamedTuple):
    """Maps each column's training range to [0, 1]."""

    low: Floats
    span: Floats

    @classmethod
    def fit(cls, rows: Floats) -> "MinMax":
        """Learn from shape (rows, columns). A constant column maps to 0."""
        low, high = np.nanmin(rows, 0), np.nanmax(rows, 0)
        return cls(low, np.where(high - low > 1e-9, high - low, 1.0))

    def apply(self, values: Floats) -> Floats:
        return (values - self.low) / self.span

    def invert(self, values: Floats) -> Floats:
        return values * self.span + self.low


class Components(NamedTuple):
    """The leading principal components, each signed so that its largest loading is positive.

    Attributes:
        centre: Shape (columns,).
        loadings: Shape (columns, components).
        shares: Of the variance, shape (components,).
    """

    centre: Floats
    loadings: Floats
    shares: Floats

    @classmethod
    def fit(cls, rows: Floats, variance: float) -> "Components":
        """Keep the fewest components of shape (rows, columns) that hold the share `variance`."""
        centre = rows.mean(0)
        values, vectors = np.linalg.eigh((rows - centre).T @ (rows - centre))
        shares = values[::-1] / max(values.sum(), 1e-300)
        kept = (shares.cumsum() < variance - 1e-9).sum() + 1
        loadings = vectors[:, ::-1][:, :kept]
        largest = np.take_along_axis(loadings, np.abs(loadings).round(9).argmax(0)[None], 0)
        return cls(centre, loadings * np.sign(largest), shares[:kept].copy())

    def apply(self, values: Floats) -> Floats:
        return (values - self.centre) @ self.loadings
