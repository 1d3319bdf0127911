"""Penalised regression of a log time, with censoring, intervals and delayed entry. Many models are fitted at once.

    log T = location + exp(log scale) · noise,    both linear in their regressors.

The noise is logistic, or has the law of the smallest extreme value, which makes T a Weibull variable.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchprog.survival.intervals import log_failing, positive_part
from torchprog.survival.linear import solve

_MOST_STEPS = 30
_ROUNDING = 0.01  # Of the lasso's corner.
_LEAST_LOG_SCALE = -5.0


class Outcomes(NamedTuple):
    """Logarithms of times, each of shape (rows,).

    Attributes:
        entry: The row is known to have outlived it, or it would not be here.
        low: It outlived that too.
        high: If it failed, it did so by then: exactly then, where `low` is no less.
        failed: Whether it did.
    """

    entry: Tensor
    low: Tensor
    high: Tensor
    failed: Tensor

    def log_likelihood(self, location: Tensor, log_scale: Tensor, weibull: bool = False) -> Tensor:
        """Of each row, for parameters of shape (..., rows)."""
        survived = log_survival(self.low, location, log_scale, weibull)
        z = _position(self.low, location, log_scale)
        failing = (z if weibull else logsigmoid(z)) - log_scale.clamp_min(_LEAST_LOG_SCALE)
        if (late := self.low < self.high).any():
            failing = log_failing(survived - log_survival(self.high, location, log_scale, weibull)).where(late, failing)
        return survived + self.failed * failing - log_survival(self.entry, location, log_scale, weibull)


def log_survival(log_time: Tensor, location: Tensor, log_scale: Tensor, weibull: bool = False) -> Tensor:
    z = _position(log_time, location, log_scale)
    # Far out the cumulative hazard grows linearly, so that a wild trial step neither overflows nor loses its gradient.
    return -z.clamp(-200, 20).exp() * (1 + (z - 20).clamp_min(0)) if weibull else logsigmoid(-z)


def fit_accelerated(
    x: Tensor,
    v: Tensor,
    outcomes: Outcomes,
    weight: Tensor,
    ridge: Tensor,
    lasso: Tensor | float = 0.0,
    *,
    start: Tensor,
    weibull: bool = False,
) -> Tensor:
    """Newton's method, with the lasso as the ridge that touches it at the present point.

    Args:
        x: The location's regressors, shape (..., rows, p).
        v: Those of the log scale, shape (..., rows, q).
        outcomes: Of the rows.
        weight: Of each row in each model, shape (..., rows).
        ridge: The precision of each coefficient's normal prior, shape (..., p + q).
        lasso: The price of each one's size, the same shape.
        start: The first guess, the same shape. The penalties draw the coefficients towards it.
        weibull: Whether the noise is that of a Weibull law.

    Returns:
        The coefficients of `x` and then of `v`.
    """
    p = x.shape[-1]

    def loss(trial: Tensor) -> Tensor:
        shift = trial - start
        penalty = ridge * shift**2 / 2 + lasso * (shift**2 + _ROUNDING**2).sqrt()
        return penalty.sum(-1) - (weight * outcomes.log_likelihood(*parameters(x, v, trial), weibull)).sum(-1)

    best, lowest = start, loss(start)
    length = torch.ones_like(lowest)
    for _ in range(_MOST_STEPS):
        with torch.enable_grad():
            both = [each.requires_grad_() for each in parameters(x, v, best)]
            total = -(weight * outcomes.log_likelihood(both[0], both[1], weibull)).sum()
            first = torch.autograd.grad(total, both, create_graph=True)
            # Rows do not share their parameters, so the gradient of a sum holds each row's second derivative.
            xx, xv = torch.autograd.grad(first[0].sum(), both, retain_graph=True)
            (vv,) = torch.autograd.grad(first[1].sum(), both[1])
        precision = ridge + lasso / ((best - start) ** 2 + _ROUNDING**2).sqrt()
        gradient = torch.cat([first[0].detach()[..., None, :] @ x, first[1].detach()[..., None, :] @ v], -1)[..., 0, :]
        gradient = gradient + precision * (best - start)
        across = (x.mT * xv[..., None, :]) @ v
        top = torch.cat([(x.mT * xx[..., None, :]) @ x, across], -1)
        information = torch.cat([top, torch.cat([across.mT, (v.mT * vv[..., None, :]) @ v], -1)], -2)
        step = -solve(positive_part(information) + precision.diag_embed(), gradient[..., None])[..., 0]
        if (-(step * gradient).sum(-1) * length).max() < 0.01:
            break
        # No step changes a scale by more than a factor of e.
        step = step / step[..., p:].abs().sum(-1, keepdim=True).clamp_min(1)
        length = torch.ones_like(lowest)
        for _ in range(12):
            if (better := (found := loss(best + length[..., None] * step)) <= lowest + 1e-9).all():
                break
            length = length.where(better, length / 3)
        length = length * better
        best, lowest = best + length[..., None] * step, found.where(better, lowest)
    return best


def parameters(x: Tensor, v: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's location and log scale, of shape (..., rows)."""
    of_x, of_v = coefficients[..., None].split([x.shape[-1], v.shape[-1]], -2)
    return (x @ of_x)[..., 0], (v @ of_v)[..., 0]


def _position(log_time: Tensor, location: Tensor, log_scale: Tensor) -> Tensor:
    return (log_time - location) * log_scale.clamp(_LEAST_LOG_SCALE, 5).neg().exp()
