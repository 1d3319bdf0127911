"""Vector autoregressions with exogenous inputs, many at once (Zhu 2021, equation 9).

    y[t] = c + A[1] y[t-1] + ... + A[p] y[t-p] + B[0] x[t] + ... + B[q] x[t-q] + e[t]

statsmodels fits one model at a time, and a calibration needs thousands, each with a search over its orders.
"""

from typing import NamedTuple

import numpy as np

from torchprog.timeseries.preparation import Floats, Integers

_JITTER = 1e-10  # Of each variance. It gives a repeated or constant column no weight, in place of a singular matrix.


def lagged(y: Floats, x: Floats, p: int, q: int) -> Floats:
    """Lay two panels out as rows: x at lags 0 to q, y at lags 1 to p, then y. Shape (units, steps, columns)."""
    parts = [(x, lag) for lag in range(q + 1)] + [(y, lag) for lag in [*range(1, p + 1), 0]]
    rows, column = np.full((*y.shape[:2], sum(part.shape[2] for part, _ in parts)), np.nan), 0
    for part, lag in parts:
        rows[:, lag:, column : column + part.shape[2]] = part[:, : max(y.shape[1] - lag, 0)]
        column += part.shape[2]
    return rows


class Moments(NamedTuple):
    """All that least squares needs of some rows.

    Attributes:
        rows: Their number, shape (models,).
        mean: Shape (models, columns).
        scatter: Sums of products about the mean, shape (models, columns, columns).
    """

    rows: Floats
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Moments":
        """Summarise shape (models, steps, columns), leaving out each row that has a NaN."""
        whole = np.isfinite(rows.sum(-1, keepdims=True))
        count, centred = whole.sum(1), np.where(whole, rows, 0)
        mean = centred.sum(1) / count.clip(1)
        np.subtract(centred, mean[:, None], out=centred, where=whole)
        return cls(count[:, 0] * 1.0, mean, centred.mT @ centred)

    def pooled(self) -> "Moments":
        """One model of all the rows."""
        count = self.rows.sum(keepdims=True)
        mean = self.rows[None] @ self.mean / count.clip(1)
        between = (self.mean - mean).T * self.rows @ (self.mean - mean)
        return Moments(count, mean, self.scatter.sum(0, keepdims=True) + between)

    def borrowing(self, pool: "Moments", rows: float) -> "Moments":
        """Add the scatter of `rows` typical rows of a pool. This steadies the slopes and leaves each mean its own."""
        mean = np.where(self.rows[:, None] > 0, self.mean, pool.mean)
        return Moments(self.rows + rows, mean, self.scatter + pool.scatter * rows / pool.rows.clip(1))

    def regular(self) -> Floats:
        """The scatter, made positive definite."""
        variances = self.scatter.diagonal(axis1=1, axis2=2)
        floor = 1e-14 * (self.mean**2 * self.rows[:, None]) + 1e-24
        return self.scatter + (_JITTER * variances + floor)[:, None] * np.eye(variances.shape[1])


class VARX(NamedTuple):
    """Fitted models, with zeros at the lags that one does not use.

    Attributes:
        intercept: c, shape (models, series).
        ar: A, shape (models, p, series, series).
        exogenous: B, shape (models, q + 1, series, inputs).
        noise: The covariance of e, shape (models, series, series).
        orders: Each model's own p and q, shape (models, 2).
    """

    intercept: Floats
    ar: Floats
    exogenous: Floats
    noise: Floats
    orders: Integers

    def radius(self) -> Floats:
        """The largest modulus among the companion matrix's eigenvalues. A model is stable if it is below 1."""
        radius, series = np.zeros(len(self.ar)), self.ar.shape[2]
        for p in set(self.orders[:, 0]) - {0}:
            chosen = self.orders[:, 0] == p
            companion = np.tile(np.eye(p * series, k=-series), (chosen.sum(), 1, 1))
            companion[:, :series] = _side_by_side(self.ar[chosen, :p])
            radius[chosen] = np.abs(np.linalg.eigvals(companion)).max(1)
        return radius

    def residuals(self, rows: Floats) -> Floats:
        """One-step errors on rows laid out by `lagged`. Shape (models, steps, series)."""
        slopes = np.concatenate([_side_by_side(self.exogenous), _side_by_side(self.ar)], -1)
        return rows[..., slopes.shape[2] :] - self.intercept[:, None] - rows[..., : slopes.shape[2]] @ slopes.mT

    def forecast(self, past: Floats, x: Floats) -> Floats:
        """The expected path, shape (models, steps, series).

        Args:
            past: The last p values of y, oldest first, shape (models, p, series).
            x: The last q inputs and then the future ones, shape (models, q + steps, inputs).
        """
        p, q = self.orders[:, 0].max(), self.exogenous.shape[1] - 1
        steps = x.shape[1] - q
        drive = sum(x[:, q - lag : q - lag + steps] @ self.exogenous[:, lag].mT for lag in range(q + 1))
        path = np.concatenate([past[:, past.shape[1] - p :], self.intercept[:, None] + drive], 1)
        return _recur(self.ar[:, :p], path[..., None])[..., 0]

    def impulse(self, steps: int, series: slice = slice(None)) -> Floats:
        """How some series respond to each innovation, 0 to `steps - 1` later. Shape (models, steps, some, series)."""
        p, unit = self.orders[:, 0].max(), np.eye(self.ar.shape[2])[:, series]
        path = np.zeros((len(self.ar), p + steps, *unit.shape))
        path[:, p] = unit
        # The responses satisfy the recursion from the right too, in which each row stands alone.
        return _recur(self.ar[:, :p].mT, path).mT

    def input_response(self, impulse: Floats) -> Floats:
        """Turn responses to the innovations into responses to the inputs. Shape (models, steps, some, inputs)."""
        response = impulse @ self.exogenous[:, None, 0]
        for lag in range(1, self.exogenous.shape[1]):
            response[:, lag:] += impulse[:, :-lag] @ self.exogenous[:, None, lag]
        return response

    def covariance(self, impulse: Floats) -> Floats:
        """Of the forecast errors, given the inputs. Shape (models, steps, some, some).

        Args:
            impulse: From `impulse`. Its running sum over the steps gives the errors of the series' running sums.
        """
        return (impulse @ self.noise[:, None] @ impulse.mT).cumsum(1)


def information_criteria(moments: Moments, series: int, inputs: int, p: int, q: int) -> Floats:
    """Akaike's criterion, per row, of every order up to those of the layout. Shape (models, p + 1, q + 1).

    It is infinite for an order with fewer than two rows for each coefficient of an equation.
    """
    scatter, rows = moments.regular(), moments.rows.clip(1)[:, None]
    criteria = np.empty((len(rows), p + 1, q + 1))
    for lags in range(q + 1):
        kept = np.r_[: inputs * (lags + 1), inputs * (q + 1) : scatter.shape[1]]
        factor = np.linalg.cholesky(scatter[:, kept[:, None], kept])[:, -series:, inputs * (lags + 1) :]
        # What an order leaves unexplained lies in the columns of the factor that follow its own.
        blocks = factor.reshape(len(rows), series, p + 1, series).transpose(0, 2, 1, 3)
        residual = (blocks @ blocks.mT)[:, ::-1].cumsum(1)[:, ::-1]
        size = 1 + inputs * (lags + 1) + series * np.arange(p + 1)
        criterion = np.linalg.slogdet(residual / rows[..., None, None])[1] + 2 * series * size / rows
        criteria[..., lags] = np.where(2 * size <= rows, criterion, np.inf)
    return criteria


def least_squares(moments: Moments, series: int, inputs: int, p: int, q: int, orders: Integers) -> VARX:
    """Fit each model at its own orders, of shape (models, 2), from the moments of `lagged(y, x, p, q)`."""
    scatter, models, split = moments.regular(), len(orders), inputs * (q + 1)
    slopes, noise = np.zeros((models, series, split + series * p)), np.empty((models, series, series))
    for own_p, own_q in np.unique(orders, axis=0):
        chosen = np.flatnonzero((orders == (own_p, own_q)).all(1))
        kept = np.r_[: inputs * (own_q + 1), split : split + series * own_p]
        cross = scatter[np.ix_(chosen, kept)][..., -series:]
        solved = np.linalg.solve(scatter[np.ix_(chosen, kept, kept)], cross).mT
        slopes[np.ix_(chosen, np.arange(series), kept)] = solved
        freedom = (moments.rows[chosen] - len(kept) - 1).clip(1)
        noise[chosen] = (scatter[chosen, -series:, -series:] - solved @ cross) / freedom[:, None, None]
    return VARX(
        moments.mean[:, -series:] - (slopes @ moments.mean[:, :-series, None])[..., 0],
        slopes[..., split:].reshape(models, series, p, series).transpose(0, 2, 1, 3),
        slopes[..., :split].reshape(models, series, q + 1, inputs).transpose(0, 2, 1, 3),
        noise,
        orders,
    )


def fit_varx(moments: Moments, series: int, inputs: int, p: int, q: int) -> VARX:
    """Fit the stable model of lowest AIC, from the moments of `lagged(y, x, p, q)`. Order 0 is the last resort."""
    criteria = information_criteria(moments, series, inputs, p, q).reshape(len(moments.rows), -1)

    def best(chosen: Integers) -> VARX:
        orders = np.stack(np.divmod(criteria[chosen].argmin(1), q + 1), 1)
        return least_squares(Moments._make(part[chosen] for part in moments), series, inputs, p, q, orders)

    pending = np.arange(len(criteria))
    result = tried = best(pending)
    while len(pending := pending[tried.radius() >= 1]):
        criteria[pending, criteria[pending].argmin(1)] = np.inf
        tried = best(pending)
        for whole, part in zip(result, tried, strict=True):
            whole[pending] = part
    return result


def _side_by_side(matrices: Floats) -> Floats:
    models, lags, height, width = matrices.shape
    return matrices.transpose(0, 2, 1, 3).reshape(models, height, lags * width)


def _recur(ar: Floats, path: Floats) -> Floats:
    """Add the autoregressive terms to a path of shape (models, p + steps, series, paths), and drop its first p."""
    p, slopes = ar.shape[1], _side_by_side(ar[:, ::-1])
    path = np.ascontiguousarray(path)
    for step in range(p, path.shape[1] if p else 0):
        path[:, step] += slopes @ path[:, step - p : step].reshape(len(path), -1, path.shape[3])
    return path[:, p:]
