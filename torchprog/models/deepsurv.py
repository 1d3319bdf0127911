"""DeepSurv: a network on the last reading as the log-risk of a Cox model."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchprog.arrays import Floats, Integers
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet
from torchprog.models.base import check_choice
from torchprog.models.neural.cox import CoxNetwork, Rows, checked_layers
from torchprog.models.neural.model import example_ages
from torchprog.preparation.history import latest_readings


class DeepSurv(CoxNetwork):
    """The network of Katzman et al. (2018) on the last reading, carried forward, with more outputs for the mode.

    Args:
        hidden: The sizes of the hidden layers.
        carry: How far training carries a reading. "to_end" carries it to the end of the unit's record, as a
            prediction does, and tells the network the age. "to_next" carries it to the next reading.
        options: Those of `NeuralModel`.
    """

    def __init__(
        self, hidden: Sequence[int] = (32, 32), carry: Literal["to_end", "to_next"] = "to_end", **options: Any
    ) -> None:
        super().__init__(**options)
        check_choice("carry", carry, ("to_end", "to_next"))
        self.hidden, self.carry = checked_layers(hidden), carry

    def build(self, sensors: int, covariates: int, modes: int) -> nn.Module:
        return super().build(sensors, covariates + (self.carry == "to_end"), modes)

    def _examples(self, fleet: Fleet, positions: Integers, per_unit: float, seed: int) -> tuple[Tensor, Rows]:
        units = fleet.select(positions)
        if self.carry == "to_next":
            index, times, rows = self._rows_at_failures(units, per_unit)
            return self._inputs(units, index, np.nextafter(times, 0)), rows
        index, age = example_ages(units, per_unit, seed)
        return self._inputs(units, index, age), self._rows(units, index, age, units.age[index])

    def _inputs(self, fleet: Fleet, index: Integers, age: Floats) -> Tensor:
        columns = [latest_readings(fleet, index, age), fleet.covariate_values[index]]
        if self.carry == "to_end":
            columns.append(3 * (age.clip(max=self._oldest)[:, None] - 0.5))
        return torch.from_numpy(np.hstack(columns)).to(self._like)

    def _own_curves(self, fleet: Fleet, seed: int) -> Curves:
        output = self.network(self._inputs(fleet, np.arange(len(fleet)), fleet.age))
        curves = self._hazards.curves(output.new_tensor(fleet.age), output[:, 0])
        return curves._replace(mode_probs=output[:, 1:].softmax(-1))
