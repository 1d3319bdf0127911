"""The members that assume no curve: one learner for each fold, on the features of a unit's history."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Mask
from torchprog.calibration.heldout import Curve
from torchprog.calibration.kept import Kept
from torchprog.calibration.pool import Pool, fit_pool
from torchprog.curves import survival_at
from torchprog.data.fleet import Fleet
from torchprog.models.stack.examples import Examples, Groundwork
from torchprog.models.stack.folded import Folded, left_out
from torchprog.models.stack.history import History, View, describe

if TYPE_CHECKING:
    import lightning as L


class HistoryLearner(Folded):
    """Learns remaining life directly from smoothed levels, changes and slopes of the sensors.

    Attributes:
        common: Learners that are about to be fitted to one fleet with one seed may be given the same list, in which
            the first leaves its groundwork for the others.
    """

    common = cast(list[Groundwork] | None, None)

    @abstractmethod
    def _fit_folds(self, examples: Examples, trainer: "L.Trainer | None") -> dict[str, Tensor]:
        """Fit every fold's learner."""

    @abstractmethod
    def _survival(self, view: View, prior: Tensor, share: Floats) -> Tensor:
        """Combine the folds' learners in shares of shape (folds, rows). Shape (rows, grid), as is `prior`."""

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        common, self.common = [] if self.common is None else self.common, None
        if not common:
            common.append(Groundwork.of(fleet, self.seed))
        examples, held, positions, view = common[0]
        self._history = view.history
        self._learned = self._fit_folds(examples, trainer)
        wait, share = _waits(held.running), left_out(fleet, positions, self.seed).astype(np.float64)
        prior = self._history.by_age(held.running.age - wait)
        survival = self._survival(view, prior, share)
        self._pool = fit_pool(held, [self._finished(survival, prior, view.unread, wait)], self.seed)
        survival = self._pool.recalibrate(self._history.grid.expand_as(prior), survival)
        self._kept = Kept(positions, held.running.age, self._finished(survival, prior, view.unread, wait))

    def _predict(self, fleet: Fleet, share: Floats) -> Curve:
        history, wait = self._history, _waits(fleet)
        view = history.view(fleet, *describe(fleet, history.limits, history.counters, np.arange(len(fleet)), fleet.age))
        prior = history.by_age(fleet.age - wait)
        survival = self._pool.recalibrate(history.grid.expand_as(prior), self._survival(view, prior, share))
        return self._finished(survival, prior, view.unread, wait)

    def _finished(self, survival: Tensor, prior: Tensor, unread: Mask, wait: Floats) -> Curve:
        """A unit is predicted as of its latest reading, given that it has survived the `wait` since."""
        grid = self._history.grid.expand_as(prior)
        survival = torch.where(torch.as_tensor(unread, device=grid.device)[:, None], prior, survival + 1e-12 * prior)
        survival = survival_at(grid, survival, grid + grid.new_tensor(wait)[:, None]) + 1e-300 * (grid == 0)
        return grid, survival / survival[:, :1]

    def _state(self) -> dict[str, Any]:
        return self._history.state() | {"pool": self._pool._asdict(), "learned": self._learned}

    def _restore(self, state: dict[str, Any]) -> None:
        self._history, self._learned, self._pool = History.from_state(state), state["learned"], Pool(**state["pool"])


def _waits(fleet: Fleet) -> Floats:
    """The time since each unit's latest reading."""
    return np.where(fleet.lengths > 0, fleet.age - np.append(0, fleet.times)[fleet.offsets[1:]], 0).clip(0)
