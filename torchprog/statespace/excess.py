"""The excess of a machine's response over its baseline, at fixed conditions, and mixtures over parameter draws."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.statespace.extended import linearise
from torchprog.statespace.kalman import Filtered
from torchprog.statespace.physics import ScaledPhysics
from torchprog.statespace.smoother import Backward, Smoothed, Total, running_total, smoothed_total


class Mixture(NamedTuple):
    """Equally likely normal distributions, one for each draw of the parameters, which are on the first axis."""

    means: Tensor
    variances: Tensor

    @property
    def mean(self) -> Tensor:
        return self.means.mean(0)

    def above(self, limit: Tensor | float) -> Tensor:
        return torch.special.ndtr((self.means - limit) / self._scales).mean(0)

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        """The central interval, by bisection between the components' own ends."""
        tails = self.means.new_tensor([1 + level, 1 - level]).view(2, *[1] * (self.means.ndim - 1)) / 2
        both = Mixture(self.means[:, None], self.variances[:, None])
        low, high = (both.means - both._scales * torch.special.ndtri(tails)).aminmax(dim=0)
        for _ in range(20 * (len(self.means) > 1)):
            middle = (low + high) / 2
            short = both.above(middle) > tails
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        lower, upper = (low + high) / 2
        return lower, upper

    @property
    def _scales(self) -> Tensor:
        return self.variances.clamp(min=1e-30).sqrt()


class Relative(NamedTuple):
    """The distribution of exp(x) - `less`, for a normal x. Its `mean` is the median, which is what a reader expects."""

    logarithm: Mixture
    less: float

    @property
    def mean(self) -> Tensor:
        return self.logarithm.mean.exp() - self.less

    def above(self, limit: float) -> Tensor:
        return self.logarithm.above(math.log(limit + self.less))

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        low, high = self.logarithm.interval(level)
        return low.exp() - self.less, high.exp() - self.less


def excess(
    physics: ScaledPhysics, baseline: Tensor, chain: Backward, states: Filtered | Smoothed
) -> tuple[Mixture, Total]:
    """The response at the reference conditions over its mean in the baseline period, less one.

    The baseline is as uncertain as the states are, and correlated with them. The ratio is linearised.

    Args:
        physics: Gives the response, without the disturbance.
        baseline: One for the steps in the baseline period and zero for the others, shape (steps,).
        chain: Of a batch of draws.
        states: If filtered, each step uses only the readings up to it, and the baseline so far.

    Returns:
        The excess, and the baseline's scaled response.
    """
    value, slope = (x.squeeze(2) for x in linearise(physics, states.mean, physics.reference))
    offset, weights = baseline * (value - (slope * states.mean).sum(-1)), baseline[:, None] * slope
    if isinstance(states, Filtered):
        total, offset, size = running_total(chain, states, weights), offset.cumsum(-1), baseline.cumsum(0)
    else:
        total, offset, size = smoothed_total(chain, states, weights), offset.sum(-1, keepdim=True), baseline.sum()
    base = Total((total.mean + offset) / size, total.variance / size**2, total.cross / size[..., None])
    ratio = value / base.mean
    own = (slope * (states.cov * slope[..., None, :]).sum(-1)).sum(-1)
    variance = own - 2 * ratio * (slope * base.cross).sum(-1) + ratio**2 * base.variance
    return Mixture(ratio - 1, variance / base.mean**2), base
