"""The extended Kalman filter, for readings that are a nonlinear function of the state. Autograd finds the slopes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.statespace.kalman import Filtered, StateSpace, kalman_filter

Observe = Callable[[Tensor, Tensor], Tensor]


class Extended(NamedTuple):
    """A linear model and readings with the same filter as the nonlinear one, for the smoother and the sampler."""

    model: StateSpace
    y: Tensor
    filtered: Filtered


def linearise(observe: Observe, state: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The value, of shape (..., outputs), and the Jacobian, of shape (..., outputs, states), at each state.

    `observe` maps states (..., states) and inputs (..., inputs) to (..., outputs), each point by itself.
    """
    state = state.expand(*torch.broadcast_shapes(state.shape[:-1], inputs.shape[:-1]), -1)
    value, pull_back = torch.func.vjp(lambda x: observe(x, inputs), state)[:2]
    picks = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    return value, torch.stack([pull_back(pick.expand_as(value))[0] for pick in picks], -2)


def extended_filter(
    model: StateSpace, observe: Observe, inputs: Tensor, y: Tensor, passes: int | None = None
) -> Extended:
    """Filter y[t] = observe(x[t], inputs[t]) + noise, linearised at each predicted state.

    Args:
        model: Its design is ignored.
        observe: As for `linearise`.
        inputs: Shape (..., steps, inputs).
        y: Shape (..., steps, outputs), with NaN where missing.
        passes: None goes step by step. A number runs that many parallel filters, each linearised at the predictions
            of the one before. They reach the same answer, within a few passes where the function is mildly curved,
            and none of them looks ahead.
    """
    points = model.initial_mean[..., None, :] if passes else _stepwise_predictions(model, observe, inputs, y)
    result = _filter_at(points, model, observe, inputs, y)
    for _ in range(1, passes or 1):
        mean = result.filtered.mean
        start = model.initial_mean[..., None, :].expand_as(mean[..., :1, :])
        result = _filter_at(_predict(model, torch.cat([start, mean[..., :-1, :]], -2)), model, observe, inputs, y)
    return result


def _filter_at(points: Tensor, model: StateSpace, observe: Observe, inputs: Tensor, y: Tensor) -> Extended:
    value, design = linearise(observe, points, inputs)
    model, y = model._replace(design=design), y - value + (design @ points[..., None])[..., 0]
    return Extended(model, y, kalman_filter(model, y))


def _predict(model: StateSpace, previous: Tensor) -> Tensor:
    moved = (model.transition @ previous[..., None])[..., 0]
    return moved if model.shift is None else moved + model.shift


def _stepwise_predictions(model: StateSpace, observe: Observe, inputs: Tensor, y: Tensor) -> Tensor:
    def at(x: Tensor, axis: int, step: int) -> Tensor:
        return x.narrow(axis, min(step, x.shape[axis] - 1), 1)

    mean, cov, points = model.initial_mean, model.initial_cov, []
    for t in range(y.shape[-2]):
        shift = None if model.shift is None else at(model.shift, -2, t)
        moves = at(model.transition, -3, t), at(model.state_noise, -3, t)
        step = StateSpace(mean, cov, *moves, model.design, at(model.noise, -2, t), shift)
        points.append(_predict(step, mean[..., None, :]))
        filtered = _filter_at(points[-1], step, observe, at(inputs, -2, t), at(y, -2, t)).filtered
        mean, cov = filtered.mean[..., 0, :], filtered.cov[..., 0, :, :]
    return torch.cat(torch.broadcast_tensors(*points), -2)
