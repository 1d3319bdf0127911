"""Splitting the record of a unit that was repaired into lives, each of which becomes a unit of the fleet."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.arrays import Floats, Integers
from torchprog.errors import DataError
from torchprog.reading.cells.labels import Label, fold, listed, natural_key, to_labels


@dataclass(frozen=True)
class Spans:
    """Lives sorted by unit, the earliest first.

    Attributes:
        unit: The index of each life's unit, shape (lives,).
        start: When the life before it ended, or NaN, shape (lives,).
        of_reading: Shape (readings,).
        of_event: Shape (events,).
    """

    unit: Integers
    start: Floats
    of_reading: Integers
    of_event: Integers

    @property
    def past(self) -> NDArray[np.bool_]:
        """Whether another life of the same unit follows."""
        return np.diff(self.unit, append=-1) == 0

    def names(self, units: list[Label]) -> list[Label]:
        """A unit's latest life keeps its id, and the earlier ones are numbered."""
        number = np.arange(len(self.unit)) - np.searchsorted(self.unit, self.unit) + 1
        lives = zip(self.unit, number, self.past, strict=True)
        return [f"{units[unit]} (life {count})" if past else units[unit] for unit, count, past in lives]


def one_life(units: int, read: Integers, logged: Integers) -> Spans:
    return Spans(np.arange(units), np.full(units, np.nan), read, logged)


def lives_between_events(read: Integers, read_time: Floats, logged: Integers, logged_time: Floats) -> Spans:
    """Each events row ends a life, on a clock that runs on. Readings after the last row are a life still running."""
    units, times = np.concatenate([read, logged]), np.concatenate([read_time, np.nan_to_num(logged_time, nan=np.inf)])
    is_event = np.arange(len(units)) >= len(read)
    order = np.lexsort((is_event, times, units))
    units, times, is_event = units[order], times[order], is_event[order]
    same_unit = np.diff(units, prepend=-1) == 0
    repeats = is_event & (times == np.roll(times, 1))
    begins = ~same_unit | (np.roll(is_event, 1) & ~repeats)
    life = np.empty(len(units), np.int64)
    life[order] = np.cumsum(begins) - 1
    start = np.where(same_unit, np.roll(times, 1), np.nan)[begins]
    return Spans(units[begins], start, life[: len(read)], life[len(read) :])


def numbered_lives(read: Integers, read_life: pd.Series | None, logged: Integers, life: pd.Series | None) -> Spans:
    """Lives that a column of both tables tells apart."""
    if (read_life is None and len(read)) or (life is None and len(logged)):
        raise DataError("Only one table has a column that numbers the lives. Add it to the other, or remove it.")
    columns = [to_labels(column if column is not None else pd.Series([])) for column in (read_life, life)]
    if any((codes < 0).any() for codes, _ in columns):
        name = (read_life if read_life is not None else life).name  # type: ignore[union-attr]
        raise DataError(f"The column {listed([name])} numbers the lives, but some cells are empty. Fill them in.")
    labels = {fold(label): label for _, each in columns for label in each}
    rank = {key: i for i, key in enumerate(sorted(labels, key=lambda key: natural_key(labels[key])))}
    number = np.concatenate([np.array([rank[fold(label)] for label in each], int)[codes] for codes, each in columns])
    pairs, index = np.unique(np.concatenate([read, logged]) * len(rank) + number, return_inverse=True)
    return Spans(pairs // len(rank), np.full(len(pairs), np.nan), index[: len(read)], index[len(read) :])
