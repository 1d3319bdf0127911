"""What it costs to replace a unit at each time ahead, and which time is best."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprog.curves import interpolate
from torchprog.errors import NotAvailableError
from torchprog.prognosis import Prognosis

_CANDIDATES = 200
_WORTHWHILE = 0.01  # A replacement must save at least this share of the cost of a failure.


class Outlook(NamedTuple):
    """Horizons at which to replace, each of shape (units, candidates + 1). The last is never, whose horizon is NaN.

    Attributes:
        horizons: Never falling.
        cost: The expected cost of the unit's stop, planned or not.
        used: The expected running time until then.
    """

    horizons: Tensor
    cost: Tensor
    used: Tensor

    @classmethod
    def of(cls, prognosis: Prognosis, planned: Tensor, costs: Tensor, window: float | None = None) -> "Outlook":
        """`planned` has the shape (units,), and `costs` of failures (units, modes). `window` is a candidate too."""
        # The best time lies far in the lower tail when failures are dear, so the candidates are dense there.
        quantiles = prognosis.quantile(torch.linspace(-12, 8, _CANDIDATES).to(costs).sigmoid())
        even = quantiles[:, -1:] * torch.linspace(0, 1, _CANDIDATES).to(costs)
        horizons = torch.cat([quantiles, even, even.new_full((len(even), 1), window or 0)], 1).sort().values
        survival = prognosis.survival(horizons)
        cost = planned[:, None] * survival + (costs[..., None] * failure_chances(prognosis, horizons)).sum(1)
        used = pad(torch.cumulative_trapezoid(survival, horizons), (1, 0))
        never = (prognosis.mode_probs * costs).sum(1, keepdim=True), prognosis.mean()[:, None]
        return cls(
            pad(horizons, (0, 1), value=math.nan), torch.cat([cost, never[0]], 1), torch.cat([used, never[1]], 1)
        )


class Interval(NamedTuple):
    """The best fixed age at which to replace, or NaN, and the cost per unit of time under it. Both (units,)."""

    age: Tensor
    rate: Tensor

    @classmethod
    def of(cls, prognosis: Prognosis, planned: Tensor, costs: Tensor) -> "Interval":
        # With no successor to go by, the unit's own life stands in for it.
        successor = prognosis.as_new() if prognosis.as_new else prognosis
        horizons, cost, used = Outlook.of(successor, planned, costs)
        rates = cost / (successor.age[:, None] + used)
        rate, best = rates.min(1)
        age = successor.age + horizons.gather(1, best[:, None])[:, 0]
        return cls(age.where(rate < (1 - _WORTHWHILE) * rates[:, -1], math.nan), rate)


class Timing(NamedTuple):
    """What replacing at each horizon saves over running to failure, when running time is worth a given rate.

    Attributes:
        horizons: Shape (units, candidates), as is `savings`.
        best: The best horizon, NaN if none saves enough. Shape (units,), as is `saving`, which is then zero.
    """

    horizons: Tensor
    savings: Tensor
    best: Tensor
    saving: Tensor

    @classmethod
    def of(cls, outlook: Outlook, rate: Tensor) -> "Timing":
        net = outlook.cost - rate[:, None] * outlook.used
        horizons, savings = outlook.horizons[:, :-1], net[:, -1:] - net[:, :-1]
        saving, best = savings.max(1)
        pays = saving > _WORTHWHILE * outlook.cost[:, -1]
        return cls(horizons, savings, horizons.gather(1, best[:, None])[:, 0].where(pays, math.nan), saving * pays)

    def at(self, horizon: Tensor) -> Tensor:
        """The saving at one horizon a unit, or zero where that is NaN."""
        return interpolate(self.horizons, self.savings, horizon.nan_to_num()[:, None])[:, 0] * ~horizon.isnan()

    def waiting_cost(self, window: float) -> Tensor:
        """What is lost if nothing can be done before the next window."""
        return (self.saving - (self.savings * (self.horizons >= window)).amax(1)).clamp_min(0)


def failure_chances(prognosis: Prognosis, horizons: Tensor) -> Tensor:
    """The probability of failing in each mode by each horizon, shape (units, modes, horizons)."""
    try:
        survival = torch.stack([prognosis.survival(horizons, mode=mode) for mode in prognosis.modes], 1)
    except NotAvailableError:
        survival = prognosis.survival(horizons)[:, None]
    return prognosis.mode_probs[..., None] * (1 - survival).clamp(0, 1)
