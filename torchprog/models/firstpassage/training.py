"""Learning the way to one limit, as a Lightning module."""

import math
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchprog.models.firstpassage.priors import (
    SPEEDS,
    STATE,
    Scales,
    effect_design,
    scale_prior,
    unit_covariance,
)
from torchprog.models.firstpassage.records import Gauge, Records
from torchprog.models.firstpassage.wear import BLURS, Effects, Estimate, Linearised, Wear
from torchprog.training.loop import TrainingModule, train

_LEAST_EPOCHS = 15


class WearTraining(TrainingModule):
    """One step an epoch, on all units. Every process does the same work.

    A step linearises each unit anew, solves for the fleet's effects, and moves the scales up the restricted
    likelihood. It goes by the gradient's sign alone, as the linearisation keeps changing the gradient's size.
    """

    title = "Wear"
    max_epochs = 200

    def __init__(self, records: Records, gauge: Gauge) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.records, (self.median, self.spread) = records, scale_prior(gauge)
        self.log_scales = torch.nn.Parameter(self.median.clone())
        self.units, self.calm = int((records.readings.sum(1) > 1).sum()), 0
        self.centre = records.wear.new_zeros(STATE + 2 * records.covariates.shape[1])
        self.centre[:STATE][SPEEDS] = _typical_log_speed(records, gauge)
        mean = effect_design(records.covariates) @ self.centre
        self.estimate = Estimate.first(records, mean, Scales(*self.median.exp()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        device = self.device
        self.records, self.estimate = self.records.to(device), Estimate(*(each.to(device) for each in self.estimate))
        self.median, self.spread, self.centre = (each.to(device) for each in (self.median, self.spread, self.centre))
        return torch.optim.Rprop([self.log_scales], lr=0.15, step_sizes=(1e-3, 0.3))

    def training_step(self, *_: Any) -> None:
        scales, model = Scales(*self.log_scales.exp()), Linearised(self.records, self.estimate)
        prior, blur = unit_covariance(scales), BLURS[min(self.current_epoch, len(BLURS) - 1)]
        root = torch.linalg.cholesky_ex(model.covariance(prior, scales, blur)).L
        effects = Effects.given(*model.evidence(root, self.centre), self.centre, scales)
        penalty = ((self.log_scales - self.median) / self.spread).square().sum()
        loss = (effects.deviance + penalty) / 2 + root.diagonal(dim1=1, dim2=2).log().sum()
        self.check_finite(loss)
        self.log("loss", loss / len(root), batch_size=1)
        before = self.log_scales.detach().clone()
        (gradient,) = torch.autograd.grad(loss, self.log_scales)
        with torch.no_grad():
            mean, covariance = effects.mean.detach(), effects.covariance.detach()
            self.wear = Wear(before, self.centre, mean, covariance, *model.reach(), self.units)
            self.estimate = model.improved(effect_design(self.records.covariates) @ mean, prior, scales, root)
        self.log_scales.grad = gradient * (not blur)
        self.optimizers().step()  # type: ignore[union-attr]
        gain = gradient @ (before - self.log_scales.detach())
        self.calm = self.calm + 1 if gain < 0.03 * math.sqrt(len(root)) else 0
        if self.calm >= 3 and self.current_epoch >= _LEAST_EPOCHS:
            self.stop()


def fit_wear(records: Records, gauge: Gauge, trainer: L.Trainer | None) -> Wear:
    module = WearTraining(records, gauge)
    train(module, trainer, DataLoader([0]))  # type: ignore[arg-type]
    return Wear(*(each.cpu() if isinstance(each, Tensor) else each for each in module.wear))  # type: ignore[arg-type]


def _typical_log_speed(records: Records, gauge: Gauge) -> Tensor:
    """Of the last readings, as if wear were steady. What is lost in the noise may be as large as the noise."""
    worn, age = records.wear[:, -2].sum(), records.times[:, -2].sum()
    return (worn.clamp_min(gauge.noise * len(records.wear)) / age).log() if age > 0 else torch.zeros_like(age)
