"""Stack: a mixture of unlike models, weighted on held-out training units."""

import warnings
from dataclasses import dataclass
from typing import Any

import lightning as L
import pandas as pd
from torch import Tensor

from torchprog.calibration.heldout import Calibration
from torchprog.calibration.pool import Pool, fit_pool, held_out
from torchprog.calibration.retiming import guide_horizons, overall, retimed
from torchprog.curves import Curves, Draws, Signals
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning, NotAvailableError
from torchprog.models.base import Model, check_count
from torchprog.models.joint.model import JointModel
from torchprog.models.joint.modes import Modes, check_modes, describe_modes
from torchprog.models.stack.members import MEMBERS
from torchprog.models.stack.trials import Trials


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
            raise NotAvailableError("Neither LifeClock nor MFGPCox could be fitted, so nothing marks the modes.")
        return describe_modes(guide.profile, self.mode_labels, self.schema)

    def __str__(self) -> str:
        if not hasattr(self, "schema"):
            return repr(self)
        shares = ", ".join(f"{name} ({weight:.0%})" for name, weight in self.weights.items() if weight)
        return f"{self!r} leans on {shares}."

    def _fit(self, fleet: Fleet, trainer: L.Trainer | None) -> None:
        held, positions = held_out(fleet, self.seed)
        if not fleet.sensors:
            warnings.warn("No sensor varies, so Stack predicts from age alone.", DataWarning, stacklevel=2)
        members = {name: MEMBERS[name].new(self.options()) for name in (MEMBERS if fleet.sensors else ["AgeOnly"])}
        trials = Trials(fleet, held, positions, members, trainer, self.seed)
        trials.run()
        while True:
            names, pool = list(trials.curves), fit_pool(held, list(trials.curves.values()), self.seed)
            used = [k for k in range(len(names)) if k == pool.leader or pool.weights[:, k].any()]
            self._pool, self._pooled = pool.keeping(used), [names[k] for k in used]
            joint = {name: trials.scores[name].sum() for name in names if isinstance(members[name], JointModel)}
            self.guide = min(joint, key=joint.__getitem__, default="AgeOnly")
            self._members = {name: members[name] for name in (*self._pooled, self.guide)}
            if all(trials.fit(name) for name in self._members):
                break
        self.mode_labels = members[self.guide].mode_labels
        for name in self._members:
            for note in trials.notes[name]:
                warnings.warn(note, stacklevel=2)
        mixed = self._pool.mix([trials.curves[name] for name in self._pooled])
        self.calibration = held.judge(mixed, trials.curves["AgeOnly"])

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        each = {name: self._members[name].predict_curves(fleet, seed) for name in self._pooled}
        grid, survival = self._pool.mix([overall(curves) for curves in each.values()])
        if len(self.mode_labels) == 1:
            return Curves(grid, survival[:, None])
        guide = each.get(self.guide) or self._members[self.guide].predict_curves(fleet, seed)
        return retimed(guide, (grid, survival))

    def _draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        each = {name: member.predict_curves(fleet, seed) for name, member in self._members.items()}
        pooled = self._pool.mix([overall(each[name]) for name in self._pooled])
        return self._members[self.guide].predict_draws(fleet, guide_horizons(each[self.guide], pooled, horizons), seed)

    def _signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        return self._members[self.guide].predict_signals(fleet, horizons, seed)

    def _state(self) -> dict[str, Any]:
        return {
            "members": {name: (member.options(), member.export_state()) for name, member in self._members.items()},
            "pooled": self._pooled,
            "pool": self._pool._asdict(),
            "guide": self.guide,
            "calibration": self.calibration._asdict(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._members = {name: MEMBERS[name].model(**options) for name, (options, _) in state["members"].items()}
        for name, (_, learned) in state["members"].items():
            self._members[name].import_state(learned)
        self._pooled, self._pool, self.guide = state["pooled"], Pool(**state["pool"]), state["guide"]
        self.calibration = Calibration(**state["calibration"])
