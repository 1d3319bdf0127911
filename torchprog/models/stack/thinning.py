"""Which units of a large fleet Stack learns from: every failure that fits in memory, and as many survivors as help."""

import math
import warnings
from typing import NamedTuple, cast

import numpy as np
import torch

from torchprog.arrays import Integers
from torchprog.calibration.heldout import HeldOut
from torchprog.calibration.retiming import overall
from torchprog.data.fleet import Fleet
from torchprog.models.stack.hazard import Hazard
from torchprog.models.usable import MOST_CELLS
from torchprog.training.stream import TrainingFleet

FIRST_SURVIVORS = 4096  # At most so many are taken untried.
MOST_UNITS = 40_000
_FEWEST = 1000  # Units that are kept however long their records are.
_TO_TRY = 50  # Failures. With fewer, no difference between samples could be told.
_PREDICTIONS = 3000
_IMPROVES = 0.005  # Of the held-out CRPS.


class Sample(NamedTuple):
    """How many of a fleet's failed and surviving units were learned from, and how many it has."""

    failures: int
    survivors: int
    all_failures: int
    all_survivors: int

    def __str__(self) -> str:
        pairs = (self.failures, self.all_failures), (self.survivors, self.all_survivors)
        failures, survivors = (f"all {of:,}" if used == of else f"{used:,} of {of:,}" for used, of in pairs)
        return f"It learned from {failures} failures" + (f" and {survivors} survivors." if self.all_survivors else ".")


def thinned(fleet: TrainingFleet, columns: int, seed: int) -> tuple[Fleet, Sample | None]:
    """A sample whose survivors have counts that undo their thinning, or the whole fleet and None.

    Args:
        fleet: As it was read.
        columns: Of its readings.
        seed: Of the sample.
    """
    if isinstance(fleet, Fleet) and (fleet.count is not None or not (fleet.lengths.any() or fleet.alarms)):
        return fleet, None  # Life data are cheap, and every unit sharpens their tail.
    order = np.random.default_rng([seed, 7]).permutation(len(fleet))
    cost = np.maximum(fleet.lengths * columns / MOST_CELLS, 1 / MOST_UNITS)  # The share of the room that each takes.
    failures, survivors = order[fleet.failed[order]], order[~fleet.failed[order]]
    # Failures may take two thirds of the room. If they need more, the whole fleet is thinned alike.
    every = math.ceil(min(cost.sum(), 1.5 * cost[failures].sum()) if len(failures) else cost.sum())
    every = min(every, max(len(fleet) // _FEWEST, 1))
    failures, survivors = failures[::every], survivors[::every]
    least = math.ceil(cost[survivors].sum() / max(1 - cost[failures].sum(), 1 / 3))
    least = max(min(least, len(survivors) // _FEWEST), 1)
    survivors = survivors[::least]
    chosen, rank = np.append(failures, survivors), np.append(0 * failures, np.arange(len(survivors)))
    whole = isinstance(fleet, Fleet) and len(chosen) == len(fleet)
    largest, rank = cast(Fleet, fleet) if whole else fleet.select(np.sort(chosen)), rank[np.argsort(chosen)]
    stride = _enough(largest, rank, least, seed) if len(failures) >= _TO_TRY else 1
    sample = _one_in(largest, rank, stride, least if len(failures) else 1)
    if len(sample) == len(fleet):
        return sample, None
    counts = (int(each.sum()) for own in (sample, fleet) for each in (own.failed, ~own.failed))
    return sample, Sample(*counts)


def _one_in(fleet: Fleet, rank: Integers, stride: int, worth: int) -> Fleet:
    """The failures, whose rank is zero, and one in `stride` of the survivors, each of which stood for `worth`."""
    kept = fleet.select(rank % stride == 0) if stride > 1 else fleet
    return kept.changed(count=np.where(kept.failed, 1, stride * worth)) if stride * worth > 1 else kept


def _enough(fleet: Fleet, rank: Integers, worth: int, seed: int) -> int:
    """Double the survivors while a boosted hazard then predicts a quarter of the units better. Gives their stride."""
    if (stride := 2 ** math.ceil(math.log2(max((~fleet.failed).sum() / FIRST_SURVIVORS, 1)))) == 1:
        return 1
    tried = np.random.default_rng([seed, 8]).random(len(fleet)) < 0.25
    judged, rest = _one_in(fleet.select(tried), rank[tried], 1, worth), fleet.select(~tried)
    held = HeldOut(judged, _PREDICTIONS / len(judged), seed, graded=True)

    @torch.no_grad()
    def score(stride: int) -> float:
        with warnings.catch_warnings(action="ignore"):
            model = Hazard(seed=seed).fit(_one_in(rest, rank[~tried], stride, worth))
            return float(held.crps(*overall(model.predict_curves(held.running, seed))).sum())

    lowest = score(stride)
    while stride > 1 and (larger := score(stride // 2)) < (1 - _IMPROVES) * lowest:
        stride, lowest = stride // 2, larger
    return stride
