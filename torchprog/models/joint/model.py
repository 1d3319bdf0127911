"""What MFGPCox and LifeClock share: a signal model and the heads, with modes that are labelled or found."""

import copy
from abc import abstractmethod
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchprog.arrays import Floats, Integers, Mask
from torchprog.calibration.heldout import Curve
from torchprog.calibration.pool import Pool, on_levels
from torchprog.calibration.reach import Reach
from torchprog.calibration.retiming import chosen_curves, guide_horizons, overall, retimed
from torchprog.curves import Curves, Draws, Signals
from torchprog.data.fleet import UNLABELLED, Fleet
from torchprog.models.base import Model
from torchprog.models.joint.modes import Assignment, Modes, assign_modes, describe_modes, keep_modes
from torchprog.survival.hazard import exposure_nodes, record_nodes
from torchprog.training.stages import BATCH_UNITS
from torchprog.training.stream import TrainingFleet
from torchprog.training.threads import one_thread

if TYPE_CHECKING:
    import lightning as L

_MANY_FAILURES = 30


class Parts(nn.Module):
    """A module whose cached tables follow from its parameters, and are dropped whenever it is moved."""

    def readings(self, fleet: Fleet) -> tuple[int, Tensor, Tensor, Tensor]:
        """The number of units, and each reading's unit, time and values, on this module's device."""
        device = next(self.buffers()).device
        owner, times, values = (
            torch.as_tensor(part, device=device) for part in (fleet.owner, fleet.times, fleet.values)
        )
        return len(fleet), owner, times, values

    def records(self, fleet: Fleet) -> tuple[Tensor, dict[str, Any]]:
        """The ages at which the heads need each unit's hazard, and the fields of `Exposure` that tell its outcome."""
        like = next(each for each in self.buffers() if each.is_floating_point())
        entry, sound, age = map(like.new_tensor, (fleet.entry, fleet.sound, fleet.age))
        ages, *weights = exposure_nodes(entry, age) if fleet.last_good is None else record_nodes(entry, sound, age)
        copies = None if fleet.count is None else like.new_tensor(fleet.weight)
        fields = dict(zip(("weight", "window"), weights, strict=False))
        return ages, fields | {"failed": like.new_tensor(fleet.failed), "copies": copies}

    def _apply(self, *arguments: Any, **named: Any) -> Self:
        self.forget()
        return super()._apply(*arguments, **named)

    def forget(self) -> None:
        for name, value in vars(type(self)).items():
            if isinstance(value, cached_property):
                self.__dict__.pop(name, None)


class JointModel(Model):
    """A joint model of signals, mode and lifetime, learned in one module, `parts`, and perhaps widened.

    Attributes:
        profile: What marks each mode, for `describe_modes`.
    """

    modes: Modes
    parts: Any
    _pool: Pool | None = None
    _reach: Reach | None = None

    streams = True
    warm_starts = True

    def to(self, device: torch.device | str) -> Self:
        """Predict on this device from now on. A fit, wherever it ran, leaves the model on the CPU."""
        from lightning.fabric.utilities import move_data_to_device

        self._check_fitted()
        self.parts = copy.deepcopy(self.parts).to(device)
        self._pool = move_data_to_device(self._pool, device)
        return self

    def mode_summary(self) -> pd.DataFrame:
        """What marks each mode, one row a mode.

        The columns are its number of failed training units, their median life with its 5% and 95% quantiles, the
        sensors that move most (`marks`), and each sensor's change from new to failure in its own unit.
        """
        self._check_fitted()
        return describe_modes(self.profile, self.mode_labels, self.schema)

    @abstractmethod
    def _choose_sizes(self, units: int, many_failures: bool) -> dict[str, Any]:
        """Settle the options that were left to the data, as `_sizes`. Few failures in a mode bear less detail."""

    @abstractmethod
    def _build(self, failures: Tensor) -> nn.Module:
        """Untrained parts, for a fleet that failed at these ages."""

    @abstractmethod
    def _train(self, fleet: TrainingFleet, guess: Tensor, trainer: "L.Trainer | None", earlier: Any) -> None:
        """Set `parts`, from each unit's starting probability of each mode, and perhaps from `earlier` parts."""

    def _predicts_better(self, found: Assignment, plain: Assignment) -> bool:
        """Whether the modes that stand apart among the failures are worth keeping beside the labelled ones."""
        return True

    def _fit(self, fleet: TrainingFleet, trainer: "L.Trainer | None") -> None:
        found = assign_modes(fleet, self.modes, self.seed)
        named = max(len(np.unique(fleet.mode[fleet.mode != UNLABELLED])), 1)
        if self.modes == "auto" and len(found.labels) > named:
            plain = assign_modes(fleet, named, self.seed)
            better = self._predicts_better(found, plain)
            # Unlike processors may break a near tie differently.
            found = found if (trainer.strategy.broadcast(better) if trainer else better) else plain
        self._sizes = self._choose_sizes(len(fleet), min(found.profile["failures"]) >= _MANY_FAILURES)
        self._adopt(found, trainer, None)

    def _refit(self, fleet: TrainingFleet, trainer: "L.Trainer | None") -> None:
        @torch.no_grad()
        def classify(failures: Fleet) -> Integers:
            return self._all_curves(failures, self.seed).mode_probs.argmax(1).numpy()  # type: ignore[union-attr]

        self.to("cpu")
        self._adopt(keep_modes(fleet, self.mode_labels, classify, self.seed), trainer, self.parts)

    def _adopt(self, found: Assignment, trainer: "L.Trainer | None", earlier: Any) -> None:
        self.mode_labels, self.profile, self._pool, self._reach = found.labels, found.profile, None, None
        with one_thread() if len(found.fleet) <= BATCH_UNITS else nullcontext():
            self._train(_one_from_new(found.fleet, found.guess), torch.from_numpy(found.guess), trainer, earlier)
        self.parts.requires_grad_(False).forget()
        self._reach = Reach.fit(found.fleet, self.seed)

    def _widened(self, curve: Curve) -> Curve:
        return self._pool.mix([curve]) if self._pool else curve

    def _target(self, fleet: Fleet, curves: Curves) -> Curve:
        """What the curves become: widened, and leaning on the prior at ages that training never saw."""
        target = self._pool.mix([overall(curves)]) if self._pool else on_levels(*overall(curves))
        return self._reach.leaning(target, fleet.age) if self._reach else target

    def _moved(self, fleet: Fleet) -> Mask:
        """The units whose curves are not those of `parts`."""
        return bool(self._pool) | (self._reach.doubt(fleet.age) > 0 if self._reach else np.zeros(len(fleet), bool))

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        curves = self.parts.curves(fleet, seed)
        if not (moved := self._moved(fleet)).any():
            return curves
        grid, survival, probs = wide = retimed(curves, self._target(fleet, curves))
        if self._pool or survival is None:
            return wide
        # Every run of units must have as many points, whether or not one of them is in doubt.
        points = np.linspace(0, grid.shape[1] - 1, curves.horizons.shape[1]).round().astype(np.int64)
        return chosen_curves(moved, Curves(grid[:, points], survival[..., points], probs), curves)

    def _draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        if (moved := self._moved(fleet)).any():
            curves, own = self.parts.curves(fleet, seed), torch.as_tensor(moved, device=horizons.device)[:, None]
            horizons = guide_horizons(curves, self._target(fleet, curves), horizons).where(own, horizons)
        return self.parts.draws(fleet, horizons, seed)

    def _signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        return self.parts.forecast(fleet, horizons, seed)

    def _state(self) -> dict[str, Any]:
        pool = self._pool._asdict() if self._pool else None
        state = {"parts": dict(self.parts.state_dict()), "profile": self.profile, "sizes": self._sizes, "pool": pool}
        return state | {"reach": self._reach and self._reach.state()}

    def _restore(self, state: dict[str, Any]) -> None:
        self._sizes, self._pool = state["sizes"], Pool(**state["pool"]) if state.get("pool") else None
        self.parts, self.profile = self._build(torch.from_numpy(np.ones(1))).requires_grad_(False), state["profile"]
        self.parts.load_state_dict(state["parts"])
        self._reach = Reach.from_state(state.get("reach"))


def _one_from_new(fleet: TrainingFleet, guess: Floats) -> TrainingFleet:
    """Let each mode's earliest entrant count from age zero.

    Where no unit was watched from new, nothing else keeps the hazard of youth from being infinite.
    """
    firsts = np.where(guess >= guess.max(0) / 2, fleet.entry[:, None], np.inf).argmin(0)
    return replace(fleet, entry=np.where(np.isin(np.arange(len(fleet)), firsts), 0, fleet.entry))


def allowed_modes(fleet: TrainingFleet, modes: int) -> Tensor:
    """One for each mode that a unit's label leaves possible, shape (units, modes)."""
    return torch.from_numpy(np.where((fleet.mode == UNLABELLED)[:, None], 1.0, np.eye(modes)[fleet.mode]))


def normal_draws(draws: int, size: int, seed: int, like: Tensor) -> Tensor:
    """Standard normal draws in opposite pairs, of exact unit variance, the same on every device."""
    half = np.random.default_rng(seed).standard_normal((draws // 2, size))
    return like.new_tensor(np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, axis=0)))
