"""DeepBrch: an LSTM with a mode classifier and one branch of remaining life for each mode."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.special import log_ndtr, ndtr, ndtri

from torchprog.curves import Curves
from torchprog.models.base import check_choice, check_count
from torchprog.models.neural.model import NeuralModel, Outcome, check_positive, mode_loss
from torchprog.preparation.history import History
from torchprog.survival.lifetimes import survival_levels

# In mean ages. Without a shift, the last moments before a failure would dominate a log-normal likelihood.
_SHIFT = 0.1


class Branches(NamedTuple):
    """Given each mode, RUL + shift is log-normal, cut off where RUL is zero. All have shape (examples, modes)."""

    logits: Tensor
    centre: Tensor
    spread: Tensor

    def standardised(self, rul: Tensor) -> Tensor:
        """The normal score of RULs that broadcast against shape (..., examples, modes)."""
        return ((rul + _SHIFT) / (self.centre + _SHIFT)).log() / self.spread

    def log_survival(self, rul: Tensor) -> Tensor:
        return log_ndtr(-self.standardised(rul)) - self._log_kept()

    def log_density(self, rul: Tensor) -> Tensor:
        log_normal = -0.5 * self.standardised(rul) ** 2 - 0.5 * math.log(2 * math.pi)
        return log_normal - (self.spread * (rul + _SHIFT)).log() - self._log_kept()

    def horizon_at(self, survival: Tensor) -> Tensor:
        score = -ndtri(survival * ndtr(-self.standardised(survival.new_zeros(()))))
        return ((self.centre + _SHIFT) * (score * self.spread).exp() - _SHIFT).clamp_min(0)

    def _log_kept(self) -> Tensor:
        return log_ndtr(-self.standardised(self.centre.new_zeros(())))


class BranchedNetwork(nn.Module):
    def __init__(self, sensors: int, covariates: int, modes: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(sensors + 1, hidden, batch_first=True)
        self.dense = nn.Sequential(nn.Linear(hidden + sensors + covariates + 2, hidden), nn.SiLU())
        self.heads = nn.Linear(hidden + 1, 3 * modes)

    def forward(self, history: History) -> Branches:
        steps = torch.cat([history.window, history.observed.mean(-1, keepdim=True)], -1)
        age = 3 * (history.age[:, None] - 0.5)
        known = [self.lstm(steps)[0][:, -1], history.average, history.covariates, age, history.staleness[:, None]]
        logits, centre, spread = self.heads(torch.cat([self.dense(torch.cat(known, -1)), age], -1)).chunk(3, -1)
        return Branches(3 * logits, nn.functional.softplus(0.5 + 0.5 * centre, beta=5), 0.005 + (spread - 1).sigmoid())


class DeepBrch(NeuralModel):
    """A branched LSTM over a window of readings, after Li, Li, Yue, Zio and Wu (2022).

    Args:
        hidden: The size of the LSTM and of the dense layer.
        objective: "likelihood" gives each branch a distribution. "squared_error" is the published form, which
            predicts a point: the branches' RULs weighted by the modes' probabilities.
        cap: With squared error, learn min(RUL, cap), in the user's time unit.
        rul_weight: With squared error, its weight against the cross-entropy, for RUL in mean ages of the fleet.
        options: Those of `NeuralModel`.
    """

    predicts_modes = True

    def __init__(
        self,
        hidden: int = 32,
        objective: Literal["likelihood", "squared_error"] = "likelihood",
        cap: float | None = None,
        rul_weight: float = 100.0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_count("hidden", hidden)
        check_choice("objective", objective, ("likelihood", "squared_error"))
        check_positive("rul_weight", rul_weight)
        if cap is not None:
            check_positive("cap", cap)
            check_choice("With a cap, objective", objective, ("squared_error",))
        self.hidden, self.objective, self.cap, self.rul_weight = hidden, objective, cap, rul_weight

    def build(self, sensors: int, covariates: int, modes: int) -> nn.Module:
        return BranchedNetwork(sensors, covariates, modes, self.hidden)

    def loss(self, output: Branches, outcome: Outcome) -> Tensor:
        if self.objective == "squared_error":
            cap = math.inf if self.cap is None else self.cap / self.schema.time_scale
            error = _point(output) - outcome.rul.clamp_max(cap)
            # A censored unit shows only that a prediction is too short.
            error = error.where(outcome.failed | (outcome.rul >= cap), error.clamp_max(0))
            return self.rul_weight * error**2 + mode_loss(output.logits, outcome.mode)
        rul, mode = outcome.rul[:, None], outcome.mode[:, None]
        joint = output.log_density(rul).where(outcome.failed[:, None], output.log_survival(rul))
        joint = joint + output.logits.log_softmax(-1)
        return -joint.logsumexp(-1).where(outcome.mode < 0, joint.gather(-1, mode.clamp_min(0))[:, 0])

    def curves(self, output: Branches) -> Curves:
        probs = output.logits.softmax(-1)
        if self.objective == "squared_error":
            return Curves(_point(output)[:, None], None, probs)
        quantiles = output.horizon_at(survival_levels(probs)[1:, None, None])
        grid = nn.functional.pad(quantiles.movedim(1, 0).flatten(1).sort(-1).values, (1, 0))
        return Curves(grid, output.log_survival(grid.T[..., None]).exp().permute(1, 2, 0), probs)


def _point(branches: Branches) -> Tensor:
    return (branches.logits.softmax(-1) * branches.centre).sum(-1)
