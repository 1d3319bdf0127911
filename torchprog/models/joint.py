"""What MFGPCox and LifeClock share: a signal model and the heads, with modes that are labelled or found."""

from abc import abstractmethod
from typing import Any

import lightning as L
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchprog.data.fleet import UNLABELLED, Fleet
from torchprog.models.base import Model
from torchprog.models.modes import Modes, assign_modes, describe_modes


class JointModel(Model):
    """A joint model of signals, mode and lifetime, all of whose learned state is in one module, `parts`."""

    modes: Modes
    parts: Any

    def mode_summary(self) -> pd.DataFrame:
        """What marks each mode, one row a mode.

        The columns are its number of failed training units, their median life with its 5% and 95% quantiles, the
        sensors that move most (`marks`), and each sensor's change from new to failure in its own unit.
        """
        self._check_fitted()
        return describe_modes(self._profile, self.mode_labels, self.schema)

    @abstractmethod
    def _build(self, like: Tensor) -> nn.Module:
        """Untrained parts of the right shapes, to load a saved state into."""

    @abstractmethod
    def _train(self, fleet: Fleet, guess: Tensor, trainer: L.Trainer | None) -> None:
        """Set `parts`. `guess` is each unit's starting probability of each mode, shape (units, modes)."""

    def _fit(self, fleet: Fleet, trainer: L.Trainer | None) -> None:
        found = assign_modes(fleet, self.modes, self.seed)
        self.mode_labels, self._profile = found.labels, found.profile
        self._train(found.fleet, torch.from_numpy(found.guess), trainer)
        self.parts.requires_grad_(False)

    def _state(self) -> dict[str, Any]:
        return {"parts": dict(self.parts.state_dict()), "profile": self._profile}

    def _restore(self, state: dict[str, Any]) -> None:
        self.parts, self._profile = self._build(torch.from_numpy(np.ones(1))).requires_grad_(False), state["profile"]
        self.parts.load_state_dict(state["parts"])


def allowed_modes(fleet: Fleet, modes: int) -> Tensor:
    """One for each mode that a unit's label leaves possible, shape (units, modes)."""
    return torch.from_numpy(np.where((fleet.mode == UNLABELLED)[:, None], 1.0, np.eye(modes)[fleet.mode]))


def normal_draws(draws: int, size: int, seed: int, like: Tensor) -> Tensor:
    """Standard normal draws in opposite pairs, of exact unit variance, the same on every device."""
    half = np.random.default_rng(seed).standard_normal((draws // 2, size))
    return like.new_tensor(np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, axis=0)))
