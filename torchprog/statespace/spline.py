"""The Archimedean copula whose λ is a cubic B-spline (Hajiha et al., equations 19 to 22)."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy.interpolate import BSpline
from scipy.special import logit, xlogy
from torch import Tensor

from torchprog.statespace.copulas import Copula

# log φ is tabulated against logit(u), in which it is smooth and ends in straight lines.
_REACH, _NODES = 14.0, 225
_STEP = 2 * _REACH / (_NODES - 1)


class SplineCopula(Copula):
    """A copula of two variables that is valid for any value of its parameters.

    With the B-splines' centres ξ, each coefficient is -η[i] = q[i] (ξ[i+1] - ξ[i] - η[i+1]) for a share q in (0, 1),
    from η = 0 at the right end. Then η < 0 and the coefficients of λ′ are below 1, which is equation 22.

    The shares' logits have a smoothness prior around independence: a common shift, and a smooth curve.

    Args:
        knots: The number of equidistant knots on [0, 1], both ends included.
    """

    centres: Tensor
    neutral: Tensor
    smooth: Tensor
    pieces: Tensor
    slopes: Tensor

    def __init__(self, knots: int = 7) -> None:
        if knots < 2:
            raise ValueError(f"A spline needs at least 2 knots, not {knots}.")
        super().__init__([0.0] * knots)
        edges = np.linspace(0, 1, knots)
        sequence = np.r_[0, 0, 0, edges, 1, 1, 1]
        basis = BSpline(sequence, np.eye(knots + 2)[:, 1:-1], 3)
        centres = np.convolve(sequence[1:-1], np.ones(3) / 3, "valid")[1:]
        u = 1 / (1 + np.exp(-np.linspace(-_REACH, _REACH, 2 * _NODES - 1)))
        depth = np.linalg.lstsq(basis(u), -xlogy(u, u))[0]
        shares = np.clip(depth / (np.diff(centres) + np.r_[depth[1:], 0]), 0.02, 0.95)
        waves = np.arange(knots)
        buffers = {
            "centres": centres,
            "neutral": logit(shares),
            "smooth": -np.cos(np.pi * waves[:, None] * (waves + 0.5) / knots) * np.r_[0.8, 0.4 / waves[1:]][:, None],
            "pieces": np.stack([basis(edges[:-1], power).T / math.factorial(power) for power in range(4)]),
            "slopes": (basis(u) / (u * (1 - u))[:, None]).T,
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)

    @property
    def eta(self) -> Tensor:
        """The coefficients between the two zeros at the ends, shape (..., knots)."""
        log_shares = F.logsigmoid((self.neutral + self.raw @ self.smooth).clamp(-12, 12))
        tail = log_shares.flip(-1).cumsum(-1).flip(-1)
        terms = self.centres.diff() * (log_shares - tail).exp()
        return -tail.exp() * terms.flip(-1).cumsum(-1).flip(-1)

    def lam(self, u: Tensor) -> Tensor:
        t, (c0, c1, c2, c3) = self._piece(u)
        return (c0 + t * (c1 + t * (c2 + t * c3))).clamp(max=0)

    def kendall_density(self, u: Tensor) -> Tensor:
        t, (_, c1, c2, c3) = self._piece(u)
        return 1 - c1 - t * (2 * c2 + 3 * t * c3)

    def log_generator(self, u: Tensor) -> Tensor:
        values, slopes = self._table()
        return -_hermite(torch.logit(u), self._grid(-_REACH, _REACH, _NODES), values, slopes)

    def inverse(self, log_generator: Tensor) -> Tensor:
        values, slopes = self._table()
        return _hermite(-log_generator, values, self._grid(-_REACH, _REACH, _NODES), 1 / slopes).sigmoid()

    def _piece(self, u: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The distance from the knot on the left, and the cubic's coefficients there."""
        count = self.pieces.shape[-1]
        index = (u * count).long().clamp(0, count - 1)
        table = torch.einsum("...k,pkc->...pc", self.eta, self.pieces)
        batch = np.broadcast_shapes(table.shape[:-2], index.shape[:-1])
        cubic = table.expand(*batch, 4, -1).gather(-1, index[..., None, :].expand(*batch, 4, -1))
        return u - index.to(u.dtype) / count, cubic.unbind(-2)

    def _table(self) -> tuple[Tensor, Tensor]:
        """-log φ and its slope at the nodes: equation 20 by Simpson's rule."""
        slopes = -1 / (self.eta @ self.slopes)
        steps = (slopes[..., :-1:2] + 4 * slopes[..., 1::2] + slopes[..., 2::2]) * (_STEP / 6)
        return F.pad(steps.cumsum(-1), (1, 0)), slopes[..., ::2]


def _hermite(x: Tensor, nodes: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """Cubic interpolation from values and slopes at increasing nodes, continued by straight lines."""
    batch = np.broadcast_shapes(x.shape[:-1], slopes.shape[:-1])
    x, nodes, values, slopes = (each.expand(*batch, -1) for each in (x, nodes, values, slopes))
    left = (torch.searchsorted(nodes.contiguous(), x.contiguous()) - 1).clamp(0, nodes.shape[-1] - 2)
    width, start, end = nodes.diff(), slopes[..., :-1], slopes[..., 1:]
    chord = values.diff() / width
    cubic = start, (3 * chord - 2 * start - end) / width, (start + end - 2 * chord) / width**2
    c1, c2, c3 = (each.gather(-1, left) for each in cubic)
    offset, width = x - nodes.gather(-1, left), width.gather(-1, left)
    t = torch.where(offset > width, width, offset * (offset >= 0))
    beyond = (offset - t) * torch.where(offset < 0, slopes[..., :1], slopes[..., -1:])
    return values.gather(-1, left) + t * (c1 + t * (c2 + t * c3)) + beyond
