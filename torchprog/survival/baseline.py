"""Baseline hazards. Each one's logarithm is linear in its coefficients, so a Cox head treats them all alike."""

from typing import Literal, get_args

import torch
from torch import Tensor, nn

BaselineName = Literal["exponential", "weibull", "piecewise", "spline"]
BASELINES = get_args(BaselineName)

_YOUNGEST = 1e-4
_KNOTS = {"exponential": 0, "weibull": 0, "piecewise": 5, "spline": 3}
# Prior standard deviations, for ages in units of a typical life. A slope of 30 is a lifetime known to within 4%.
_LEVEL, _SLOPE, _STEP, _BEND = 5.0, 30.0, 3.0, 5.0


class Baseline(nn.Module):
    """The basis of a log baseline hazard, whose first function is constant.

    - exponential: b + ρt, as in the MFGPCox paper (a Gompertz lifetime).
    - weibull: b + (k - 1) log t.
    - piecewise: constant between quantiles of the failure ages, with a step at each.
    - spline: Weibull below the first failure and above the last, with a bend between, so that it can follow a
      log-normal lifetime.

    Args:
        name: One of the above.
        failures: The ages at failure, which place the knots.
    """

    knots: Tensor

    def __init__(self, name: BaselineName, failures: Tensor) -> None:
        super().__init__()
        self.name = name
        levels = torch.linspace(0, 1, _KNOTS[name] + 2, dtype=failures.dtype, device=failures.device)
        if name == "spline":
            low, middle, high = failures.clamp_min(_YOUNGEST).log().quantile(levels[::2])
            knots = torch.stack([torch.minimum(low, middle - 0.05), middle, torch.maximum(high, middle + 0.05)])
        else:
            knots = failures.quantile(levels)[1:-1]
        self.register_buffer("knots", knots)
        self.functions = len(self.prior_scale())

    def prior_scale(self) -> Tensor:
        """The standard deviation of each coefficient's normal prior."""
        rest = {"piecewise": [_STEP] * len(self.knots), "spline": [_SLOPE, _BEND]}.get(self.name, [_SLOPE])
        return self.knots.new_tensor([_LEVEL, *rest])

    def forward(self, ages: Tensor) -> Tensor:
        """From shape (...,) to (..., functions)."""
        t = ages[..., None]
        if self.name == "exponential":
            rest = t
        elif self.name == "piecewise":
            rest = (t > self.knots).to(t)
        else:
            rest = t.clamp_min(_YOUNGEST).log()
        if self.name == "spline":
            # A natural cubic spline, whose coefficient is the fall in slope times the distance of the outer knots.
            low, middle, high = self.knots
            a, b, c = (self.knots - rest).clamp_min(0).pow(3).split(1, -1)
            bend = ((c - a) / (high - low) - (b - a) / (middle - low)) / (3 * (high - middle) * (low - high))
            rest = torch.cat([rest, bend], -1)
        return torch.cat([torch.ones_like(t), rest], -1)
