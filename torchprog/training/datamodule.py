"""Batches of units for Lightning."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import lightning as L
import numpy as np

from torchprog.arrays import Integers
from torchprog.training.batches import own_share


class Batch(NamedTuple):
    """One process's share of a step's units.

    Attributes:
        data: What `collate` made of them. With fewer units than processes, a share may be empty.
        scale: Turns a sum over the step's units, on all processes, into an estimate of the sum over the fleet.
    """

    data: Any
    scale: float


class UnitBatches(L.LightningDataModule):
    """Deals a fleet's units to steps and processes, so that each pass counts every unit exactly once.

    An epoch is a fixed number of steps, whatever the size of the fleet. A step's units depend on the seed and the
    step's number alone, so a run that is resumed, or spread over processes, sees the same ones.

    Args:
        units: How many there are.
        collate: Makes tensors of the units at the given positions.
        size: The most units in a step. A fleet no larger is one batch, collated once.
        steps: In an epoch.
        seed: For the order of the units.
        ahead: Is shown this process's coming batches before each step, so that it can fetch their readings together.
    """

    def __init__(
        self,
        units: int,
        collate: Callable[[Integers], Any],
        *,
        size: int,
        steps: int,
        seed: int,
        ahead: Callable[[Iterator[Integers]], None] | None = None,
    ) -> None:
        super().__init__()
        self.units, self.collate, self.steps, self.seed = units, collate, steps, seed
        self.batches = math.ceil(units / size)
        self.ahead = ahead
        self._whole: Batch | None = None
        self._order = (-1, np.arange(0))

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def positions(self, step: int) -> Integers:
        """The units of a step, over all processes."""
        sweep, part = divmod(step, self.batches)
        if self._order[0] != sweep:
            self._order = sweep, np.random.default_rng([self.seed, sweep]).permutation(self.units)
        return np.sort(self._order[1][part :: self.batches])

    def batch(self, step: int) -> Batch:
        if self._whole is not None:
            return self._whole
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        if self.ahead:
            self.ahead(own_share(self.positions(later), rank, processes) for later in itertools.count(step))
        positions = self.positions(step)
        batch = Batch(self.collate(own_share(positions, rank, processes)), self.units / len(positions))
        if self.batches == 1:
            self._whole = batch
        return batch


class _Epoch:
    def __init__(self, source: UnitBatches) -> None:
        self.source = source

    def __len__(self) -> int:
        return self.source.steps

    def __iter__(self) -> Iterator[Batch]:
        # A generator, so that the epoch is read at the first step, after Lightning has restored a checkpoint.
        first = len(self) * (self.source.trainer.current_epoch if self.source.trainer else 0)
        yield from map(self.source.batch, range(first, first + len(self)))
