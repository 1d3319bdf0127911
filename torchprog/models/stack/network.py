"""An ensemble of small networks that predict the distribution of remaining life from the history's features."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu, softplus

from torchprog.arrays import Floats
from torchprog.errors import FitError
from torchprog.models.stack.learner import Examples, HistoryLearner
from torchprog.survival.intervals import log_failing

_WIDTH = 32
_BATCH = 96
_OFFSET = 0.15  # log(RUL + offset) is logistic: errors are about proportional to RUL, but do not vanish with it.
_LAYERS = 3
_STEPS = (200, 600)  # One for every eight examples, within these bounds.
_DECAY = 0.1
_SPARSITIES = (0.5, 0.8, 1.3)  # Of the group lasso on the inputs. Each fold has one network for each.


class Network(HistoryLearner):
    """Networks with two hidden layers, trained on the censored likelihood of a log-logistic remaining life.

    Trees average over neighbours, and so blur a fleet whose sensors tell its life sharply. These interpolate instead.

    Args:
        seed: Makes the fit repeatable.
    """

    def _fit_folds(self, examples: Examples) -> dict[str, Tensor]:
        random = torch.Generator().manual_seed(self.seed)
        features = torch.from_numpy(examples.features)
        scaling = {"mean": features.mean(1, keepdim=True), "scale": features.std(1, keepdim=True, correction=0) + 1e-3}
        inputs = _inputs(features, scaling)
        fold = torch.arange(len(features)).repeat_interleave(len(_SPARSITIES))
        (rul, latest), failed = features.new_tensor(examples.bounds).T, torch.from_numpy(examples.failed)
        late = rul < latest
        sizes, weights = (features.shape[-1], _WIDTH, _WIDTH, 2), {}
        for k, gain in enumerate((0.3, 1, 0.3)):
            draw = torch.randn(len(fold), *sizes[k : k + 2], generator=random, dtype=features.dtype)
            weights[f"weight{k}"] = (gain / math.sqrt(sizes[k]) * draw).requires_grad_()
            weights[f"bias{k}"] = features.new_zeros(len(fold), 1, sizes[k + 1]).requires_grad_()
        chance = features.new_tensor(examples.usable)[fold]
        steps = int(np.clip(len(rul) // 8, *_STEPS))
        batches = torch.multinomial(chance, steps * _BATCH, True, generator=random)
        optimizer = torch.optim.Adam(weights.values(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.015, steps, cycle_momentum=False)
        sparsity, units = features.new_tensor(_SPARSITIES).repeat(len(features)), len(np.unique(examples.unit))
        for rows in batches.split(_BATCH, 1):
            location, scale = _outputs(inputs[fold[:, None], rows], weights)
            z, start = (_position(time, location, scale) for time in (rul[rows], rul.new_zeros(1)))
            failing = logsigmoid(z) - scale.log()
            if late.any():
                cumulative = logsigmoid(-z) - logsigmoid(-_position(latest[rows], location, scale))
                failing = log_failing(cumulative.clamp_min(1e-12)).where(late[rows], failing)
            log_likelihood = logsigmoid(-z) + failed[rows] * failing - logsigmoid(-start)
            size = sum(weights[f"weight{k}"].square().sum() for k in range(_LAYERS))
            reliance = weights["weight0"][:, 1:].norm(dim=-1).sum(1)  # Age, the first input, is free.
            loss = (_DECAY * size + sparsity @ reliance) / units - log_likelihood.mean(1).sum()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
        if not loss.isfinite():
            raise FitError("Network: the loss is not finite. Look in the readings and covariates for extreme values.")
        return scaling | {name: weight.detach() for name, weight in weights.items()}

    def _survival(self, features: np.ndarray, prior: Tensor, share: Floats) -> Tensor:
        learned = {name: each.to(self._grid) for name, each in self._learned.items()}
        repeats = len(learned["bias0"]) // len(share)
        inputs = _inputs(self._grid.new_tensor(features), learned).repeat_interleave(repeats, 0)
        weight = self._grid.new_tensor(share).repeat_interleave(repeats, 0) / repeats
        location, scale = ((weight * each).sum(0)[:, None] for each in _outputs(inputs, learned))
        log_survival = logsigmoid(-_position(self._grid, location, scale))
        return (log_survival - log_survival[:, :1]).exp()


def _inputs(features: Tensor, scaling: dict[str, Tensor]) -> Tensor:
    return ((features - scaling["mean"]) / scaling["scale"]).clamp(-5, 5)


def _outputs(x: Tensor, weights: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Location and scale, each of shape (networks, rows), for inputs of shape (networks, rows, features)."""
    for k in range(_LAYERS):
        x = torch.baddbmm(weights[f"bias{k}"], silu(x) if k else x, weights[f"weight{k}"])
    return x[..., 0] - 0.5, 0.005 + 0.2 * softplus(x[..., 1])


def _position(rul: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    return ((rul + _OFFSET).log() - location) / scale
