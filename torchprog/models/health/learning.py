"""Learning the noise levels of the model with a surface, by Fisher's scoring on the marginal likelihood."""

import math
from typing import Any

import lightning as L
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchprog.arrays import Floats, Integers
from torchprog.models.health.inference import Posterior
from torchprog.statespace.dynamics import SlowDynamics
from torchprog.statespace.importance import importance_sample
from torchprog.statespace.regression import Jump, Rows, Whitened, whiten
from torchprog.training.loop import TrainingModule, train

_ROUGHNESS = (1.0, 3.0, 10.0)
_NUDGE, _LONGEST_STEP, _ENOUGH_GAIN = 1e-5, 1.5, 0.2
_RUN, _BATCH = 8, 40


def sample_of(steps: int, most: int) -> Integers:
    """At most so many readings, in short runs over the whole log. A run shows the noise, and all together the rest."""
    if steps <= most:
        return np.arange(steps)
    starts = np.linspace(0, steps - _RUN, most // _RUN).astype(int)
    return np.unique(starts[:, None] + np.arange(_RUN))


class NoiseFit(TrainingModule):
    """Finds the parameters' posterior mode, with the surface integrated out. An epoch is one step of scoring.

    The filter steps through tiny matrices, and runs on the CPU whatever the trainer's device.

    Args:
        dynamics: On the gaps of the rows.
        rows: The readings.
        jumps: Among them.
        hinges: How many of the last features have a size that is learned too.
        start: Parameters to start from.

    Attributes:
        roughness: That size.
    """

    title = "HealthModel"
    max_epochs = 60

    def __init__(
        self, dynamics: SlowDynamics, rows: Rows, jumps: list[Jump], hinges: int, start: Tensor | None = None
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        used = np.count_nonzero(rows.features, 0) > 0
        self.dynamics, self.rows, self.jumps = dynamics, rows._replace(features=rows.features[:, used]), jumps
        self.hinged = np.r_[False, (np.arange(len(used)) >= len(used) - hinges)[used]]
        self.roughness, self.log_likelihood, self.height = 1.0, -math.inf, -math.inf
        self.mode = nn.Parameter(self._guess() if start is None else start.clone(), requires_grad=False)
        self.step, self.root = torch.zeros(dynamics.free, dtype=torch.float64), torch.empty(0)

    def run(self, trainer: L.Trainer | None) -> "NoiseFit":
        train(self, trainer, DataLoader([0], batch_size=None))  # type: ignore[arg-type]
        return self.cpu()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.mode], lr=1)

    def training_step(self, *_: Any) -> None:
        free, point = self.dynamics.free, self._moved(self.step)
        points = point + F.pad(_NUDGE * torch.eye(free, len(point)).to(point), (0, 0, 1, 0))
        whitened = whiten(self.dynamics.moves(points), self.rows, self.jumps)
        first = Whitened(whitened.columns[:1], whitened.variance[:1])
        roughness = max(_ROUGHNESS, key=lambda size: self._marginal(first, size)[0][0] - 2 * math.log(size))
        likelihood, errors = self._marginal(whitened, roughness)
        heights = likelihood + self.dynamics.log_priors(points).sum(-1).cpu().numpy() - 2 * math.log(roughness)
        if self.current_epoch == 0:
            self.check_finite(torch.from_numpy(heights))
        if not (np.isfinite(heights).all() and heights[0] > self.height):
            self.step = self.step / 3
            if self.step.abs().max() < 0.01:
                self.stop()
            return
        self.mode.grad = self.mode - point
        self.optimizers().step()  # type: ignore[union-attr]
        self.roughness, self.log_likelihood, self.height = roughness, float(likelihood[0]), heights[0]
        self.log("loss", -self.height, batch_size=1)

        ratios = whitened.variance[1:] / whitened.variance[0]
        slopes = np.hstack([errors[1:] * np.sqrt(ratios) - errors[0], np.log(ratios) / math.sqrt(2)]) / _NUDGE
        information = slopes @ slopes.T + np.diag(self.dynamics.prior_precision(point)[:free].cpu().numpy())
        gradient = (heights[1:] - heights[0]) / _NUDGE
        step = np.linalg.solve(information, gradient)
        self.root = torch.from_numpy(np.linalg.inv(np.linalg.cholesky(information)).T)
        self.step = torch.from_numpy(step / max(np.abs(step).max() / _LONGEST_STEP, 1))
        if gradient @ step / 2 < _ENOUGH_GAIN:
            self.stop()

    def laplace(self) -> Posterior:
        """Weighted draws of the parameters, from around the mode."""

        def log_posterior(steps: Tensor) -> Tensor:
            draws = self._moved(steps @ self.root.T)
            likelihood = torch.from_numpy(np.concatenate([self.likelihood(part) for part in draws.split(_BATCH)]))
            return likelihood.nan_to_num(-math.inf) + self.dynamics.log_priors(draws).sum(-1)

        steps, weights = importance_sample(log_posterior, 0 * self.step, rounds=1 + (len(self.rows.y) < 300))
        return Posterior(self._moved(steps @ self.root.T), weights, self.mode.data)

    def likelihood(self, draws: Tensor) -> Floats:
        """The log-likelihood of parameters of shape (draws, parameters)."""
        return self._marginal(whiten(self.dynamics.moves(draws), self.rows, self.jumps), self.roughness)[0]

    def _marginal(self, whitened: Whitened, roughness: float) -> tuple[Floats, Floats]:
        return whitened._replace(columns=whitened.columns * np.where(self.hinged, roughness, 1)).marginal()

    def _moved(self, step: Tensor) -> Tensor:
        return (self.mode + F.pad(step.to(self.mode), (0, len(self.mode) - self.dynamics.free))).clamp(-18, 6)

    def _guess(self) -> Tensor:
        y, features = self.rows.y, np.column_stack([np.ones(len(self.rows.y)), self.rows.features])
        errors = y - features @ np.linalg.solve(
            features.T @ features + 1e-3 * np.eye(features.shape[1]), features.T @ y
        )
        guess, noise = self.dynamics.prior_mean.clone(), max(float(np.diff(errors).std()) / 1.6, 1e-3)
        guess[0] = math.log(noise)
        if self.dynamics.disturbance:
            guess[self.dynamics.names.index("disturbance")] = math.log(noise / 2)
        return guess
