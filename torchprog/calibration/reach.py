"""Ages that training never saw. What a model says of them is extrapolation, so a wide prior takes over."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchprog.arrays import Floats
from torchprog.calibration.heldout import Curve
from torchprog.calibration.lives import lifetimes_of
from torchprog.calibration.pool import on_levels
from torchprog.calibration.retiming import overall
from torchprog.curves import survival_at
from torchprog.survival.lifetimes import Lifetimes, survival_levels
from torchprog.training.stream import TrainingFleet

_YOUNGER = 0.2  # The prior has all the say this far below the youngest age, in mean ages.
_OLDER = 1.5  # And its full say at this multiple of the oldest.
_OLD_SHARE = 0.5  # That say. The readings of an old unit still show whether it is worn.
_VAGUE = 0.25  # The share of the prior that knows only the order of a lifetime.


class Reach(NamedTuple):
    """The ages over which a fleet in standard form was watched, and its lifetimes from age alone."""

    youngest: float
    oldest: float
    prior: Lifetimes

    @classmethod
    def fit(cls, fleet: TrainingFleet, seed: int) -> Self:
        return cls(float(fleet.entry.min()), float(fleet.age.max()), lifetimes_of(fleet, 1, seed))

    def state(self) -> dict[str, Any]:
        return self._asdict() | {"prior": self.prior._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any] | None) -> Self | None:
        return cls(state["youngest"], state["oldest"], Lifetimes(**state["prior"])) if state else None

    def doubt(self, age: Floats) -> Floats:
        """The prior's share in the prognosis at each age."""
        old = _OLD_SHARE * ((age / self.oldest - 1) / (_OLDER - 1)).clip(0, 1)
        return np.maximum(((self.youngest - age) / _YOUNGER).clip(0, 1), old)

    def leaning(self, curve: Curve, age: Floats) -> Curve:
        """The curves of units at these ages, mixed with the prior as far as they are in doubt."""
        grid, survival = curve
        if not (doubt := self.doubt(age)).any():
            return curve
        prior = overall(Lifetimes._make(each.to(grid) for each in self.prior).curves(grid.new_tensor(age)))
        # The vague part has a constant hazard, and a mean of one mean age or of what a new unit's median is.
        life = max(1.0, float(self.prior.age_at(self.prior.edges.new_tensor(np.log(2)))))
        vague = -life * survival_levels(grid).log().expand(len(grid), -1)
        joint = torch.cat([grid, prior[0], vague.abs()], 1).sort(1).values
        wide = survival_at(*prior, joint).lerp((-joint / life).exp(), _VAGUE)
        share = grid.new_tensor(doubt)[:, None]
        mixed = on_levels(joint, survival_at(grid, survival, joint).lerp(wide, share))
        return mixed[0].where(share > 0, grid), mixed[1].where(share > 0, survival)
