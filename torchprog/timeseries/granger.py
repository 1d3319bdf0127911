"""Pairwise conditional Granger tests (Zhu 2021, equation 12). They measure predictability, not cause."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from torchprog.timeseries.preparation import Floats, Integers
from torchprog.timeseries.varx import Moments, lagged

_CLUSTERS_PER_LAG = 10


class Granger(NamedTuple):
    """Whether a source's past helps to predict a target, given every other series and the inputs.

    Every field has the shape (sources, targets). The diagonal is no link: its strength is 0 and its p-value 1.

    Attributes:
        strength: The log ratio of the target's residual variance without the source to that with it.
        statistic: F.
        p: Its p-value.
    """

    strength: Floats
    statistic: Floats
    p: Floats

    def flows(self, level: float) -> tuple[Integers, Integers]:
        """The numbers of significant links out of and into each series."""
        return (self.p < level).sum(1), (self.p < level).sum(0)

    def drivers(self, level: float) -> Integers:
        """The series with more links out than in, greatest net outflow first."""
        net = np.subtract(*self.flows(level))
        return np.lexsort((-self.strength.sum(1), -net))[: (net > 0).sum()]


def granger(y: Floats, x: Floats, order: int = 1, *, clustered: bool = False) -> Granger:
    """Test every pair with one regression on all units' rows. No lag reaches from one unit into another.

    Args:
        y: Stationary series, shape (units, steps, series).
        x: Inputs, which enter at lags 0 to `order`, shape (units, steps, inputs).
        order: The number of lags.
        clustered: Take the slopes' covariance from their variation among units (Liang and Zeger's sandwich), so that
            the level holds where `order` lags leave autocorrelated errors. It applies from 10 units a lag.
    """
    series, units = y.shape[2], Moments.of(lagged(y, x, order, order))
    pool = units.pooled()
    scatter = pool.regular()[0]
    precision = np.linalg.inv(scatter[:-series, :-series])
    slopes = precision @ scatter[:-series, -series:]
    residual = (scatter[-series:, -series:] - scatter[-series:, :-series] @ slopes).diagonal()
    freedom = pool.rows[0] - len(slopes) - 1

    # Dropping a source raises each residual sum of squares by a quadratic form in its slopes, so nothing is refitted.
    lags = x.shape[2] * (order + 1) + np.arange(series)[:, None] + series * np.arange(order)
    rise = (slopes[lags] * np.linalg.solve(precision[lags[..., None], lags[:, None]], slopes[lags])).sum(1)
    # A source that repeats another, or a target that is fitted exactly, leaves only rounding to test.
    testable = (rise > 1e-9 * scatter.diagonal()[-series:]) & ~np.eye(series, dtype=bool) & (freedom > 0)
    ratio = np.where(testable, rise / residual, 0)
    wald, clusters = ratio * freedom, (units.rows > 0).sum()
    if clustered and clusters >= _CLUSTERS_PER_LAG * order:
        apart = units.mean - pool.mean
        products = units.scatter + units.rows[:, None, None] * apart[..., None] * apart[:, None]
        influence = precision @ (products[:, :-series, -series:] - products[:, :-series, :-series] @ slopes)
        covariance = np.einsum("usat,usbt->stab", influence[:, lags], influence[:, lags])
        freedom = clusters - order
        wald = np.einsum("sat,stab,sbt->st", slopes[lags], np.linalg.pinv(covariance), slopes[lags])
        wald = testable * wald * freedom / clusters
    return Granger(np.log1p(ratio), wald / order, stats.f.sf(wald / order, order, max(freedom, 1)))
