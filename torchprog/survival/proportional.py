"""Survival curves of a Cox model, from Breslow's baseline made continuous and given a tail."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprog.curves import Curves
from torchprog.survival.lifetimes import Lifetimes, survival_levels
from torchprog.survival.partial import BaselineHazard

_MOST_KNOTS = 200
_LOG_LIMIT = 100.0


class ProportionalHazards(NamedTuple):
    """A baseline hazard to multiply by a unit's risk.

    Past the oldest training unit nothing is known of the baseline, and a unit of low risk would live for ever. From
    there on no unit outlives the fleet's own tail.

    Attributes:
        baseline: The hazard at log-risk zero.
        fleet: The lifetimes of the training fleet.
        oldest: The greatest age in training.
    """

    baseline: Lifetimes
    fleet: Lifetimes
    oldest: float

    @classmethod
    def fit(cls, jumps: BaselineHazard, fleet: Lifetimes, oldest: float) -> "ProportionalHazards":
        """Spread each jump over the ages nearest to its failure, in proportion to the fleet's smooth hazard."""
        size = -(-len(jumps.times) // _MOST_KNOTS)
        clock = fleet.cumulative_hazard(jumps.times)
        between = ((clock[1:] + clock[:-1]) / 2)[size - 1 :: size].contiguous()
        knots = torch.cat([clock.new_zeros(1), between])
        knots = torch.cat([knots, 2 * clock[-1:] - knots[-1:]])
        group = torch.arange(len(clock), device=clock.device) // size
        mass = clock.new_zeros(len(knots) - 1).index_add(0, group, _bounded_exp(jumps.log_jumps))
        ratio = mass / knots.diff().clamp_min(1e-12)
        edges = torch.cat([fleet.edges, fleet.age_at(between)]).unique()
        middle = (edges[1:] + edges[:-1]) / 2
        hazard = fleet.hazard[torch.bucketize(middle, fleet.edges[1:-1])]
        hazard = hazard * ratio[torch.bucketize(fleet.cumulative_hazard(middle), between)]
        return cls(Lifetimes(edges, hazard, torch.ones_like(hazard)[None]), fleet, oldest)

    def state(self) -> dict[str, Any]:
        return {"baseline": self.baseline._asdict(), "fleet": self.fleet._asdict(), "oldest": self.oldest}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ProportionalHazards":
        return cls(Lifetimes(**state["baseline"]), Lifetimes(**state["fleet"]), state["oldest"])

    def curves(self, age: Tensor, log_risk: Tensor) -> Curves:
        """The prognosis of units whose log-risk stays as it is. Both arguments have shape (units,)."""
        age, levels = age[:, None], survival_levels(age)
        spent = -levels.log()
        own = self.baseline.age_at(self.baseline.cumulative_hazard(age) + spent / _bounded_exp(log_risk)[:, None])
        latest = self.fleet.age_at(self.fleet.cumulative_hazard(age.clamp_min(self.oldest)) + spent)
        horizons = ((torch.minimum(own, latest) - age).clamp_min(0) * (spent > 0)).cummax(-1).values
        return Curves(horizons, levels.expand(len(age), 1, -1))

    def survival(self, ages: Tensor, log_risk: Tensor) -> Tensor:
        """Survival from the first of `ages`, shape (..., grid), under each step's log-risk, shape (..., grid - 1)."""
        own = (self.baseline.cumulative_hazard(ages).diff() * _bounded_exp(log_risk)).cumsum(-1)
        least = self.fleet.cumulative_hazard(ages.clamp_min(self.oldest)).diff().cumsum(-1)
        return torch.nn.functional.pad(-torch.maximum(own, least), (1, 0)).exp()


def _bounded_exp(values: Tensor) -> Tensor:
    return values.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
