"""The lives that the records are cut into, each as a span of its machine's clock."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from torchprog.arrays import Floats, Integers, Mask
from torchprog.reading.cells.labels import Label


@dataclass(frozen=True)
class Spans:
    """Lives sorted by machine and part, the earliest first. Each array has one entry a life, but for `of_`.

    Attributes:
        machine: An index into the ids.
        part: An index into the kinds of part, or -1.
        holder: Whose readings it sees: its machine, its part, or itself.
        start: The tick at which its age was zero.
        stop: The tick at which it ended, or was last known to run.
        kind: How it ended, as in `outcomes`.
        follows: Whether it starts just as another ends, to which a reading of that moment belongs.
        unknown: Whether nothing tells when it began, so that it may be predicted but not learned from.
        past: Whether a later life has taken its place.
        of_event: The life of each events row, or -1.
        of_reading: The holder of each readings row, or -1.
    """

    machine: Integers
    part: Integers
    holder: Integers
    start: Floats
    stop: Floats
    kind: Integers
    follows: Mask
    unknown: Mask
    past: Mask
    of_event: Integers
    of_reading: Integers

    def __len__(self) -> int:
        return len(self.machine)

    def keeping(self, kept: Mask) -> Self:
        if kept.all():
            return self
        own = {each.name: getattr(self, each.name)[kept] for each in fields(self) if not each.name.startswith("of_")}
        return replace(self, **own, of_event=np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[self.of_event])

    def names(self, ids: list[Label], parts: list[Label]) -> list[Label]:
        """The latest life keeps the id, which for a part is machine/part, and the earlier ones are numbered."""
        fresh = np.flatnonzero((np.diff(self.machine, prepend=-1) != 0) | (np.diff(self.part, prepend=-2) != 0))
        lengths, names = np.diff(fresh, append=len(self)).tolist(), []
        suffixes = [f" (life {number})" for number in range(1, max(lengths, default=0))]
        for machine, part, length in zip(self.machine[fresh].tolist(), self.part[fresh].tolist(), lengths, strict=True):
            name = ids[machine] if part < 0 else f"{ids[machine]}/{parts[part]}"
            names += [*map(str(name).__add__, suffixes[: length - 1]), name]
        return names


def paired(index: Integers, ticks: Floats) -> np.ndarray:
    """Keys that sort by index and then by tick, as complex numbers do."""
    keys = np.asarray(index).astype(complex)
    keys.imag = ticks
    return keys


def in_order(index: Integers, ticks: Floats, stable: bool = True) -> Integers:
    """The permutation that sorts by index and then by tick."""
    order = np.argsort(ticks, stable=stable)
    # Sorting 16-bit keys is a radix sort, in linear time.
    for shift in range(0, max(int(index.max(initial=0)).bit_length(), 1), 16):
        order = order[np.argsort((index[order] >> shift).astype(np.uint16), kind="stable")]
    return order


def extremes(index: Integers, ticks: Floats, count: int) -> tuple[Floats, Floats]:
    """The first and the last tick of each index, NaN where it has none. Rows at -1 count for nothing."""
    first, last = np.full((2, count + 1), np.nan)
    np.fmin.at(first, index, ticks)
    np.fmax.at(last, index, ticks)
    return first[:-1], last[:-1]
