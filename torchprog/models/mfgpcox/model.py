"""MFGPCox (Aghaee Dabaghan Fard, Kim, Deep and Lee): convolved Gaussian processes under a Bayesian Cox model."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Integers
from torchprog.calibration.heldout import Curve, HeldOut, assign_folds
from torchprog.calibration.pool import fit_anchored_pool, fit_widening
from torchprog.calibration.retiming import overall
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet
from torchprog.gp.convolved import ConvolvedSignals, Moments
from torchprog.gp.grid import GridSums
from torchprog.models.ageonly import age_only_curves
from torchprog.models.base import check_choice, check_count
from torchprog.models.joint.model import JointModel, allowed_modes
from torchprog.models.joint.modes import Modes, check_modes
from torchprog.models.mfgpcox.parts import MFGPCoxParts
from torchprog.survival.baseline import BASELINES, Baseline, BaselineName
from torchprog.survival.heads import CoxHead, Exposure, Guide, Heads
from torchprog.survival.laplace import start_heads
from torchprog.survival.lifetimes import Lifetimes
from torchprog.training.batches import sample_failures
from torchprog.training.stages import fit_heads, fit_signals
from torchprog.training.stream import TrainingFleet

if TYPE_CHECKING:
    import lightning as L

_CELLS_IN_A_RUN = 1_000_000  # A batch is worked through in runs of units, whose tensors stay in the processor's cache.
_PREDICTIONS = 400  # About so many calibrate a fit.
_FOLDS, _EM_STEPS, _REFITTED_UNITS = 3, 2, 400


@dataclass(kw_only=True, eq=False)
class MFGPCox(JointModel):
    """A hazard that follows the units' denoised signals, for each failure mode.

    Args:
        seed: Makes the fit repeatable.
        modes: The number of modes, or "auto" to keep the labelled ones and look for more among unlabelled failures.
        baseline: The baseline hazard: "exponential" is the paper's exp(b + ρt); or "weibull", "piecewise", "spline".
        inducing: The number of inducing points of each latent process, beside the constant one. A process with more
            points can follow faster changes. By default (10, 10, 64), and (10, 64) where a mode has few failures.
        widths: The number of smoothing kernels over which a unit's own is integrated.
        factors: The number of factors that correlate a unit's weights across sensors. The paper has none.
        new_unit: Whether to "integrate" over a new unit's smoothing kernel or, as in the paper, to "optimise" it.
        guide: "joint", or the paper's "mean_field".
        coefficients: Whether β and γ have a "posterior" or, as in the paper, are a "point".
        calibrate: Whether to widen prognoses that prove too narrow for held-out training units. The paper does not.
    """

    seed: int = 0
    modes: Modes = "auto"
    baseline: BaselineName = "exponential"
    inducing: Sequence[int] | None = None
    widths: int = 2
    factors: int = 4
    new_unit: Literal["integrate", "optimise"] = "integrate"
    guide: Guide = "joint"
    coefficients: Literal["posterior", "point"] = "posterior"
    calibrate: bool = True

    units_per_call = 16
    takes_intervals = True
    takes_counts = True

    def __post_init__(self) -> None:
        check_modes(self.modes)
        check_choice("baseline", self.baseline, BASELINES)
        check_choice("new_unit", self.new_unit, ("integrate", "optimise"))
        check_choice("guide", self.guide, ("joint", "mean_field"))
        check_choice("coefficients", self.coefficients, ("posterior", "point"))
        check_choice("calibrate", self.calibrate, (True, False))
        check_count("widths", self.widths)
        check_count("factors", self.factors, least=0)
        if self.inducing is not None:
            self.inducing = tuple(self.inducing) if isinstance(self.inducing, Sequence) else (self.inducing,)
            for size in self.inducing or (0,):
                check_count("each number of inducing points", size, least=4)

    def _choose_sizes(self, units: int, many_failures: bool) -> dict[str, Any]:
        return {"inducing": self.inducing or ((10, 10, 64) if many_failures else (10, 64))}

    def _build(self, failures: Tensor, span: float = 1) -> MFGPCoxParts:
        modes, sensors = len(self.mode_labels), len(self.schema.sensors.names)
        signals = ConvolvedSignals(
            modes, sensors, failures.new_tensor(span), self._sizes["inducing"], self.widths, self.factors
        )
        baseline, covariates = Baseline(self.baseline, failures), len(self.schema.covariates.names)
        cox = CoxHead(baseline, modes, covariates, sensors, self.guide, self.coefficients == "point")
        optimise, by_evidence = self.new_unit == "optimise", self._sizes.get("by_evidence", False)
        return MFGPCoxParts(signals, Heads(cox), optimise=optimise, by_evidence=by_evidence)

    def _train(
        self, fleet: TrainingFleet, guess: Tensor, trainer: "L.Trainer | None", earlier: MFGPCoxParts | None
    ) -> None:
        self._sizes = self._sizes | {"by_evidence": True}
        self.parts = parts = self._build(torch.from_numpy(fleet.age[fleet.failed]), fleet.age.max())
        allowed = allowed_modes(fleet, len(self.mode_labels))

        def readings(index: Integers, modes: Tensor = allowed) -> list[tuple[GridSums, Tensor]]:
            return _readings(parts, fleet, index, modes)

        def exposure(index: Integers) -> Exposure:
            return _exposure(parts, fleet, index, allowed)

        def start(index: Integers) -> Moments:
            curves = parts.take_over(earlier) if earlier else parts.signals.polynomials()
            return parts.signals.expect(readings(index, guess), curves)[0]

        fit_signals(parts, start, readings, fleet, trainer, self.seed)
        fit_heads(parts, exposure, fleet, trainer, self.seed)
        parts.note_old_age(fleet, guess)
        if self.calibrate:
            self._calibrate(fleet, guess)

    @torch.no_grad()
    def _calibrate(self, fleet: TrainingFleet, guess: Tensor) -> None:
        """Predict each fold's units by parts that were refitted without them."""
        known = sample_failures(fleet.failed, self.seed, _REFITTED_UNITS)
        judged = known[sample_failures(fleet.failed[known], self.seed, _PREDICTIONS // 2)]
        trial = HeldOut(fleet.select(judged), int(np.clip(_PREDICTIONS // len(judged), 2, 6)), self.seed)
        if not trial.failures:
            return
        fold = np.full(len(fleet), -1)
        fold[known] = assign_folds(fleet.select(known), _FOLDS, self.seed)
        curves, order = [], []
        for k in np.unique(fold[judged[trial.index]]):
            rest, rows = known[fold[known] != k], np.flatnonzero(fold[judged[trial.index]] == k)
            # Among very many failures no unit has a say in its own prognosis, and of very few none can be spared.
            refits = fleet.failed.sum() <= _REFITTED_UNITS and guess[rest[fleet.failed[rest]]].sum(0).min() >= 2
            parts = self._refitted(fleet, rest, guess) if refits else self.parts
            for run in np.array_split(rows, math.ceil(len(rows) / self.units_per_call)):
                curves.append(overall(parts.curves(trial.running.select(run), self.seed)))
                order.append(run)
        grid, survival = (torch.cat(half)[np.argsort(np.concatenate(order))] for half in zip(*curves, strict=True))
        self._pool = fit_widening(trial, (grid, survival), self.seed)
        # No power of the odds mends a curve that is sure and wrong, as under a mistaken mode. Age alone does.
        if self._pool and (by_age := age_only_curves(fleet.select(judged), trial, self.seed)):
            pool, _ = fit_anchored_pool(trial, [(grid, survival), by_age], self.seed, anchor=0)
            if pool.weights[:, 1].any():
                self._pool = pool._replace(sharpness=pool.sharpness.clamp_max(1))

    def _target(self, fleet: Fleet, curves: Curves) -> Curve:
        if not self._pool or not self._reach or self._pool.weights.shape[1] == 1:
            return super()._target(fleet, curves)
        prior = Lifetimes._make(each.to(curves.horizons) for each in self._reach.prior)
        by_age = overall(prior.curves(curves.horizons.new_tensor(fleet.age)))
        return self._reach.leaning(self._pool.mix([overall(curves), by_age]), fleet.age)

    def _refitted(self, fleet: TrainingFleet, index: Integers, guess: Tensor) -> MFGPCoxParts:
        """The curves, the weights' distribution and the heads from some units alone. The kernel stays as it is."""
        parts, allowed = copy.deepcopy(self.parts), allowed_modes(fleet, len(self.mode_labels))
        signals, readings = parts.signals, _readings(parts, fleet, index, allowed)
        latents = signals.latents(signals.kernel.features(signals.grid))
        for _ in range(_EM_STEPS):
            latents = signals.update(signals.expect(readings, latents)[0])[0]
        parts.forget()
        start_heads(parts.heads, _exposure(parts, fleet, index, allowed))
        parts.heads.cox.shift.zero_()
        parts.heads.cox.stretch.zero_()
        parts.note_old_age(fleet.select(index), guess[index])
        return parts


def _runs(parts: MFGPCoxParts, fleet: TrainingFleet, index: Integers) -> list[Integers]:
    cells = np.maximum(fleet.lengths[index], len(parts.signals.grid)).sum() * len(fleet.sensors)
    return np.array_split(index, min(int(cells // _CELLS_IN_A_RUN), len(index)) or 1)


def _readings(
    parts: MFGPCoxParts, fleet: TrainingFleet, index: Integers, modes: Tensor
) -> list[tuple[GridSums, Tensor]]:
    return [(parts.sums(fleet.select(run)), modes[run]) for run in _runs(parts, fleet, index)]


def _exposure(parts: MFGPCoxParts, fleet: TrainingFleet, index: Integers, allowed: Tensor) -> Exposure:
    return Exposure.joined([parts.exposure(fleet.select(run), allowed[run]) for run in _runs(parts, fleet, index)])
