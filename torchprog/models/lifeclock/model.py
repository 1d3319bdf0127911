"""The model that users see: its options, the stages of its fit, and its calibration."""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Integers
from torchprog.calibration.heldout import FAILURES_TO_TELL, Calibration, group_codes
from torchprog.calibration.kept import Kept
from torchprog.calibration.pool import fit_widening, predictions_on
from torchprog.data.fleet import Fleet
from torchprog.gp.clock import ClockSignals, Group, Moments
from torchprog.models.ageonly import age_only_curves
from torchprog.models.base import check_choice, check_count
from torchprog.models.joint.model import JointModel, allowed_modes
from torchprog.models.joint.modes import Assignment, Modes, check_modes, split_modes
from torchprog.models.lifeclock.intake import Intake, choose_intake
from torchprog.models.lifeclock.outofbag import bootstrap, fit_trust, out_of_bag
from torchprog.models.lifeclock.parts import CANDIDATES, SURPRISE, UNITS_PER_CALL, LifeClockParts, surprise_in
from torchprog.models.lifeclock.pilot import Pilot
from torchprog.survival.baseline import BASELINES, Baseline, BaselineName
from torchprog.survival.heads import CoxHead, Exposure, Heads
from torchprog.survival.laplace import start_heads
from torchprog.training.batches import sample_failures
from torchprog.training.isolation import isolated
from torchprog.training.stages import BATCH_UNITS, fit_heads, fit_signals
from torchprog.training.stream import TrainingFleet
from torchprog.training.threads import one_thread

if TYPE_CHECKING:
    import lightning as L

_BEYOND_CHANCE = 2.0  # Standard errors.
_SLACK = 4.0  # Later epochs raise the bound a little, and predict no better.
_FEW_UNITS = 350  # With more, bootstrap members differ so little that fewer will do.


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
        members: The size of the bootstrap ensemble. By default nine, six above 350 units, and three above 512.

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

    takes_intervals = True
    takes_counts = True
    units_per_call = UNITS_PER_CALL
    _kept = cast(Kept | None, None)

    def __post_init__(self) -> None:
        check_modes(self.modes)
        check_choice("baseline", self.baseline, BASELINES)
        check_count("rank", self.rank)
        check_count("functions", self.functions, least=4)
        if self.variants is not None:
            check_count("variants", self.variants)
        if self.members is not None:
            check_count("members", self.members, least=2)

    @property
    def idle_sensors(self) -> list[str]:
        """The sensors that the prognosis ignores: they show no wear, and held-out units did better without them."""
        self._check_fitted()
        return [name for j, name in enumerate(self.schema.sensors.names) if j not in self.parts.intake.sensors]

    def _choose_sizes(self, units: int, many_failures: bool) -> dict[str, Any]:
        return {
            "members": self.members or (9 if units <= _FEW_UNITS else 6 if units <= BATCH_UNITS else 3),
            "candidates": CANDIDATES,
            "variants": self.variants or (2 if many_failures else 1),
        }

    def _build(self, failures: Tensor) -> LifeClockParts:
        modes, sensors = len(self.mode_labels), len(self.schema.sensors.names)
        heads = Heads(CoxHead(Baseline(self.baseline, failures), modes, len(self.schema.covariates.names), 0))
        intake = Intake(*self._sizes.get("intake", Intake.plain(sensors, closes_gaps=False)))
        return self._assemble(heads, intake, self._sizes["members"], self._sizes["variants"])

    def _assemble(self, heads: Heads, intake: Intake, members: int, variants: int) -> LifeClockParts:
        shape = members, len(self.mode_labels), variants, len(intake.sensors), self.rank, self.functions
        with isolated(self.seed):
            signals = ClockSignals(*shape, heads.cox.origin)
        surprise, candidates = self._sizes.get("surprise", SURPRISE), self._sizes.get("candidates", (24, 24))
        return LifeClockParts(signals, heads, intake, surprise, candidates)  # Formats 1 and 2 hold neither.

    def _train(
        self, fleet: TrainingFleet, guess: Tensor, trainer: "L.Trainer | None", earlier: LifeClockParts | None
    ) -> None:
        members, variants = self._sizes["members"], self._sizes["variants"]
        self._sizes = self._sizes | {"surprise": surprise_in(fleet)}
        parts = self._build(torch.from_numpy(fleet.age[fleet.failed])).spanning(fleet)

        def exposure(index: Integers) -> Exposure:
            return parts.exposure(fleet.select(index), guess[index].log())

        fit_heads(parts, exposure, fleet, trainer, self.seed)
        intake = self._try_intakes(fleet, guess, parts.heads)
        if trainer:  # Unlike processors may break a near tie differently.
            intake = trainer.strategy.broadcast(intake)
        self._sizes = self._sizes | {"intake": tuple(intake)}
        self.parts = parts = self._assemble(parts.heads, intake, members, variants).spanning(fleet)
        allowed = split = allowed_modes(fleet, len(self.mode_labels))[..., None].expand(-1, -1, variants)
        if earlier and earlier.intake.sensors == intake.sensors:
            parts.signals.load_state_dict(earlier.signals.state_dict())
        else:
            split = torch.from_numpy(split_modes(fleet, guess.numpy(), variants, self.seed))
        weight = torch.from_numpy(bootstrap(fleet, members, self.seed))

        def groups(index: Integers, modes: Tensor = allowed) -> list[Group]:
            return parts.groups(fleet.select(index), modes[index], weight[index])

        def start(index: Integers) -> Moments:
            moments = parts.signals.expect(groups(index, split), parts.signals.tables())[0]
            return moments if len(index) == len(fleet) else moments.for_each_sensor()  # The others may have gaps.

        fit_signals(parts, start, groups, fleet, trainer, self.seed, _SLACK)

    @one_thread()
    def _predicts_better(self, found: Assignment, plain: Assignment) -> bool:
        """A second batch or a second duty stands apart too, but one set of curves serves it as well."""
        losses, intake = [], Intake.plain(len(found.fleet.sensors))
        pilot = Pilot(found.fleet, self.rank, self.functions, self.seed)
        baseline = Baseline(self.baseline, torch.from_numpy(found.fleet.age[found.fleet.failed]))
        for each in (found, plain):
            sample, guess = each.fleet.select(pilot.positions), torch.from_numpy(each.guess[pilot.positions])
            heads = Heads(CoxHead(baseline, len(each.labels), len(sample.covariates), 0))
            start_heads(heads, pilot.parts(heads, intake).exposure(sample, guess.log()))
            losses.append(pilot.losses(heads, intake, guess, allowed_modes(sample, len(each.labels))))
        gain, error, _ = pilot.held.gain(*losses)
        return gain > _BEYOND_CHANCE * error

    @one_thread()
    def _try_intakes(self, fleet: TrainingFleet, guess: Tensor, heads: Heads) -> Intake:
        """Choose by the held-out log loss of small, quickly fitted models of a sample."""
        pilot = Pilot(fleet, self.rank, self.functions, self.seed)
        if not pilot.can_judge:
            return Intake.plain(len(fleet.sensors))
        own, allowed = guess[pilot.positions], allowed_modes(pilot.sample, len(self.mode_labels))

        def loss(intake: Intake) -> float:
            return float(pilot.losses(heads, intake, own, allowed).sum() / pilot.held.weight.sum())

        return choose_intake(pilot.sample, own.numpy(), loss)

    def _adopt(self, found: Assignment, trainer: "L.Trainer | None", earlier: Any) -> None:
        super()._adopt(found, trainer, earlier)
        with one_thread():
            self._calibrate(found.fleet)

    def _calibrate(self, fleet: TrainingFleet) -> None:
        chosen = np.arange(len(fleet)) if isinstance(fleet, Fleet) else sample_failures(fleet.failed, self.seed)
        sample, curves = fleet if isinstance(fleet, Fleet) else fleet.select(chosen), None
        held, positions = predictions_on(sample, self.seed)
        if len(held.index):
            grid, survival = self._out_of_bag(fleet, held.running, chosen[positions])
            self.parts.trust = fit_trust(held, grid, survival)
            trusted = grid, torch.tensordot(self.parts.trust, survival, 1)
            self._pool = fit_widening(held, trusted, self.seed)
            curves = self._widened(trusted)
            self._kept, held = Kept(chosen[positions], held.running.age, curves), held.redrawn([curves])
        self.calibration = held.judge(curves, age_only_curves(sample, held, self.seed, positions))

    def _out_of_bag(self, fleet: TrainingFleet, running: Fleet, positions: Integers) -> tuple[Tensor, Tensor]:
        weight = bootstrap(fleet, self._sizes["members"], self.seed)
        if group_codes(fleet) is None and not 2 < fleet.failed.sum() < FAILURES_TO_TELL:
            return out_of_bag(self.parts, running, weight[positions], self.seed)
        # A whole group, or one of a few failures, sways the head too, which must then not have seen it either.
        fold, sample = np.unique(weight == 0, axis=0, return_inverse=True)[1], sample_failures(fleet.failed, self.seed)
        pieces, order = [], []
        for k in np.unique(fold[positions]):
            rows, others = np.flatnonzero(fold[positions] == k), fleet.select(sample[fold[sample] != k])
            parts = copy.deepcopy(self.parts)
            parts.heads = self._build(parts.span.new_tensor(fleet.age[fleet.failed])).heads
            start_heads(parts.heads, parts.exposure(others, self._mode_evidence(others)))
            pieces.append(out_of_bag(parts, running.select(rows), weight[positions[rows]], self.seed))
            order.append(rows)
        back, (grids, curves) = np.argsort(np.concatenate(order)), zip(*pieces, strict=True)
        return torch.cat(grids)[back], torch.cat(curves, 1)[:, back]

    @torch.no_grad()
    def _mode_evidence(self, fleet: Fleet) -> Tensor:
        """Each unit's log probability of each mode, from its label and its readings."""
        allowed = allowed_modes(fleet, len(self.mode_labels)).log()
        if len(self.mode_labels) == 1:
            return allowed
        runs = (fleet.select(slice(start, start + UNITS_PER_CALL)) for start in range(0, len(fleet), UNITS_PER_CALL))
        return allowed + torch.cat([self.parts.curves(run, self.seed).mode_probs for run in runs]).add(1e-6).log()

    def held_out_curves(self, fleet: Fleet, running: Fleet, positions: Integers) -> tuple[Tensor, Tensor]:
        """Predict earlier states of the training units at `positions`, by the members that left them out."""
        kept, self._kept = self._kept, None
        if kept and kept.answers(positions, running.age / self.schema.time_scale):
            grid, survival = kept.curve
        else:
            grid, survival = self._out_of_bag(fleet, self.standardise(running), positions)
            grid, survival = self._widened((grid, torch.tensordot(self.parts.trust, survival, 1)))
        return grid * self.schema.time_scale, survival

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"calibration": self.calibration}

    def _restore(self, state: dict[str, Any]) -> None:
        self.calibration = Calibration(*state["calibration"])
        super()._restore(state)
