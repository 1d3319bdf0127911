"""Newton's method on Cox's partial likelihood, as a Lightning module."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprog.survival.partial import Derivatives, RiskSets, linear_derivatives
from torchprog.training.loop import TrainingModule


class Newton(torch.optim.Optimizer):
    """Climbs a concave function of one vector. A step evaluates it once, and goes half-way back if it has fallen.

    Attributes:
        value: The highest value so far.
        gain: What the quadratic model at that point expects from a whole step.
    """

    def __init__(self, parameter: Tensor) -> None:
        super().__init__([parameter], {})
        self.parameter, self.best = parameter, parameter.detach().clone()
        self.value, self.gain = parameter.new_tensor(-math.inf), parameter.new_tensor(math.inf)

    @torch.no_grad()
    def step(self, closure: Callable[[], Derivatives]) -> None:  # type: ignore[override]
        value, gradient, hessian = closure()
        direction = torch.linalg.solve_ex(-hessian, gradient).result
        risen = value.isfinite() & direction.isfinite().all() & (value >= self.value - 1e-13 * value.abs())
        self.best = self.parameter.where(risen, self.best)
        self.value, self.gain = value.where(risen, self.value), (gradient @ direction / 2).where(risen, self.gain)
        self.parameter.copy_(torch.where(risen, self.parameter + direction, (self.parameter + self.best) / 2))


class CoxRegression(TrainingModule):
    """One Newton step an epoch, on all rows: risk sets do not split into batches. Every process does the same work.

    Args:
        x: Standardised float64 covariates, shape (rows, columns).
        sets: The rows' risk sets.
        ridge: The precision of the coefficients' prior.
    """

    title = "Cox regression"
    max_epochs = 200
    x: Tensor

    def __init__(self, x: Tensor, sets: RiskSets, ridge: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.sets, self.ridge = sets, ridge
        self.register_buffer("x", x, persistent=False)
        self.coefficients = torch.nn.Parameter(x.new_zeros(x.shape[1]))

    def configure_optimizers(self) -> Newton:
        self.sets, self.newton = self.sets.to(self.device), Newton(self.coefficients)
        return self.newton

    def objective(self) -> Derivatives:
        w = self.coefficients.detach()
        value, gradient, hessian = linear_derivatives(self.x, w, self.sets)
        prior = self.ridge * torch.ones_like(w)
        return Derivatives(value - prior @ w**2 / 2, gradient - prior * w, hessian - prior.diag())

    def training_step(self, *_: Any) -> None:
        self.optimizers().step(self.objective)  # type: ignore[union-attr]
        loss = -self.newton.value / self.sets.deaths.sum()
        self.check_finite(loss)
        self.log("loss", loss, batch_size=1)
        if self.newton.gain < 1e-9:
            self.stop()
