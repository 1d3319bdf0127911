"""Training on a `FleetFolder`: every unit's outcome is in memory, and its readings are fetched when wanted."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import UNLABELLED, Fleet, Label
from torchprog.data.folder import FleetFolder
from torchprog.errors import DataWarning
from torchprog.reading.cells.labels import fold, natural_key
from torchprog.training.batches import sample_failures
from torchprog.training.launch import gathered

if TYPE_CHECKING:
    import lightning as L


@dataclass(frozen=True, eq=False)
class StreamedFleet:
    """The part of a `Fleet`'s interface that training in minibatches needs.

    Attributes:
        count, last_good, groups: As in a `Fleet`.
        prepare: Applied to the units as they are read.
        held: The positions of the units in memory, and those units: the `sample`, and the batches that come next.
    """

    folder: FleetFolder
    age: Floats
    failed: np.ndarray
    entry: Floats
    lengths: Integers
    modes: tuple[Label, ...]
    mode: Integers
    count: Integers | None = None
    last_good: Floats | None = None
    groups: np.ndarray | None = None
    sensors: tuple[str, ...] = ()
    prepare: Callable[[Fleet], Fleet] = lambda fleet: fleet
    held: dict[str, tuple[Integers, Fleet]] = field(default_factory=dict)

    @classmethod
    def survey(cls, folder: FleetFolder, seed: int, trainer: L.Trainer | None = None) -> StreamedFleet:
        """Check every unit and note its outcome, in one pass that the processes share, and keep a sample of units."""
        shares = gathered(lambda *place: list(map(_outcomes, folder.share(*place))), trainer)
        if not (parts := [part for share in shares for part in share]):
            parts = list(map(_outcomes, folder))  # It will say why there is no life.
        columns, labels = [part[0] for part in parts], [label for part in parts for label in part[1]]
        spelt = {fold(label): label for label in dict.fromkeys(labels) if label is not None}
        modes = tuple(sorted(spelt.values(), key=natural_key))
        codes = {label: UNLABELLED if label is None else modes.index(spelt[fold(label)]) for label in set(labels)}
        age, failed, entry, lengths, weight, sound, groups = map(np.concatenate, zip(*columns, strict=True))
        fleet = cls(
            *(folder, age, failed, entry, lengths, modes, np.array([codes[label] for label in labels])),
            count=weight.astype(np.int64) if (weight != 1).any() else None,
            last_good=sound if (sound < age).any() else None,
            groups=groups if (groups != "").any() else None,
        )
        fleet._hold("sample", sample_failures(failed, seed))
        return fleet

    def __len__(self) -> int:
        return len(self.age)

    @property
    def weight(self) -> Floats:
        return np.ones(len(self)) if self.count is None else self.count.astype(np.float64)

    @property
    def sound(self) -> Floats:
        return self.age if self.last_good is None else self.last_good

    @property
    def sample(self) -> Fleet:
        return self.select(self.held["sample"][0])

    def standardised(self, prepare: Callable[[Fleet], Fleet], time_scale: float) -> StreamedFleet:
        """The same units, to be put into a model's standard form as they are read."""
        fleet: StreamedFleet = replace(
            self,
            age=self.age / time_scale,
            entry=self.entry / time_scale,
            last_good=None if self.last_good is None else self.last_good / time_scale,
            prepare=prepare,
            held={},
        )
        fleet._hold("sample", self.held["sample"][0], self.sample)
        return replace(fleet, sensors=fleet.sample.sensors)

    def select(self, index: Integers) -> Fleet:
        """The units at these positions."""
        found = self._find(index) or self._hold("next", np.unique(index))
        units = found[1].select(np.searchsorted(found[0], index))
        # Every batch has the same fields, also one that happens to hold no count or interval.
        count = None if self.count is None else self.count[index]
        last_good = None if self.last_good is None else units.sound
        entry = np.where(self.entry[index] > 0, units.entry, 0)
        return replace(units, modes=self.modes, mode=self.mode[index], entry=entry, count=count, last_good=last_good)

    def read_ahead(self, batches: Iterator[Integers]) -> None:
        """Fetch many batches in one go: random units lie in every file, so each fetch is a pass over the folder."""
        wanted = [next(batches)]
        if not self._find(wanted[0]):
            rows = self.folder.rows[wanted[0]].sum()
            while rows < self.folder.rows_at_once and sum(map(len, wanted)) < len(self):
                wanted.append(next(batches))
                rows += self.folder.rows[wanted[-1]].sum() + 1
            self._hold("next", np.unique(np.concatenate(wanted)))

    def _find(self, index: Integers) -> tuple[Integers, Fleet] | None:
        return next((held for held in self.held.values() if np.isin(index, held[0]).all()), None)

    def _hold(self, name: str, positions: Integers, units: Fleet | None = None) -> tuple[Integers, Fleet]:
        self.held.pop(name, None)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # The survey has given them once.
            self.held[name] = positions, self.prepare(self.folder.load(positions) if units is None else units)
        return self.held[name]


def _outcomes(part: Fleet) -> tuple[tuple[np.ndarray, ...], list[Label | None]]:
    groups = np.full(len(part), "", object) if part.groups is None else part.groups
    labels = [None if code == UNLABELLED else part.modes[code] for code in part.mode]
    return (part.age, part.failed, part.entry, part.lengths, part.weight, part.sound, groups), labels


TrainingFleet = Fleet | StreamedFleet
