"""The states given the whole log: their moments, sampled paths, and weighted sums over time.

All three rest on one fact: given the readings, the states form a Markov chain that runs backwards in time.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchprog.statespace.kalman import Filtered, StateSpace
from torchprog.statespace.scan import Elements, affine_scan, scan


class Backward(NamedTuple):
    """x[t] given x[t+1] and the readings is gain[t] x[t+1] + shift[t] + root[t] N(0, I). The last gain is zero.

    Attributes:
        gain: Shape (..., steps, states, states).
        shift: Shape (..., steps, states, 1).
        root: Shape (..., steps, states, 2 states).
    """

    gain: Tensor
    shift: Tensor
    root: Tensor


class Smoothed(NamedTuple):
    """The mean, of shape (..., steps, states), and the covariance of each state given all readings."""

    mean: Tensor
    cov: Tensor


class Total(NamedTuple):
    """The joint moments of a weighted sum of states and the state at each step.

    Attributes:
        mean: Shape (..., steps).
        variance: Shape (..., steps).
        cross: Its covariance with the state, shape (..., steps, states).
    """

    mean: Tensor
    variance: Tensor
    cross: Tensor


def backward_chain(model: StateSpace, filtered: Filtered) -> Backward:
    """Reverse the model's time, given the readings."""
    mean, cov = filtered.mean[..., None], filtered.cov
    transition, state_noise = (x.roll(-1, -3) for x in (model.transition, model.state_noise))
    moved, predicted = transition @ cov, transition @ mean
    if model.shift is not None:
        predicted = predicted + model.shift.roll(-1, -2)[..., None]
    gain = torch.linalg.solve_ex(_nudged(moved @ transition.mT + state_noise), moved).result.mT
    gain = F.pad(gain[..., :-1, :, :], (0, 0, 0, 0, 0, 1))
    # The factors of Joseph's form, so that the covariance stays positive however little noise there is.
    root = matrix_root(cov)
    root = torch.cat([root - gain @ (transition @ root), gain @ matrix_root(state_noise)], -1)
    return Backward(gain, mean - gain @ predicted, root)


def smooth(chain: Backward) -> Smoothed:
    """The smoother of Rauch, Tung and Striebel, as a scan."""

    def combine(later: Elements, earlier: Elements) -> Elements:
        gain, shift, cov = earlier
        return gain @ later[0], gain @ later[1] + shift, gain @ later[2] @ gain.mT + cov

    elements = tuple(x.movedim(-3, 0).flip(0) for x in (chain.gain, chain.shift, chain.root @ chain.root.mT))
    _, mean, cov = (x.flip(0).movedim(0, -3) for x in scan(combine, elements))
    return Smoothed(mean[..., 0], cov)


def sample_paths(chain: Backward, samples: int, generator: torch.Generator | None = None) -> Tensor:
    """Backward sampling (Carter and Kohn, 1994), with reparametrised gradients. Shape (samples, ..., steps, states)."""
    root = chain.root
    shape = *root.shape[:-2], root.shape[-1], samples
    noise = torch.randn(shape, generator=generator, dtype=root.dtype, device=root.device)
    return affine_scan(chain.gain, chain.shift + root @ noise, reverse=True).movedim(-1, 0)


def running_total(chain: Backward, filtered: Filtered, weights: Tensor) -> Total:
    """At each step t, the sum of weights[s]·x[s] over s ≤ t, given the readings up to t.

    `weights` has the shape (..., steps, states).
    """
    slope = _slope(chain, weights)
    carried = (slope.mT @ chain.shift)[..., 0, 0], (slope.mT @ chain.root).square().sum((-2, -1))
    level, spread = (F.pad(x[..., :-1].cumsum(-1), (1, 0)) for x in carried)
    slope, cross = slope[..., 0], (filtered.cov @ slope)[..., 0]
    return Total(level + (slope * filtered.mean).sum(-1), spread + (slope * cross).sum(-1), cross)


def smoothed_total(chain: Backward, smoothed: Smoothed, weights: Tensor) -> Total:
    """The sum of weights[s]·x[s] over all steps, given all readings. `weights` has the shape (..., steps, states)."""
    own = smoothed.cov @ weights[..., None]
    cross = (smoothed.cov @ _slope(chain, weights) + affine_scan(chain.gain, own, reverse=True) - own)[..., 0]
    mean, variance = ((weights * x).sum((-2, -1))[..., None].expand(cross.shape[:-1]) for x in (smoothed.mean, cross))
    return Total(mean, variance, cross)


def matrix_root(cov: Tensor) -> Tensor:
    """A Cholesky factor that also exists for a singular covariance."""
    return torch.linalg.cholesky_ex(_nudged(cov)).L


def _slope(chain: Backward, weights: Tensor) -> Tensor:
    """How the expected sum up to each step depends on that step's state."""
    return affine_scan(chain.gain.roll(1, -3).mT, weights[..., None].expand_as(chain.shift))


def _nudged(cov: Tensor) -> Tensor:
    """Raise the diagonal by a few roundings, each entry in its own scale."""
    limits = torch.finfo(cov.dtype)
    return cov + torch.diag_embed(cov.diagonal(dim1=-2, dim2=-1).abs() * (16 * limits.eps) + limits.tiny**0.5)
