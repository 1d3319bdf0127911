"""How the members that assume no curve see a unit: smoothed levels, changes and slopes of its sensors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers, Mask
from torchprog.data.fleet import Fleet
from torchprog.preparation.counters import on_log_scale
from torchprog.preparation.spikes import without_spikes
from torchprog.preparation.summaries import fill_silent, summarise, towards_limits
from torchprog.survival.lifetimes import Lifetimes

_COMPONENTS = 3


@dataclass(frozen=True)
class View:
    """Units at their latest readings before some ages, one a row.

    Attributes:
        summaries: Those of `summarise`, with silent sensors estimated.
        others: The age at that reading, the time since the first, the covariates and the way to the limits.
        unread: Whether there is no such reading.
        history: The one that made the view.
    """

    summaries: Floats
    others: Floats
    unread: Mask
    history: "History"

    @cached_property
    def features(self) -> np.ndarray:
        """A few summaries of each sensor, and more of each health index. Shape (folds, rows, features)."""
        (new, level, slope), rows = np.split(self.summaries, [1, 7], 1), len(self.others)
        brief = np.hstack([level[:, 3:5], level[:, 3:5] - new, slope[:, 1:3]]).reshape(rows, -1)
        full = np.hstack([new, level[:, 2:], level[:, 2:5] - new, slope[:, :4]]).reshape(-1, new.shape[2])
        common = _rounded(np.hstack([self.others, brief]))
        return np.stack([np.hstack([common, _rounded(full @ own).reshape(rows, -1)]) for own in self.history.indices])


class History(NamedTuple):
    """What is learned of a training fleet before any learner sees it.

    Attributes:
        limits: For `without_spikes`.
        counters: For `on_log_scale`.
        moments: For `fill_silent`.
        indices: Each fold's `health_indices`.
        grid: The horizons of all curves.
        prior: The lifetimes from age alone.
    """

    limits: Floats
    counters: Floats
    moments: tuple[Floats, Floats]
    indices: Floats
    grid: Tensor
    prior: Lifetimes

    def view(self, fleet: Fleet, summaries: Floats, others: Floats) -> View:
        """From what `describe` gave."""
        filled, unread = fill_silent(summaries, *self.moments), np.isnan(summaries[:, 0]).all(1)
        return View(filled, np.hstack([others, towards_limits(fleet, filled)]), np.asarray(unread), self)

    def by_age(self, age: Floats) -> Tensor:
        """Remaining life from age alone, shape (rows, grid)."""
        spent = self.prior.cumulative_hazard(self.grid.new_tensor(age)[:, None] + self.grid)
        return (spent[:, :1] - spent).clamp_min(-600).exp()

    def state(self) -> dict[str, Any]:
        return {
            "arrays": [torch.from_numpy(each) for each in (self.limits, self.indices, *self.moments)],
            "counters": torch.from_numpy(self.counters),
            "grid": self.grid,
            "prior": self.prior._asdict(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        limits, indices, mean, covariance = (each.numpy() for each in state["arrays"])
        counters = state["counters"].numpy() if "counters" in state else np.full((2, len(limits)), np.nan)
        return cls(limits, counters, (mean, covariance), indices, state["grid"], Lifetimes(**state["prior"]))


def describe(fleet: Fleet, limits: Floats, counters: Floats, index: Integers, age: Floats) -> tuple[Floats, Floats]:
    """`summarise` the treated readings of the units at `index`, and add their covariates."""
    values = on_log_scale(without_spikes(fleet, limits), counters)
    summaries, ages = summarise(replace(fleet, values=values), index, age)
    return summaries, np.hstack([ages, fleet.covariate_values[index]])


def health_indices(summaries: Floats, rul: Floats, failed: np.ndarray, noise: Floats) -> Floats:
    """Sums of sensors that are less noisy than any one of them. Shape (sensors, indices).

    Two are regressions of the nearness of failure, on the level and on the change since new. The rest are the
    principal axes of that change near failure, in units of noise, which tell modes apart.
    """
    level, change = summaries[:, 4], summaries[:, 4] - summaries[:, 0]
    near = failed * np.exp(-rul / 0.15)
    known = failed | (rul > 0.3) | (not failed.any())
    indices = []
    for x in (level[known], change[known]):
        x = x - x.mean(0)
        gram = x.T @ x
        indices.append(np.linalg.solve(gram + np.diag(0.02 * gram.diagonal() + 1e-6), x.T @ near[known]))
    scaled = change / noise
    axes = np.linalg.eigh(scaled.T @ (scaled * (near[:, None] + 1e-3)))[1][:, ::-1][:, :_COMPONENTS]
    found = np.column_stack([*indices, axes / noise[:, None]])
    return found / np.linalg.norm(found, axis=0).clip(1e-12)


def _rounded(features: Floats) -> np.ndarray:
    """Without the dust that running sums pick up from the other units in the call."""
    return np.rint(features.clip(-1e6, 1e6) * 2**12).astype(np.float32) / 2**12
