"""Learning the health model's parameters: by gradient through Lightning, or by the Gibbs sampler."""

import math
import warnings
from typing import Any, NamedTuple

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from torchprog.errors import ConvergenceWarning
from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.extended import Extended, extended_filter
from torchprog.statespace.gibbs import Diagnostics, Gibbs
from torchprog.statespace.importance import importance_sample
from torchprog.statespace.kalman import Innovations, StateSpace, innovations, kalman_filter
from torchprog.statespace.linkage import Increments
from torchprog.statespace.physics import ScaledPhysics
from torchprog.statespace.smoother import backward_chain
from torchprog.training.loop import TrainingModule, train

STEPS_PER_BATCH = 50_000  # Of all draws together: bounds the memory on long logs.

_PASSES = 3
_KEPT_DRAWS = 1000
_WARM_UP, _BLOCK = 60, 100


class Posterior(NamedTuple):
    """Draws of the parameters, shape (draws, parameters), with their weights and the mode."""

    draws: Tensor
    weights: Tensor
    mode: Tensor

    def thinned(self, count: int) -> Tensor:
        """Equally likely draws, by systematic resampling."""
        levels = (torch.arange(count, dtype=self.weights.dtype, device=self.weights.device) + 0.5) / count
        return self.draws[torch.searchsorted(self.weights.cumsum(0), levels)]


def linearised(physics: ScaledPhysics, model: StateSpace, conditions: Tensor, y: Tensor) -> Extended:
    """Filter the scaled response `y`, which is the physics plus the disturbance that the model's design shows."""

    def observe(state: Tensor, inputs: Tensor) -> Tensor:
        return physics(state, inputs) + state @ model.design[0].T

    return extended_filter(model, observe, conditions, y, passes=1 if physics.linear else _PASSES)


class HealthFit(TrainingModule):
    """Finds the parameters' posterior mode by gradient on the marginal likelihood.

    An epoch takes a few L-BFGS steps, in coordinates that Fisher's information makes round. Nonlinear physics is
    linearised anew between epochs. A run may begin by fitting the copula to the drifts' increments by importance
    weights (equation 31); its Hoeffding covariance (equation 30) is the one that the filter uses.

    The parameters start from those of `start`, an earlier fit of the same log, as far as they have the same names.
    """

    title = "HealthModel"
    max_epochs = 50

    conditions: Tensor
    response: Tensor
    design: Tensor
    y: Tensor
    root: Tensor

    def __init__(
        self,
        physics: ScaledPhysics,
        dynamics: Dynamics,
        conditions: Tensor,
        response: Tensor,
        start: "HealthFit | None",
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.physics, self.dynamics, self.fits_copula, self.log_likelihood = physics, dynamics, False, -math.inf
        self.register_buffer("conditions", conditions, persistent=False)
        self.register_buffer("response", response[:, None] / physics.scale, persistent=False)
        self.rival = -math.inf
        for name in ("design", "y", "root"):
            self.register_buffer(name, None, persistent=False)
        self.mode = nn.Parameter(dynamics.prior_mean.clone(), requires_grad=False)
        self.step = nn.Parameter(self.mode.new_zeros(dynamics.free))
        errors = self.response - physics.physics.response(physics.origin, conditions) / physics.scale
        self.mode[0] = (errors.diff(dim=0).std() / 2).clamp(min=1e-4).log()
        if dynamics.disturbance:
            self.mode[dynamics.names.index("disturbance")] = (errors.std() / 2).clamp(min=1e-4).log()
        if start is not None:
            for name in set(dynamics.names) & set(start.dynamics.names):
                self.mode[dynamics.names.index(name)] = start.mode[start.dynamics.names.index(name)]
            self.mode[len(dynamics.names) :] = start.mode[len(start.dynamics.names) :]

    def run(self, trainer: L.Trainer | None, *, copula: bool = False, rival: float = -math.inf) -> None:
        """Train, and give up once the log-likelihood is plainly not going to reach `rival`."""
        self.rival = rival
        self.fits_copula, self.converged = copula and self.dynamics.copula.raw.numel() > 0, False
        train(self, trainer, DataLoader([0], batch_size=None))  # type: ignore[arg-type]
        self.cpu()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS([self.step], max_iter=6, tolerance_change=0.02, line_search_fn="strong_wolfe")

    def training_step(self, *_: Any) -> None:
        optimiser: Any = self.optimizers()
        with torch.no_grad():
            if self.design is None or not self.physics.linear:
                linear = linearised(self.physics, self.dynamics(self.mode), self.conditions, self.response)
                self.design, self.y = linear.model.design, linear.y
        if self.fits_copula and self.current_epoch == 0:
            self._fit_copula()
        self.root = self._posterior_root()
        losses = []

        def closure() -> Tensor:
            optimiser.zero_grad()
            parameters = self._moved(self.step)
            likelihood = self._innovations(parameters).log_likelihood
            loss = -likelihood - self.dynamics.log_priors(parameters).sum()
            self.manual_backward(loss)
            losses.append(torch.stack([loss, likelihood]).detach())
            return loss

        optimiser.optimizer.state.clear()
        optimiser.step(closure=closure)
        with torch.no_grad():
            self.mode.copy_(self._moved(self.step))
            self.step.zero_()
        self.check_finite(self.mode.sum() + losses[0][0])
        loss, self.log_likelihood = min(torch.stack(losses).nan_to_num(math.inf).tolist())
        self.log("loss", loss, batch_size=1)
        gain = losses[0][0] - loss
        if gain < 0.5 or self.log_likelihood + 2 * gain < self.rival:
            self.stop()

    def laplace(self) -> Posterior:
        """Weighted draws of the parameters, from around the mode."""
        steps, weights = importance_sample(lambda x: self._log_posterior(self._moved(x)), self.step.data)
        return Posterior(self._moved(steps), weights, self.mode.data)

    def gibbs(self, chains: int, sweeps: int) -> tuple[Posterior, Diagnostics]:
        """Sample until the chains have converged, or for `sweeps` after the warm-up."""
        sampler = Gibbs(self.dynamics, self.design, self.y, self.mode.data, self.root, chains)
        with tqdm(desc="Gibbs sampler", unit=" sweeps", leave=False, delay=1, mininterval=2) as bar:

            def run(count: int, warming: bool) -> Tensor:
                draws = []
                for _ in range(count):
                    draws.append(sampler.sweep(warming=warming))
                    bar.update()
                return torch.stack(draws, 1)

            for _ in range(2):
                sampler.adapt(run(min(_WARM_UP, sweeps), True)[:, min(_WARM_UP, sweeps) // 4 :])
            draws = run(min(_BLOCK, sweeps), False)
            while not (diagnostics := Diagnostics.of(draws)).converged and draws.shape[1] < sweeps:
                sampler.adapt(draws)  # From all draws so far, so the proposal changes less and less.
                draws = torch.cat([draws, run(min(_BLOCK, sweeps - draws.shape[1]), False)], 1)
        if not diagnostics.converged:
            message = (
                f"The Gibbs sampler has not converged after {sweeps} sweeps: R-hat is up to "
                f"{diagnostics.r_hat.max():.3f} and the effective sample size down to {diagnostics.ess.min():.0f}. "
                "Raise sweeps, or average the readings over a longer interval."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        kept = draws.flatten(0, 1)[:: -(-chains * draws.shape[1] // _KEPT_DRAWS)]
        return Posterior(kept, kept.new_full((len(kept),), 1 / len(kept)), self.mode.data), diagnostics

    def _moved(self, step: Tensor) -> Tensor:
        """The parameters so many posterior standard deviations from the mode, kept where the filter cannot overflow."""
        return (self.mode + F.pad(step @ self.root.T, (0, len(self.mode) - self.dynamics.free))).clamp(-18, 8)

    def _innovations(self, parameters: Tensor) -> Innovations:
        return innovations(self.dynamics(parameters)._replace(design=self.design), self.y)

    def _batched(self, draws: Tensor) -> Innovations:
        parts = [self._innovations(part) for part in draws.split(max(1, STEPS_PER_BATCH // len(self.y)))]
        return Innovations._make(torch.cat(field) for field in zip(*parts, strict=True))

    def _log_posterior(self, draws: Tensor) -> Tensor:
        return self._batched(draws).log_likelihood.nan_to_num(-math.inf) + self.dynamics.log_priors(draws).sum(-1)

    @torch.no_grad()
    def _posterior_root(self) -> Tensor:
        """A root of the inverse of Fisher's information, from finite differences of the one-step predictions."""
        free, size = self.dynamics.free, 1e-4
        nudges = torch.eye(free, len(self.mode), dtype=self.mode.dtype, device=self.mode.device) * size
        error, variance, _ = self._batched(self.mode + F.pad(nudges, (0, 0, 1, 0)))
        changes = (error[1:] - error[0]) / variance[0].sqrt(), (variance[1:] / variance[0]).log() / math.sqrt(2)
        slopes = torch.cat(changes, 1)[..., 0] / size
        self.check_finite(slopes)
        information = slopes @ slopes.T + self.dynamics.prior_precision(self.mode)[:free].diag()
        return torch.linalg.inv(torch.linalg.cholesky(information)).T

    def _fit_copula(self) -> None:
        with torch.no_grad():
            model = self.dynamics(self.mode)._replace(design=self.design)
            increments = Increments.of(model, backward_chain(model, kalman_filter(model, self.y)), self.dynamics.pair)
        self.mode[len(self.dynamics.names) :] = increments.fitted(self.dynamics.link(self.mode))
