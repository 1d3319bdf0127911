"""A regression whose errors follow a state-space model (de Jong, 1991).

    y[t] = features[t]·c + design[t]·x[t] + noise, with standard normal coefficients c

The filter is linear, so it runs on the readings and on each feature as columns of one matrix, and the coefficients
come out of a small least-squares problem afterwards. The cost grows with the features, and not with their square.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.statespace.kalman import Filtered, Innovations, StateSpace
from torchprog.statespace.scan import affine_scan
from torchprog.statespace.smoother import Backward, backward_chain, smooth, smoothed_total


class Moves(NamedTuple):
    """How the states move, for a batch of parameters.

    Attributes:
        first: The covariance of the state before the first transition, shape (draws, states, states).
        transition: For each distinct gap, shape (gaps, draws, states, states).
        state_noise: The same shape.
        gap: Which gap precedes each reading, shape (steps,).
        noise: The variance of a usual reading's error, shape (draws,).
    """

    first: Floats
    transition: Floats
    state_noise: Floats
    gap: Integers
    noise: Floats


class Rows(NamedTuple):
    """The readings of a regression.

    Attributes:
        y: Shape (steps,).
        features: Shape (steps, features).
        design: Shape (steps, states).
        spread: Each reading's variance over that of a usual one, shape (steps,).
    """

    y: Floats
    features: Floats
    design: Floats
    spread: Floats

    def select(self, steps: slice | Integers) -> Rows:
        return Rows._make(field[steps] for field in self)


class Jump(NamedTuple):
    """Just before the reading `step`, the state `state` changes by a normal amount with this variance."""

    step: int
    state: int
    variance: float


class Whitened(NamedTuple):
    """The standardised one-step errors of the readings and then of each feature, shape (draws, steps, 1 + features),
    and the variance by which they were standardised, shape (draws, steps).
    """

    columns: Floats
    variance: Floats

    def coefficients(self) -> tuple[Floats, Floats]:
        """Their posterior mean, shape (draws, features), and precision."""
        gram = self.columns.mT @ self.columns
        precision = gram[:, 1:, 1:] + np.eye(gram.shape[-1] - 1)
        return np.linalg.solve(precision, gram[:, 1:, :1])[..., 0].astype(float), precision

    def marginal(self) -> tuple[Floats, Floats]:
        """The log-likelihood with the coefficients integrated out, and the standardised errors at their mean."""
        mean, precision = self.coefficients()
        errors = self.columns[..., 0] - (self.columns[..., 1:] @ mean[..., None])[..., 0]
        misfit = (errors**2).sum(-1) + (mean**2).sum(-1) + np.linalg.slogdet(precision)[1]
        return -(misfit + np.log(2 * math.pi * self.variance).sum(-1)) / 2, errors


def whiten(moves: Moves, rows: Rows, jumps: list[Jump], kept: list[Floats] | None = None) -> Whitened:
    """Filter every column. Each step's means and covariance, side by side, are appended to `kept`."""
    (draws, states, _), columns = moves.first.shape, np.column_stack([rows.y, rows.features])
    steps, width = columns.shape
    both = np.concatenate([np.zeros((draws, states, width)), moves.first], -1)
    errors, variances = np.empty((steps, draws, width)), rows.spread[:, None] * moves.noise
    transposed, pending = np.ascontiguousarray(moves.transition.mT), sorted(jumps, reverse=True)
    for t, (gap, h) in enumerate(zip(moves.gap.tolist(), rows.design, strict=True)):
        both = moves.transition[gap] @ both
        both[..., width:] = both[..., width:] @ transposed[gap] + moves.state_noise[gap]
        while pending and pending[-1].step == t:
            _, state, variance = pending.pop()
            both[:, state, width + state] += variance
        row = h @ both
        variances[t] += row[:, width:] @ h
        row[:, :width] -= columns[t]
        errors[t] = row[:, :width]
        both -= (row[:, width:] / variances[t, :, None])[..., None] * row[:, None]
        if kept is not None:
            kept.append(both)
    errors /= -np.sqrt(variances)[..., None]
    return Whitened(errors.transpose(1, 0, 2), variances.T)


class Hindsight:
    """The states and the coefficients given all readings, for one draw of the parameters.

    Attributes:
        model: The states' model, with the jumps in its noise.
        coefficients: Their posterior mean, shape (features,).
        mean: Of the states, shape (steps, states).
        cov: Shape (steps, states, states).
    """

    def __init__(self, moves: Moves, rows: Rows, jumps: list[Jump]) -> None:
        kept: list[Floats] = []
        # A feature that no reading has touched tells nothing.
        self._used = np.flatnonzero(rows.features.any(0))
        self._rows = rows._replace(features=rows.features[:, self._used])
        mean, precision = (x[0] for x in whiten(moves, self._rows, jumps, kept).coefficients())
        self.coefficients = np.zeros(rows.features.shape[1])
        self.coefficients[self._used] = mean
        self._weights = torch.from_numpy(np.r_[1, -mean])
        self._root = torch.from_numpy(np.linalg.inv(np.linalg.cholesky(precision)).T)

        state_noise = moves.state_noise[moves.gap, 0]
        for step, state, variance in jumps:
            state_noise[step, state, state] += variance
        fields = moves.first[0], moves.transition[moves.gap, 0], state_noise, rows.design[:, None]
        first, transition, state_noise, design = map(torch.from_numpy, fields)
        noise = torch.from_numpy(rows.spread[:, None] * moves.noise[0])
        self.model = StateSpace(torch.zeros_like(first[0]), first, transition, state_noise, design, noise)

        means, cov = torch.from_numpy(np.concatenate(kept)).split([1 + len(mean), len(first)], -1)
        filtered = Filtered(means @ self._weights, (cov + cov.mT) / 2, Innovations(noise, noise, noise))
        self._chain = backward_chain(self.model, filtered)
        self._given = smooth(self._chain)
        self._shifts = means - self._chain.gain @ (transition.roll(-1, 0) @ means)
        # How each state moves with the coefficients, in their standard deviations.
        self._pull = affine_scan(self._chain.gain, self._shifts[..., 1:] @ self._root, reverse=True)
        self.mean, self.cov = self._given.mean, self._given.cov + self._pull @ self._pull.mT

    def contrast(self, slope: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """At each step, the mean and variance of slope·x less its average over the steps with these `shares`."""
        base = smoothed_total(self._chain, self._given, shares[:, None] * slope)
        pull = slope @ self._pull
        variance = self._given.cov @ slope @ slope - 2 * base.cross @ slope + base.variance
        return self.mean @ slope - base.mean, variance + (pull - shares @ pull).square().sum(-1)

    def drawn(self, samples: int, generator: torch.Generator) -> tuple[Backward, Tensor]:
        """For draws of the coefficients, a batch of the states' chains, and the readings less the regression."""
        normal = torch.randn(samples, len(self._root), generator=generator, dtype=self._root.dtype)
        weights = self._weights + torch.nn.functional.pad(normal @ self._root.T, (1, 0))
        columns = torch.from_numpy(np.column_stack([self._rows.y, self._rows.features]))
        gain, _, root = (x.expand(samples, *x.shape) for x in self._chain)
        return Backward(gain, self._shifts @ weights[:, None, :, None], root), (weights @ columns.T)[..., None]
