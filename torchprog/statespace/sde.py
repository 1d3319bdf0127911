"""Linear stochastic differential equations and their exact discretisation (Hajiha et al., equations 2 to 8)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class LinearSDE(NamedTuple):
    """dx = feedback x dt + dW, where dW has the covariance `diffusion` dt. Both have the shape (..., states, states).

    The state lists all health states, then all their first derivatives, and so on.
    """

    feedback: Tensor
    diffusion: Tensor

    @classmethod
    def of_order(cls, coefficients: Tensor, noise: Tensor, drift_noise: Tensor | None = None) -> LinearSDE:
        """α⁽ⁿ⁾ + μₙ₋₁ α⁽ⁿ⁻¹⁾ + … + μ₀ α = β + w for each health state α (equation 3).

        Args:
            coefficients: μ₀ to μₙ₋₁, shape (health states, order).
            noise: The covariance rate of w, shape (health states, health states).
            drift_noise: The covariance rate of the drifts β, which are random walks and end the state. Zeros give
                constant drifts, and None gives no drift (equation 2).
        """
        count, order = coefficients.shape
        driven = count * (order - 1)
        size = count * (order + (drift_noise is not None))
        extra = size - count * order
        damping = torch.cat([torch.diag(column) for column in coefficients.T], -1)
        feedback = torch.diag(noise.new_ones(size - count), count) - F.pad(damping, (0, extra, driven, extra))
        blocks = [noise.new_zeros(driven, driven), noise, *([] if drift_noise is None else [drift_noise])]
        return cls(feedback, torch.block_diag(*blocks))

    def discretise(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """The transition and the noise's covariance over each of `gaps`, both of shape (..., gaps, states, states).

        Van Loan's (1978) exponential holds exp(-feedback gap), which overflows over a long gap. So it is taken over
        a short part of the gap, and the step is doubled.
        """
        feedback, diffusion = torch.broadcast_tensors(self.feedback[..., None, :, :], self.diffusion[..., None, :, :])
        states, gaps = feedback.shape[-1], gaps[:, None, None]
        reach = (feedback.abs().sum(-1, keepdim=True).amax(-2, keepdim=True) * gaps).detach()
        halvings = reach.clamp(min=1).log2().ceil()
        # The noise enters linearly. At unit size it neither drives the exponential's scaling nor drowns in rounding.
        size = diffusion.detach().abs().amax((-2, -1), keepdim=True)
        size = torch.where(size > 0, size, 1.0)
        upper, lower = torch.cat([feedback, diffusion / size], -1), F.pad(-feedback.mT, (states, 0))
        whole = torch.linalg.matrix_exp(torch.cat([upper, lower], -2) * gaps / 2**halvings)
        transition = whole[..., :states, :states]
        noise = whole[..., :states, states:] @ transition.mT
        for done in range(math.ceil(halvings.max())):
            noise = torch.where(halvings > done, transition @ noise @ transition.mT + noise, noise)
            transition = torch.where(halvings > done, transition @ transition, transition)
        return transition, size * (noise + noise.mT) / 2

    def stationary_cov(self) -> Tensor:
        """The covariance at which a stable equation settles (equation 15)."""
        feedback, states = self.feedback, self.feedback.shape[-1]
        eye = torch.eye(states, dtype=feedback.dtype, device=feedback.device)
        operator = torch.einsum("...ik,jl->...ijkl", feedback, eye) + torch.einsum("ik,...jl->...ijkl", eye, feedback)
        solution = torch.linalg.solve(operator.flatten(-4, -3).flatten(-2), -self.diffusion.flatten(-2)[..., None])
        return solution[..., 0].unflatten(-1, (states, states))

    def autocovariance(self, lags: Tensor) -> Tensor:
        """cov(x(t + lag), x(t)) in the stationary state (equation 14), shape (..., lags, states, states)."""
        forward = self.discretise(lags.abs())[0] @ self.stationary_cov()[..., None, :, :]
        return torch.where(lags[:, None, None] >= 0, forward, forward.mT)
