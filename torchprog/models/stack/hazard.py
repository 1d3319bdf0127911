"""A boosted hazard over horizons from hours to lives, for failures that are rare or that come with little warning."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchprog.arrays import Floats, Integers
from torchprog.calibration.ages import graded_ages, shortest_warning
from torchprog.calibration.heldout import Curve
from torchprog.calibration.lives import dated, lifetimes_of
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.models.stack.folded import Folded, horizon_grid, usable_rows
from torchprog.preparation.summaries import alarm_recency, recent_changes
from torchprog.survival.boosting import Trees, fit_trees
from torchprog.survival.lifetimes import Lifetimes

if TYPE_CHECKING:
    import lightning as L

_ROWS = (4000, 24_000)  # About so many ages are learned from: forty a failure, within these bounds.
_MOST_STEPS = 12
_LATER = 0.1  # A record that begins so much later than any in training draws a caution.


class Hazard(Folded):
    """Trees that multiply the hazard of age alone, by covariates, recent changes of the sensors and recent alarms.

    Where monitoring began in mid-life, the age at entry tells a unit's vintage, and the time since then tells the
    period. The trees see both, since a fleet's hazard may differ by either.

    Args:
        seed: Makes the fit repeatable.
    """

    needs_sensors = False

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        lives, shortest = dated(fleet, self.seed), shortest_warning(fleet)
        index, age, time = graded_ages(lives, int(np.clip(40 * fleet.failed.sum(), *_ROWS)), self.seed)
        if not len(index):
            raise DataError("No unit was under observation for any time.")
        rul, self._prior = lives.age[index] - age, lifetimes_of(fleet, 1, self.seed)
        longest = max(rul.max(), 2 * shortest)
        steps = min(int(np.log2(longest / shortest)) + 1, _MOST_STEPS)
        edges = np.append(0, np.geomspace(shortest, longest, steps))
        reached = self._prior.cumulative_hazard(torch.from_numpy(age[:, None] + np.minimum(edges, rul[:, None])))
        failing = fleet.failed[index, None] & (edges[:-1] < rul[:, None]) & (rul[:, None] <= edges[1:])
        # The ages from which a failure falls into a step span the step's width, so each failure then counts once.
        weight = time[:, None] / np.minimum(np.diff(edges), np.average(fleet.age - fleet.entry, weights=fleet.weight))
        events, expected = weight * failing, weight * reached.diff().numpy()
        usable = usable_rows(fleet, index, self.seed)
        self._last_entry = float(_entries(fleet).max()) if fleet.sensors and fleet.entry.any() else None
        self._trees = fit_trees(self._features(fleet, index, age), events, expected, usable, self.seed, _kinds(fleet))
        self._edges, self._grid = torch.from_numpy(edges), horizon_grid(2 * shortest, 2.5 * fleet.age.max())

    def _predict(self, fleet: Fleet, share: Floats) -> Curve:
        grid = torch.cat([self._grid, self._edges[1:-1]]).sort().values
        features = self._features(fleet, np.arange(len(fleet)), fleet.age)
        log_ratio = grid.new_tensor(self._trees.log_ratio(features, share))
        ratio = log_ratio.exp()[:, torch.bucketize(grid[:-1], self._edges[1:-1], right=True)]
        spent = (ratio * self._prior.cumulative_hazard(grid.new_tensor(fleet.age)[:, None] + grid).diff()).cumsum(1)
        return grid.expand(len(fleet), -1), torch.nn.functional.pad(-spent, (1, 0)).exp()

    def _features(self, fleet: Fleet, index: Integers, age: Floats) -> Floats:
        columns = [age, _covariates(fleet)[index], recent_changes(fleet, index, age), alarm_recency(fleet, index, age)]
        if self._last_entry is not None:
            columns += [entry := _entries(fleet)[index], age - entry]
        # What is unknown lies below all else, and what never came above it.
        return np.nan_to_num(np.column_stack(columns), nan=-1e30, posinf=1e30, neginf=-1e30)

    def _cautions(self, fleet: Fleet) -> list[str]:
        latest = np.inf if self._last_entry is None else self._last_entry + _LATER
        return np.where(_entries(fleet) > latest, "its record begins later in life than any in training", "").tolist()

    def _state(self) -> dict[str, Any]:
        steps = {"trees": [torch.from_numpy(each) for each in self._trees], "edges": self._edges, "grid": self._grid}
        return steps | {"prior": self._prior._asdict(), "last_entry": self._last_entry}

    def _restore(self, state: dict[str, Any]) -> None:
        self._trees, self._prior = Trees._make(each.numpy() for each in state["trees"]), Lifetimes(**state["prior"])
        self._edges, self._grid, self._last_entry = state["edges"], state["grid"], state["last_entry"]


def _entries(fleet: Fleet) -> Floats:
    """The age of a unit's first reading stands in for an entry that is not given."""
    first = np.where(fleet.lengths > 0, np.append(fleet.times, 0)[fleet.offsets[:-1]], 0)
    return np.where(fleet.entry > 0, fleet.entry, first)


def _kinds(fleet: Fleet) -> list[int]:
    """The positions among `_features` of the indicators of the kinds of part."""
    return [1 + j for j, name in enumerate(fleet.covariates) if name.startswith(f"{fleet.component}=")]


def _covariates(fleet: Fleet) -> Floats:
    """With an indicator of each text covariate's commonest level too, which a tree could reach only by exclusion."""
    kinds = np.array([name.rpartition("=")[0] for name in fleet.covariates])
    # A standardised indicator is positive where it holds, and zero where the level is unknown.
    commonest = [(fleet.covariate_values[:, kinds == kind] < 0).all(1) for kind in np.unique(kinds) if kind]
    return np.column_stack([fleet.covariate_values, *commonest])
