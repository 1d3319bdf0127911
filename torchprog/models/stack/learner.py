"""What the members that assume no curve share: features of a unit's history, and one learner for each fold."""

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.calibration.heldout import Curve
from torchprog.calibration.kept import Kept
from torchprog.calibration.lives import dated, lifetimes_of
from torchprog.calibration.pool import Pool, fit_pool, held_out
from torchprog.curves import survival_at
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.models.stack.folded import Folded, horizon_grid
from torchprog.preparation.counters import counter_scales, on_log_scale
from torchprog.preparation.spikes import noise_levels, spike_limits, without_spikes
from torchprog.preparation.summaries import fill_silent, moments, summarise, towards_limits
from torchprog.survival.lifetimes import Lifetimes

if TYPE_CHECKING:
    import lightning as L

_ROWS = (8000, 24_000)  # About so many ages are learned from: four a unit, within these bounds.
_MOST_PER_UNIT = 80
_COMPONENTS = 3


class Examples(NamedTuple):
    """Training units at many of their readings.

    Attributes:
        features: As each fold's learner sees them, shape (folds, rows, features).
        usable: Whether that learner may learn from the row, shape (folds, rows).
        unit: Shape (rows,), as are the rest.
        age: The unit's age.
        rul: The time from then to the end of its record, which is a draw where a failure was found late.
        failed: Whether that end was a failure.
        bounds: The least and the greatest RUL that the record allows, shape (rows, 2).
        current: For how long a reading of about that age stays its unit's latest, on average.
    """

    features: np.ndarray
    usable: np.ndarray
    unit: Integers
    age: Floats
    rul: Floats
    failed: np.ndarray
    bounds: Floats
    current: Floats


class _Raw(NamedTuple):
    """Survival by the learners and by age alone at the latest reading, whether there is none, and the time since."""

    survival: Tensor
    prior: Tensor
    unread: np.ndarray
    wait: Floats


class HistoryLearner(Folded):
    """Learns remaining life directly from smoothed levels, changes and slopes of the sensors.

    Only readings while a unit was under observation are examples, which is right for delayed entry.
    """

    @abstractmethod
    def _fit_folds(self, examples: Examples) -> dict[str, Tensor]:
        """Fit every fold's learner."""

    @abstractmethod
    def _survival(self, features: np.ndarray, prior: Tensor, share: Floats) -> Tensor:
        """Combine the folds' learners in shares of shape (folds, rows). Shape (rows, grid), as is `prior`."""

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        held, positions = held_out(fleet, self.seed)
        self._prior = lifetimes_of(fleet, 1, self.seed)
        self._grid = horizon_grid(0.05, 2.5 * fleet.age.max())
        self._limits, self._counters = spike_limits(fleet), counter_scales(fleet)
        lives = dated(fleet, self.seed)
        index, age = _choose_readings(lives, self.seed)
        rul, failed, usable = lives.age[index] - age, fleet.failed[index], self._usable_rows(fleet, index)
        bounds = (np.column_stack([fleet.sound, fleet.age])[index] - age[:, None]).clip(0)
        summaries, others = self._summarise(fleet, index, age)
        self._moments = moments(summaries)
        summaries = fill_silent(summaries, *self._moments)
        noise = np.where(np.isnan(self._counters[0]), noise_levels(fleet).clip(0.01), 1)
        self._indices = np.stack([_health_indices(summaries[r], rul[r], failed[r], noise) for r in usable])
        features = self._features(summaries, np.hstack([others, towards_limits(fleet, summaries)]))
        current = _time_current(index, age, rul)
        self._learned = self._fit_folds(Examples(features, usable, index, age, rul, failed, bounds, current))
        raw = self._raw(held.running, self._left_out(fleet, positions).astype(np.float64))
        self._pool: Pool | None = fit_pool(held, [self._finished(raw, None)], self.seed)
        self._kept = Kept(positions, held.running.age, self._finished(raw, self._pool))

    def _prior_survival(self, age: Floats) -> Tensor:
        """Remaining life from age alone, shape (rows, grid)."""
        horizons, survival, _ = self._prior.curves(self._grid.new_tensor(age))
        assert survival is not None
        return survival_at(horizons, survival[:, 0], self._grid)

    def _predict(self, fleet: Fleet, share: Floats) -> Curve:
        return self._finished(self._raw(fleet, share), self._pool)

    def _raw(self, fleet: Fleet, share: Floats) -> _Raw:
        index = np.arange(len(fleet))
        # A unit is predicted as of its latest reading, given that it has survived since.
        wait = np.where(fleet.lengths > 0, fleet.age - np.append(0, fleet.times)[fleet.offsets[1:]], 0).clip(0)
        summaries, others = self._summarise(fleet, index, fleet.age)
        filled = fill_silent(summaries, *self._moments)
        features = self._features(filled, np.hstack([others, towards_limits(fleet, filled)]))
        prior = self._prior_survival(fleet.age - wait)
        return _Raw(self._survival(features, prior, share), prior, np.asarray(np.isnan(summaries).all((1, 2))), wait)

    def _finished(self, raw: _Raw, pool: Pool | None) -> Curve:
        grid = self._grid.expand(len(raw.wait), -1)
        survival = pool.recalibrate(grid, raw.survival) if pool else raw.survival
        unread = torch.as_tensor(raw.unread, device=grid.device)[:, None]
        survival = torch.where(unread, raw.prior, survival + 1e-12 * raw.prior)
        survival = survival_at(grid, survival, grid + grid.new_tensor(raw.wait)[:, None]) + 1e-300 * (grid == 0)
        return grid, survival / survival[:, :1]

    def _features(self, summaries: Floats, others: Floats) -> np.ndarray:
        """A few summaries of each sensor, and more of each health index. Shape (folds, rows, features)."""
        new, level, slope = np.split(summaries, [1, 7], 1)
        brief = np.hstack([level[:, 3:5], level[:, 3:5] - new, slope[:, 1:3]]).reshape(len(others), -1)
        full = np.hstack([new, level[:, 2:], level[:, 2:5] - new, slope[:, :4]])
        each = [np.hstack([others, brief, (full @ index).reshape(len(others), -1)]) for index in self._indices]
        # Rounding removes the dust that running sums pick up from the other units in the call.
        return np.round(np.stack(each).clip(-1e6, 1e6) * 2**12).astype(np.float32) / 2**12

    def _summarise(self, fleet: Fleet, index: Integers, age: Floats) -> tuple[Floats, Floats]:
        values = on_log_scale(without_spikes(fleet, self._limits), self._counters)
        summaries, ages = summarise(replace(fleet, values=values), index, age)
        return summaries, np.hstack([ages, fleet.covariate_values[index]])

    def _state(self) -> dict[str, Any]:
        return {
            "arrays": [torch.from_numpy(each) for each in (self._limits, self._indices, *self._moments)],
            "counters": torch.from_numpy(self._counters),
            "grid": self._grid,
            "prior": self._prior._asdict(),
            "pool": self._pool._asdict() if self._pool else None,
            "learned": self._learned,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._limits, self._indices, mean, covariance = (each.numpy() for each in state["arrays"])
        self._moments = mean, covariance
        self._counters = state["counters"].numpy() if "counters" in state else np.full((2, len(self._limits)), np.nan)
        self._grid, self._prior, self._learned = state["grid"], Lifetimes(**state["prior"]), state["learned"]
        self._pool = Pool(**state["pool"])


def _choose_readings(fleet: Fleet, seed: int) -> tuple[Integers, Floats]:
    """Thin the readings to one in each step of a clock that knows no lifetime. Gives their units and ages."""
    owner = fleet.owner
    usable = (fleet.times >= fleet.entry[owner]) & (fleet.times < fleet.age[owner])
    if not usable.any():
        raise DataError("No unit was read between its entry and the end of its record.")
    owner, times = owner[usable], fleet.times[usable]
    rows = min(np.clip(4 * len(fleet), *_ROWS), _MOST_PER_UNIT * len(fleet))
    random = np.random.default_rng([seed, 1])
    step = np.floor(times * rows / (fleet.age - fleet.entry).sum() + random.random(len(fleet))[owner])
    first = np.flatnonzero((np.diff(step, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0))
    chosen = np.sort(random.permutation(first)[: 2 * _ROWS[1]])
    if fleet.count is not None:
        weight = fleet.weight[owner[chosen]]
        chosen = np.sort(random.choice(chosen, max(len(chosen), _ROWS[0]), p=weight / weight.sum()))
    return owner[chosen], times[chosen]


def _time_current(index: Integers, age: Floats, rul: Floats) -> Floats:
    """A weight that favours the ages at which records pause or end. It knows no unit's own lifetime."""
    until_next = np.where(np.diff(index, append=-1) == 0, np.diff(age, append=0), rul)
    step = np.searchsorted(np.quantile(age, np.linspace(0, 1, 26)[1:-1]), age, side="right")
    return np.bincount(step, until_next)[step] / np.bincount(step)[step]


def _health_indices(summaries: Floats, rul: Floats, failed: np.ndarray, noise: Floats) -> Floats:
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
