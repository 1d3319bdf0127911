"""Failures, renewals and removals that are marked among the readings."""

from typing import NamedTuple

import numpy as np

from torchprog.arrays import Floats, Integers, Mask
from torchprog.reading.assembly.outcomes import REMOVAL, RENEWAL
from torchprog.reading.assembly.spans import in_order


class Marks(NamedTuple):
    """One event for each run of marked rows.

    Attributes:
        row: The readings row at which it happened, shape (events,).
        kind: Shape (events,).
        again: The tick of the next running row, or infinity if there is none, shape (events,).
        gone: Whether the run ends in a removal, shape (events,).
        stopped: The rows of the runs after their events, which are not readings.
    """

    row: Integers
    kind: Integers
    again: Floats
    gone: Mask
    stopped: Integers


def find_marks(holder: Integers, tick: Floats, kind: Integers, running: Mask, states: bool) -> Marks:
    """Standstill within a run does not break it.

    Args:
        holder: Of each row, or -1. The next three have one entry a row too.
        tick: Its time.
        kind: As in `outcomes`.
        running: Whether the machine ran.
        states: Whether a mark tells the state at its row. If not, a run that ends the record may only say how that
            ended, and counts at its last row, as does in any case a mark on all of a unit's rows.
    """
    marked = (kind >= RENEWAL) & (holder >= 0)
    rows = np.flatnonzero(marked)
    if len(rows):  # Of rows at one time, the marked ones come last.
        rows = np.concatenate([np.flatnonzero((holder >= 0) & running & ~marked), rows])
        rows = rows[in_order(holder[rows], tick[rows])]
    marked, opens, closes = marked[rows], np.diff(holder[rows], prepend=-1) != 0, np.diff(holder[rows], append=-1) != 0
    first = np.flatnonzero(marked & (opens | ~np.roll(marked, 1)))
    last = np.flatnonzero(marked & (closes | ~np.roll(marked, -1)))
    at = np.where(closes[last] & (opens[first] | (not states)), last, first)
    again = np.where(closes[last], np.inf, tick[rows[(last + 1) % max(len(rows), 1)]])
    run = np.searchsorted(first, np.flatnonzero(marked), side="right") - 1
    highest = np.zeros(len(first), np.int64)
    np.maximum.at(highest, run, kind[rows[marked]])
    stopped = rows[marked][tick[rows[marked]] > tick[rows[at]][run]]
    return Marks(rows[at], highest, again, kind[rows[last]] == REMOVAL, stopped)
