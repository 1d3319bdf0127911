"""What DeepSurv and NNJoint share: a network as the log-risk of a Cox model, with more outputs for the mode."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchprog.arrays import Floats, Integers
from torchprog.calibration.heldout import deal_units
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, OptionError
from torchprog.models.base import check_count
from torchprog.models.neural.model import NeuralModel, mode_loss
from torchprog.survival.partial import RiskSets, baseline_hazard, log_partial_likelihood
from torchprog.survival.proportional import ProportionalHazards

if TYPE_CHECKING:
    import lightning as L

_BASELINE_UNITS = 500
_BASELINE_EXAMPLES = 50


class Rows(NamedTuple):
    """The targets of a Cox network.

    Attributes:
        sets: The rows' risk sets.
        mode: The label of each row, or -1, shape (rows,).
        risk_weight: Of the partial likelihood.
        mode_weight: Of each row's cross-entropy.
    """

    sets: RiskSets
    mode: Tensor
    risk_weight: float = 1.0
    mode_weight: float = 1.0


class CoxNetwork(NeuralModel):
    """Its `_examples` are start-stop rows. The network's first output is their log-risk, and the rest are logits."""

    predicts_modes = True
    hidden: Sequence[int]

    def loss(self, output: Tensor, outcome: Rows) -> Tensor:
        modes = outcome.mode_weight * mode_loss(output[:, 1:], outcome.mode).sum()
        return modes - outcome.risk_weight * log_partial_likelihood(output[:, 0], outcome.sets).to(output)

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        super()._fit(fleet, trainer)
        folds = deal_units(fleet, math.ceil(len(fleet) / _BASELINE_UNITS), self.seed)
        sample = np.flatnonzero(folds == np.bincount(folds, fleet.failed).argmax())
        inputs, rows = self._examples(fleet, sample, _BASELINE_EXAMPLES, self.seed)
        if not len(rows.sets.times):
            raise DataError(f"No failed unit has a reading before its failure, as {type(self).__name__} needs.")
        jumps = baseline_hazard(self.network(inputs)[:, 0], rows.sets)
        self._hazards = ProportionalHazards.fit(jumps, self._prior, self._oldest)

    def _rows(self, fleet: Fleet, index: Integers, start: Floats, stop: Floats, **weights: float) -> Rows:
        failed = fleet.failed[index] & (stop == fleet.age[index])
        start_, stop_, failed_, mode = map(torch.from_numpy, (start, stop, failed, fleet.mode[index]))
        # A unit may have several rows that end in its one failure, which Efron's correction would take for ties.
        return Rows(RiskSets(start_, stop_, failed_, "breslow"), mode, **weights)

    def _rows_at_failures(self, fleet: Fleet, per_unit: float) -> tuple[Integers, Floats, Rows]:
        """A row for each unit at each failure time at which it is at risk: the units, the times, and the rows."""
        times = np.unique(fleet.age[fleet.failed & (fleet.age > fleet.entry)])
        if not len(times):
            times = fleet.age.max(keepdims=True)  # Rows with no failure, which still teach the modes.
        index, column = np.nonzero((fleet.entry[:, None] < times) & (times <= fleet.age[:, None]))
        weights = {"risk_weight": per_unit, "mode_weight": per_unit * len(fleet) / max(len(index), 1)}
        return index, times[column], self._rows(fleet, index, np.append(0, times)[column], times[column], **weights)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"hazards": self._hazards.state()}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._hazards = ProportionalHazards.from_state(state["hazards"])

    def build(self, sensors: int, covariates: int, modes: int) -> nn.Module:
        return perceptron([sensors + covariates, *self.hidden, 1 + modes])


def perceptron(sizes: Sequence[int]) -> nn.Module:
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


def checked_layers(hidden: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(hidden, list | tuple):
        raise OptionError(f"hidden must be a list of the layers' sizes, such as [32, 32], not {hidden!r}.")
    for size in hidden:
        check_count("Each size in hidden", size)
    return tuple(hidden)
