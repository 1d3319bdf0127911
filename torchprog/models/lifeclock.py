"""LifeClock: units follow the same curves at their own speeds, so the readings tell the fraction of life used."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import lightning as L
import numpy as np
import torch
from scipy.stats import poisson
from torch import Tensor

from torchprog.calibration import Calibration, HeldOut, assign_folds
from torchprog.data.fleet import Fleet, Integers
from torchprog.data.module import sample_units
from torchprog.data.stream import TrainingFleet
from torchprog.errors import DataWarning
from torchprog.gp.clock import ClockSignals, Group, Moments
from torchprog.models.ageonly import lifetimes_of
from torchprog.models.base import check_choice, check_count
from torchprog.models.joint import JointModel, allowed_modes
from torchprog.models.lifeclock_parts import POWERS, LifeClockParts
from torchprog.models.modes import Modes, check_modes, split_modes
from torchprog.models.stages import BATCH_UNITS, fit_heads, fit_signals
from torchprog.survival.baseline import BASELINES, Baseline, BaselineName
from torchprog.survival.heads import CoxHead, Exposure, Heads

_FAILURES_TO_TELL = 20  # With fewer, a 90% interval's measured coverage can easily be off by ten points.
_PREDICTIONS = 1500  # About so many held-out predictions calibrate a fit.


@dataclass(kw_only=True, eq=False)
class LifeClock(JointModel):
    """Signals as curves on the fraction of life, with a Cox model of the lifetime. It calibrates itself.

    Args:
        seed: Makes the fit repeatable.
        modes: The number of modes, or "auto" to keep the labelled ones and look for more among unlabelled failures.
        baseline: The lifetime's baseline hazard: "spline", "weibull", "exponential" or "piecewise".
        rank: The number of ways in which a unit's curves may differ from its mode's.
        functions: The number of B-splines in a curve.
        variants: The number of sets of curves in each mode. By default two, and one where a mode has few failures.
        members: The size of the bootstrap ensemble. By default nine, and three in a large fleet.

    Attributes:
        calibration: After a fit, how it did on held-out training units.
    """

    seed: int = 0
    modes: Modes = "auto"
    baseline: BaselineName = "spline"
    rank: int = 8
    functions: int = 10
    variants: int | None = None
    members: int | None = None

    units_per_call = 128

    def __post_init__(self) -> None:
        check_modes(self.modes)
        check_choice("baseline", self.baseline, BASELINES)
        check_count("rank", self.rank)
        check_count("functions", self.functions, least=4)
        if self.variants is not None:
            check_count("variants", self.variants)
        if self.members is not None:
            check_count("members", self.members, least=2)

    def _choose_sizes(self, units: int, many_failures: bool) -> dict[str, Any]:
        return {
            "members": self.members or (9 if units <= BATCH_UNITS else 3),
            "variants": self.variants or (2 if many_failures else 1),
        }

    def _build(self, failures: Tensor) -> LifeClockParts:
        modes, sensors = len(self.mode_labels), len(self.schema.sensors.names)
        members, variants = self._sizes["members"], self._sizes["variants"]
        signals = ClockSignals(members, modes, variants, sensors, self.rank, self.functions, failures)
        cox = CoxHead(Baseline(self.baseline, failures), modes, len(self.schema.covariates.names), 0)
        return LifeClockParts(signals, Heads(cox))

    def _train(
        self, fleet: TrainingFleet, guess: Tensor, trainer: L.Trainer | None, earlier: LifeClockParts | None
    ) -> None:
        self.parts = parts = self._build(torch.from_numpy(fleet.age[fleet.failed]))
        if earlier:
            parts.signals.load_state_dict(earlier.signals.state_dict())
        parts.span.fill_(fleet.age.max())
        parts.density.fill_(2 * fleet.lengths.sum() / max((fleet.age - fleet.entry).sum(), 1e-9))
        allowed, weight = allowed_modes(fleet, len(self.mode_labels)), torch.from_numpy(self._bootstrap(fleet))

        variants = self._sizes["variants"]
        allowed = allowed[..., None].expand(-1, -1, variants)

        def exposure(index: Integers) -> Exposure:
            return parts.exposure(fleet.select(index), guess[index].log())

        def groups(index: Integers, modes: Tensor = allowed) -> list[Group]:
            return parts.groups(fleet.select(index), modes[index], weight[index])

        def start(index: Integers) -> Moments:
            split = allowed if earlier else torch.from_numpy(split_modes(fleet, guess.numpy(), variants, self.seed))
            return parts.signals.expect(groups(index, split), parts.signals.tables())[0]

        fit_heads(parts, exposure, fleet, trainer, self.seed)
        fit_signals(parts, start, groups, fleet, trainer, self.seed)
        with torch.no_grad():
            self._calibrate(fleet)

    def _bootstrap(self, fleet: TrainingFleet) -> np.ndarray:
        """Poisson bootstrap weights, balanced so that every unit is left out equally often. Shape (units, members)."""
        members = self._sizes["members"]
        counts = poisson.ppf((np.arange(members) + 0.5) / members, 1)
        random = np.random.default_rng(self.seed)
        folds = assign_folds(fleet, members, self.seed)
        return (random.permutation(counts) / counts.mean())[(folds[:, None] + np.arange(members)) % members]

    def _out_of_bag(self, running: Fleet, weight: np.ndarray) -> tuple[Tensor, Tensor]:
        """Horizons, and survival under each power (powers, predictions, grid), from members that never saw the unit."""
        grids, curves = [], []
        for start in range(0, len(running), self.units_per_call):
            part = slice(start, start + self.units_per_call)
            evidence = self.parts.evidence(running.select(part), self.seed)
            unseen = evidence.horizons.new_tensor(weight[part] == 0).topk(int((weight[0] == 0).sum())).indices
            likelihood = evidence.log_likelihood.take_along_dim(unseen[..., None, None], 1)
            evidence = evidence._replace(log_likelihood=likelihood)
            grids.append(evidence.horizons)
            curves.append(torch.stack([evidence.beyond(power).sum(2).mean(1) for power in POWERS]))
        return torch.cat(grids), torch.cat(curves, 1)

    def _held_out_curves(self, fleet: Fleet, running: Fleet, positions: Integers) -> tuple[Tensor, Tensor]:
        """Predict earlier states of the training units at `positions`, by the members that left them out."""
        grid, survival = self._out_of_bag(self._standardise(running), self._bootstrap(fleet)[positions])
        return grid * self.schema.time_scale, torch.tensordot(self.parts.trust, survival, 1)

    def _calibrate(self, fleet: TrainingFleet) -> None:
        """Weight the powers of the signals' likelihood by the log score of held-out units, censored ones included."""
        positions = sample_units(fleet.failed, self.seed, BATCH_UNITS)
        sample = fleet.select(positions)
        held = HeldOut(sample, int(np.clip(_PREDICTIONS // len(sample), 2, 20)), self.seed)
        failures = int(sample.failed.sum())
        if failures < _FAILURES_TO_TELL:
            message = f"With {failures} failures, there are too few to tell how well the intervals are calibrated."
            warnings.warn(message, DataWarning, stacklevel=2)
        self.calibration = Calibration(math.nan, math.nan, failures)
        if not len(held.index):
            return
        grid, survival = self._out_of_bag(held.running, self._bootstrap(fleet)[positions[held.index]])
        likelihood = (-held.log_loss(grid, survival)).exp()
        # One imagined failure, which favours no power from one down, keeps a small fleet from trusting by luck.
        trust = prior = grid.new_tensor([power <= 1 for power in POWERS]).add(1e-3) / len(POWERS)
        for _ in range(300):
            share = trust[:, None] * likelihood
            trust = failures * (share / share.sum(0)).mean(1) + prior
        trust = trust * (trust > 0.004 * trust.sum())
        self.parts.trust = trust / trust.sum()
        mixed = torch.tensordot(self.parts.trust, survival, 1)
        gain = 1 - held.crps(grid, mixed).sum().item() / self._age_only_crps(sample, held)
        self.calibration = Calibration(held.coverage(grid, mixed), gain, failures)

    def _age_only_crps(self, fleet: Fleet, held: HeldOut) -> float:
        folds, total = assign_folds(fleet, 5, self.seed), 0.0
        for fold in np.unique(folds[held.index]):
            if not fleet.failed[folds != fold].any():
                return math.nan
            prior = lifetimes_of(fleet.select(folds != fold), 1, self.seed)
            grid, survival, _ = prior.curves(torch.from_numpy(held.running.age))
            assert survival is not None
            total += held.crps(grid, survival[:, 0])[folds[held.index] == fold].sum().item()
        return total or math.nan

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"calibration": self.calibration}

    def _restore(self, state: dict[str, Any]) -> None:
        self.calibration = Calibration(*state["calibration"])
        super()._restore(state)
