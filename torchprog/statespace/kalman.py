"""The Kalman filter: differentiable, batched, with missing readings, and parallel in time on long logs.

A long log is cut into chunks that are filtered side by side. A first pass finds what each chunk does to an unknown
starting state, a scan joins these summaries (Särkkä and García-Fernández, 2021), and a second pass filters each chunk
from its true start. Both passes are the ordinary recursion in Joseph's form, and neither inverts a matrix.

Inside the recursion the batch axes come last. The matrices are tiny, so only the batch can fill a vector register.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchprog.statespace.scan import Elements, scan

# With this many series a step's arithmetic outweighs its overhead, and chunks would only repeat the work.
_WIDE_BATCH = 48


class StateSpace(NamedTuple):
    """x[t] = transition[t] x[t-1] + shift[t] + N(0, state_noise[t]), and y[t] = design[t] x[t] + N(0, noise[t]).

    Leading axes broadcast, and a steps axis may have length one.

    Attributes:
        initial_mean: Of the state before the first transition, shape (..., states).
        initial_cov: Shape (..., states, states).
        transition: Shape (..., steps, states, states).
        state_noise: Covariances, shape (..., steps, states, states).
        design: Shape (..., steps, outputs, states).
        noise: Positive variances of the outputs' independent errors, shape (..., steps, outputs).
        shift: Shape (..., steps, states), or None for zero.
    """

    initial_mean: Tensor
    initial_cov: Tensor
    transition: Tensor
    state_noise: Tensor
    design: Tensor
    noise: Tensor
    shift: Tensor | None = None


class Innovations(NamedTuple):
    """The error of predicting each reading from all before it, the same step's earlier outputs included.

    Attributes:
        error: Shape (..., steps, outputs). Zero where the reading is missing.
        variance: Shape (..., steps, outputs). One where the reading is missing.
        log_likelihood: Shape (...).
    """

    error: Tensor
    variance: Tensor
    log_likelihood: Tensor


class Filtered(NamedTuple):
    """The state given the readings so far.

    Attributes:
        mean: Shape (..., steps, states).
        cov: Shape (..., steps, states, states).
        innovations: The one-step errors and the likelihood.
    """

    mean: Tensor
    cov: Tensor
    innovations: Innovations


def kalman_filter(model: StateSpace, y: Tensor, chunk: int | None = None) -> Filtered:
    """Filter readings `y` of shape (..., steps, outputs), in which NaN marks a missing one.

    `chunk` is the number of steps that run in sequence. It changes the speed only, and is chosen from the sizes.
    """
    means, covs, errors, variances = zip(*_steps(model, y, chunk), strict=True)
    steps = y.shape[-2]
    cov = _join(covs, steps)
    return Filtered(_join(means, steps)[..., 0], (cov + cov.mT) / 2, _innovations(errors, variances, y))


def innovations(model: StateSpace, y: Tensor, chunk: int | None = None) -> Innovations:
    """As `kalman_filter`, without keeping the states."""
    errors, variances = zip(*(step[2:] for step in _steps(model, y, chunk)), strict=True)
    return _innovations(errors, variances, y)


def log_likelihood(model: StateSpace, y: Tensor, chunk: int | None = None) -> Tensor:
    """The marginal log-likelihood of each series, shape (...)."""
    return innovations(model, y, chunk).log_likelihood


class _Chunks(NamedTuple):
    """A model and its readings as sequences over a chunk's steps, each of shape (rows, columns, ..., chunks)."""

    transition: tuple[Tensor, ...]
    state_noise: tuple[Tensor, ...]
    shift: tuple[Tensor | None, ...]
    design: tuple[Tensor, ...]
    noise: tuple[Tensor, ...]
    y: tuple[Tensor, ...]


def _steps(model: StateSpace, y: Tensor, chunk: int | None) -> Iterator[Elements]:
    steps, states = y.shape[-2], model.initial_mean.shape[-1]
    seen = ~y.isnan()[..., None]
    fields = [
        model.transition,
        model.state_noise,
        None if model.shift is None else model.shift[..., None],
        torch.where(seen, model.design, 0.0),
        torch.where(seen, model.noise[..., None], 1.0),
        torch.where(seen, y[..., None], 0.0),
    ]
    mean, cov = model.initial_mean[..., None], model.initial_cov
    batch = torch.broadcast_shapes(mean.shape[:-2], cov.shape[:-2], *(x.shape[:-3] for x in fields if x is not None))
    if chunk is None:
        series = math.prod(batch)
        chunk = math.ceil(math.sqrt(steps * series / 8))
        chunk = steps if series >= _WIDE_BATCH or 5 * chunk > steps else chunk
    count = -(-steps // chunk)
    chunk = -(-steps // count)
    chunks = _Chunks._make((None,) * chunk if x is None else _cut(x, len(batch), count, chunk) for x in fields)
    mean, cov = mean.expand(1, *batch, states, 1), cov.expand(1, *batch, states, states)
    if count > 1:
        mean, cov = _chunk_starts(chunks, mean, cov, count)
    return _recursion(chunks, _batch_last(mean), _batch_last(cov))


def _recursion(chunks: _Chunks, mean: Tensor, cov: Tensor) -> Iterator[Elements]:
    """Yield each step's mean, covariance, errors and their variances.

    The mean's first column is the mean proper. Further columns are carried along as its derivatives.
    """
    first = torch.eye(mean.shape[1], 1, dtype=mean.dtype, device=mean.device).view(-1, *[1] * (mean.ndim - 2))
    for transition, state_noise, shift, design, noise, y in zip(*chunks, strict=True):
        mean = _product(transition, mean)
        if shift is not None:
            mean = torch.addcmul(mean, shift, first)
        cov = state_noise + _product(transition, _product(transition, cov).transpose(0, 1))
        errors, variances = [], []
        for h, r, reading in zip(design, noise, y, strict=True):
            column = h[:, None]
            cross = (column * cov).sum(0)
            variance = (cross * h).sum(0, keepdim=True) + r
            gain = cross / variance
            error = reading * first - (column * mean).sum(0)
            mean = torch.addcmul(mean, gain[:, None], error)
            # Joseph's form in two rank-one steps: the second removes what rounding left along the design.
            cov = torch.addcmul(cov, gain[:, None], cross, value=-1)
            cov = torch.addcmul(cov, (r * gain - (cov * h).sum(1))[:, None], gain)
            errors.append(error)
            variances.append(variance)
        yield mean, cov, torch.stack(errors), torch.stack(variances)


def _product(matrix: Tensor, other: Tensor) -> Tensor:
    states = len(matrix)
    if matrix.numel() == states**2:
        return (matrix.reshape(states, states) @ other.reshape(states, -1)).view(other.shape)
    return (matrix[:, :, None] * other).sum(1)


def _chunk_starts(chunks: _Chunks, mean: Tensor, cov: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The filtered state just before each chunk, with the chunks on the first axis."""
    states = cov.shape[-1]
    zero = cov.new_zeros(count, *cov.shape[1:])
    unknown = F.pad(zero + torch.eye(states, dtype=cov.dtype, device=cov.device), (1, 0))
    whitened = []
    for step in _recursion(chunks, _batch_last(unknown), _batch_last(zero)):
        whitened.append(step[2] * step[3].rsqrt())
    end, spread, errors = (x.movedim((0, 1, -1), (-2, -1, 0)) for x in (*step[:2], torch.cat(whitened)))
    errors = errors.contiguous()
    information = errors[..., 1:].mT @ errors
    summaries = end[..., 1:], end[..., :1], spread, -information[..., :1], information[..., 1:]
    prior = zero[:1], mean, cov, torch.zeros_like(mean), zero[:1]
    _, mean, cov, _, _ = scan(_combine, tuple(torch.cat([a, b[:-1]]) for a, b in zip(prior, summaries, strict=True)))
    return mean, cov


def _combine(earlier: Elements, later: Elements) -> Elements:
    """Join two stretches, each with an end state N(A x + b, C) and a likelihood exp(η'x - x'Jx / 2) of its start x."""
    (A1, b1, C1, η1, J1), (A2, b2, C2, η2, J2) = earlier, later
    states = A1.shape[-1]
    system = C1 @ J2 + torch.eye(states, dtype=A1.dtype, device=A1.device)
    solved = torch.linalg.solve_ex(system, torch.cat([A1, b1 + C1 @ η2, C1], -1)).result
    A, b, half = (A2 @ solved).split([states, 1, states], -1)
    back = solved[..., :states].mT
    C, J = half @ A2.mT + C2, back @ J2 @ A1 + J1
    return A, b + b2, (C + C.mT) / 2, back @ (η2 - J2 @ b1) + η1, (J + J.mT) / 2


def _batch_last(x: Tensor) -> Tensor:
    """From (chunks, ..., rows, columns) to (rows, columns, ..., chunks)."""
    return x.movedim((-2, -1, 0), (0, 1, -1)).contiguous()


def _cut(x: Tensor, batch_axes: int, count: int, chunk: int) -> tuple[Tensor, ...]:
    """From (..., steps, rows, columns) to a chunk's steps. The last chunk is filled up with copies of the last step."""
    x = x[(None,) * (batch_axes + 3 - x.ndim)]
    if x.shape[-3] == 1:
        return (_batch_last(x.movedim(-3, 0)),) * chunk
    if spare := count * chunk - x.shape[-3]:
        x = torch.cat([x, x[..., -1:, :, :].expand(*x.shape[:-3], spare, -1, -1)], -3)
    return x.unflatten(-3, (count, chunk)).movedim((-3, -2, -1, -4), (0, 1, 2, -1)).contiguous().unbind()


def _join(parts: tuple[Tensor, ...], steps: int) -> Tensor:
    """Invert `_cut`."""
    return torch.stack(parts).movedim((0, 1, 2, -1), (-3, -2, -1, -4)).flatten(-4, -3)[..., :steps, :, :]


def _innovations(errors: tuple[Tensor, ...], variances: tuple[Tensor, ...], y: Tensor) -> Innovations:
    error, variance = (_join(parts, y.shape[-2])[..., 0] for parts in (errors, variances))
    constant = math.log(2 * math.pi) * (~y.isnan()).sum((-2, -1), dtype=error.dtype)
    return Innovations(error, variance, -((error.square() / variance + variance.log()).sum((-2, -1)) + constant) / 2)
