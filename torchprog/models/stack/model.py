"""Stack: a mixture of unlike models, weighted on held-out training units."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.calibration.heldout import Calibration, Curve, group_codes
from torchprog.calibration.pool import Pool, fit_anchored_pool, held_out
from torchprog.calibration.reach import Reach
from torchprog.calibration.retiming import guide_horizons, overall, retimed
from torchprog.curves import Curves, Draws, Signals
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning, NotAvailableError
from torchprog.models.base import Model, check_count
from torchprog.models.joint.model import JointModel
from torchprog.models.joint.modes import Modes, check_modes, describe_modes
from torchprog.models.stack.members import MEMBERS
from torchprog.models.stack.thinning import Sample, thinned
from torchprog.models.stack.trials import Trials
from torchprog.training.stream import TrainingFleet

if TYPE_CHECKING:
    import lightning as L

_WORTH_ITS_TIME = 0.15  # A costly member of less weight changes the CRPS by under a per cent.
_FELT = 0.01  # A member of less weight is left out of the mixture that is judged.


@dataclass(kw_only=True, eq=False)
class Stack(Model):
    """LifeClock, MFGPCox, AgeOnly and two members that assume no curve, mixed as held-out units advise.

    The weights depend on the stage of life, and the mixture is recalibrated. Modes, bands and sensor forecasts come
    from the guide: whichever of LifeClock and MFGPCox did better.

    Args:
        seed: Makes the fit repeatable.
        modes: The number of modes, or "auto" to keep the labelled ones and look for more among unlabelled failures.

    Attributes:
        calibration: After a fit, how the mixture did on held-out training units.
        guide: After a fit, the name of the guide.
    """

    seed: int = 0
    modes: Modes = "auto"

    needs_sensors = False
    needs_failures = False
    takes_intervals = True
    takes_counts = True
    units_per_call = 1024

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0)
        check_modes(self.modes)

    @property
    def weights(self) -> dict[str, float]:
        """Each member's weight, averaged over the stages of life, the heaviest first."""
        return self.weights_by_stage().mean().sort_values(ascending=False, kind="stable").to_dict()

    @property
    def members(self) -> dict[str, Model]:
        """The fitted members that have weight or guide. They take fleets as `standardise` gives them."""
        self._check_fitted()
        return self._members

    @property
    def gives_band(self) -> bool:
        return self._members[self.guide].gives_band

    @property
    def gives_forecast(self) -> bool:
        return self._members[self.guide].gives_forecast

    def weights_by_stage(self) -> pd.DataFrame:
        """The members' weights for units with so much life left: one row a stage, indexed by its median RUL."""
        self._check_fitted()
        stages = pd.Index((self._pool.stages.exp() * self.schema.time_scale).tolist(), name="rul")
        table = pd.DataFrame(self._pool.weights.tolist(), stages, self._pooled)
        return table.reindex(columns=list(MEMBERS), fill_value=0.0)

    def mode_summary(self) -> pd.DataFrame:
        """What marks each mode, one row a mode: see `LifeClock.mode_summary`."""
        self._check_fitted()
        guide = self._members[self.guide]
        if not isinstance(guide, JointModel):
            raise NotAvailableError(f"This Stack's guide is {self.guide}, and only LifeClock and MFGPCox mark modes.")
        return describe_modes(guide.profile, self.mode_labels, self.schema)

    def __str__(self) -> str:
        if not hasattr(self, "schema"):
            return repr(self)
        shares = ", ".join(f"{name} ({weight:.0%})" for name, weight in self.weights.items() if weight)
        return f"{self!r} leans on {shares}." + (f" {self._sample}" if self._sample else "")

    def _choose_units(self, fleet: TrainingFleet, sample: Fleet) -> Fleet:
        chosen, self._sample = thinned(fleet, 1 + len(sample.sensors) + len(sample.conditions), self.seed)
        return chosen

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        self._reach: Reach | None = None
        if not fleet.failed.any():
            self._fit_to_limits(fleet, trainer)
            return
        held, positions = held_out(fleet, self.seed)
        if len(fleet.times) and not fleet.sensors and not fleet.alarms:
            known = "age and the covariates" if fleet.covariates else "age"
            warnings.warn(f"No sensor varies, so Stack predicts from {known} alone.", DataWarning, stacklevel=2)
        if fleet.groups is not None and group_codes(fleet) is None:
            message = "All failures are in one group, so single units are held out. A new group may be predicted worse."
            warnings.warn(message, DataWarning, stacklevel=2)
        members = {name: seat.new(self.options()) for name, seat in MEMBERS.items() if seat.suits(fleet)}
        trials = Trials(fleet, held, positions, members, trainer, self.seed)
        trials.run()
        while True:
            names, curves, by_limit = list(trials.curves), list(trials.curves.values()), "FirstPassage" in trials.curves
            anchor = names.index("FirstPassage" if by_limit else "AgeOnly")
            pool, unseen = fit_anchored_pool(held, curves, self.seed, anchor, by_limit)
            shares = dict(zip(names, pool.weights.mean(0).tolist(), strict=True))
            if slight := [name for name in names if MEMBERS[name].costly and 0 < shares[name] < _WORTH_ITS_TIME]:
                trials.drop(slight[0])
                continue
            if trials.refined(shares):
                continue
            used = [k for k in range(len(names)) if k == pool.leader or pool.weights[:, k].any()]
            self._pool, self._pooled = pool.keeping(used), [names[k] for k in used]
            self.guide = self._choose_guide(fleet, trials)
            self._members = {name: members[name] for name in (*self._pooled, self.guide)}
            if all(trials.fit(name) for name in self._members):
                break
        self.mode_labels = members[self.guide].mode_labels
        for name in self._members:
            for note in trials.notes[name]:
                warnings.warn(note, stacklevel=2)
        felt = [k for k in range(len(names)) if k in used or unseen[:, k].mean() > _FELT]
        unseen = unseen[:, felt] + 1e-12
        mixed = pool.keeping(felt).mix([curves[k] for k in felt], unseen / unseen.sum(1, keepdim=True))
        self.calibration = held.redrawn([mixed]).judge(mixed, trials.curves["AgeOnly"])
        if "FirstPassage" not in self._pooled:  # The way to a limit is a better guide to unseen ages than age is.
            self._reach = Reach.fit(fleet, self.seed)

    def _fit_to_limits(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        """With no failure nothing can be weighed, and only one member can learn."""
        if not fleet.limits:
            name = self.schema.limits[0][0]
            raise DataError(f"No unit has failed, and {name!r} has not moved towards its limit, so nothing shows wear.")
        self.guide, one = "FirstPassage", torch.from_numpy(np.ones(1))
        member = MEMBERS[self.guide].new(self.options()).fit(fleet, trainer)
        self._members, self._pooled, self.mode_labels = {self.guide: member}, [self.guide], member.mode_labels
        self._pool, self.calibration = Pool(0, 0 * one, one[None], one), Calibration(math.nan, math.nan, 0)

    def _choose_guide(self, fleet: Fleet, trials: Trials) -> str:
        """The best of the members that forecast the sensors and can tell the modes that the user has named."""
        able = [name for name in trials.curves if isinstance(trials.members[name], JointModel)]
        if "FirstPassage" in trials.curves and self.modes == "auto" and not (fleet.mode >= 0).any():
            able = ["FirstPassage", *(able if len(fleet.limits) == 1 else [])]
        return min(able, key=lambda name: trials.scores[name].sum(), default="AgeOnly")

    @property
    def _unweighed(self) -> bool:
        return self._pooled == ["FirstPassage"] and not self.calibration.failures

    def _mixed(self, fleet: Fleet, each: dict[str, Curves]) -> Curve:
        pooled = self._pool.mix([overall(each[name]) for name in self._pooled])
        return self._reach.leaning(pooled, fleet.age) if self._reach else pooled

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        each = {name: self._members[name].predict_curves(fleet, seed) for name in self._pooled}
        if self._unweighed:
            return each[self.guide]
        grid, survival = self._mixed(fleet, each)
        if len(self.mode_labels) == 1:
            return Curves(grid, survival[:, None])
        guide = each.get(self.guide) or self._members[self.guide].predict_curves(fleet, seed)
        return retimed(guide, (grid, survival))

    def _draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        if not self._unweighed:
            each = {name: member.predict_curves(fleet, seed) for name, member in self._members.items()}
            horizons = guide_horizons(each[self.guide], self._mixed(fleet, each), horizons)
        return self._members[self.guide].predict_draws(fleet, horizons, seed)

    def _signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        return self._members[self.guide].predict_signals(fleet, horizons, seed)

    def _cautions(self, fleet: Fleet) -> list[str]:
        each = [self._members[name].predict_cautions(fleet) for name in self._pooled]
        return ["; ".join(filter(None, own)) for own in zip(*each, strict=True)]

    def _state(self) -> dict[str, Any]:
        return {
            "members": {name: (member.options(), member.export_state()) for name, member in self._members.items()},
            "pooled": self._pooled,
            "pool": self._pool._asdict(),
            "guide": self.guide,
            "calibration": self.calibration._asdict(),
            "reach": self._reach and self._reach.state(),
            "sample": self._sample,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._members = {name: MEMBERS[name].model(**options) for name, (options, _) in state["members"].items()}
        for name, (_, learned) in state["members"].items():
            self._members[name].import_state(learned)
        self._pooled, self._pool, self.guide = state["pooled"], Pool(**state["pool"]), state["guide"]
        self.calibration = Calibration(**state["calibration"])
        self._reach = Reach.from_state(state.get("reach"))
        self._sample = Sample(*state["sample"]) if state.get("sample") else None
