"""The lives that a model can learn from. Each step returns the very same fleet if it has nothing to do."""

import warnings

import numpy as np
import pandas as pd

from torchprog.arrays import Integers
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import listed
from torchprog.reading.shared import BY_READING
from torchprog.training.batches import sample_units

MOST_CELLS = 20_000_000  # Of shared readings that are gathered at once.
_MOST_DRAWN = 10_000


def check_learnable(fleet: Fleet, model: str, needs_failures: bool) -> None:
    """Refuse a fleet that says nothing of lifetimes."""
    if not fleet.age.any():
        raise DataError(
            "Every unit is known only at the age 0, so there is nothing to learn lifetimes from. Check the time "
            "column, and give later readings, installation dates, or today's date with --as-of (as_of= in Python)."
        )
    if (fleet.failed & (fleet.age > 0)).any() or (fleet.limits and not needs_failures):
        return
    none = "No unit has failed after the age 0" if fleet.failed.any() else "No unit has failed"
    if fleet.limits:
        raise DataError(f"{none}, and {model} learns from failures. Stack and FirstPassage need only the limit.")
    raise DataError(
        f"{none}, so there is nothing to learn lifetimes from. Give an events table with failed=1 for the failures, "
        "or, if every unit failed at its last reading, run_to_failure=True (--run-to-failure). If a unit is worn out "
        "when a sensor reaches a known value, give that: --limit 'wear>=0.3' (limit= in Python)."
    )


def without_failures_at_zero(fleet: Fleet) -> Fleet:
    """A unit that never ran has no hazard to teach."""
    if not (unborn := fleet.failed & (fleet.age == 0)).any():
        return fleet
    _warn(
        f"Units {listed(fleet.units[i] for i in np.flatnonzero(unborn))} failed at the age 0, and are left out of "
        "the fit. Prognoses are for units that have started to run."
    )
    return fleet.select(~unborn)


def at_midpoints(fleet: Fleet, model: str) -> Fleet:
    """Put each failure that was found at an inspection halfway between that and the one before."""
    if fleet.last_good is None:
        return fleet
    sound = np.maximum(fleet.last_good, fleet.entry)
    if not (found := fleet.failed & (sound < fleet.age)).any():
        return fleet.changed(last_good=None)
    _warn(
        f"{model} needs the time of each failure, so the {fleet.weight[found].sum():.0f} found at an inspection are "
        "put at the midpoint since the unit was last seen sound, and later readings are dropped. Where inspections "
        "are far apart, use Stack or AgeOnly."
    )
    cut = fleet.at(np.where(found, (sound + fleet.age) / 2, fleet.age))
    return cut.changed(failed=fleet.failed, mode=fleet.mode, removed=fleet.removed)


def drawn_by_count(fleet: Fleet, model: str, seed: int) -> Fleet:
    """Single units in proportion to the counts. The draw is systematic, so the share of failures is kept."""
    if fleet.count is None:
        return fleet
    total, order = fleet.weight.sum(), np.lexsort((fleet.age, fleet.failed))
    size = int(min(total, _MOST_DRAWN, max(1, MOST_CELLS / np.average(_cells(fleet) + 1, weights=fleet.weight))))
    if 0 < (failures := fleet.weight[fleet.failed].sum()) * size < total:
        raise DataError(
            f"{model} takes no counts, and with {failures:.0f} failed among {total:.0f} units, a sample of {size} "
            "would hold no failure. Use Stack or AgeOnly."
        )
    if size < total:
        _warn(f"{model} takes no counts, so it learns from {size} of the {total:.0f} units, drawn in proportion.")
    points = (np.arange(size) + np.random.default_rng(seed).random()) * total / size
    drawn = order[np.searchsorted(fleet.weight[order].cumsum(), points, side="right")]
    return fleet.select(np.sort(drawn)).changed(count=None)


def within_memory(fleet: Fleet, model: str, seed: int) -> Fleet:
    """Gather shared readings once: those of a random sample of the lives, if all would be too many."""
    if not fleet.shared:
        return fleet
    if (cells := _cells(fleet).sum()) > MOST_CELLS:
        sample = sample_units(fleet.failed & (fleet.age > 0), seed, max(1, int(len(fleet) * MOST_CELLS / cells)))
        _warn(
            f"{model} learns from a random {len(sample)} of the {len(fleet)} lives, as each part needs its own copy "
            "of its machine's readings. Fewer readings, such as daily means, make room for more lives."
        )
        fleet = fleet.select(sample)
    return gathered(fleet)


def gathered(fleet: Fleet) -> Fleet:
    """The fleet with readings of its own."""
    return fleet.changed(**{name: getattr(fleet, name) for name in BY_READING}) if fleet.shared else fleet


def runs(fleet: Fleet, index: Integers, most_units: int) -> list[slice]:
    """Cut `index` into runs of units whose readings can be gathered at once."""
    cells, cuts = np.append(0, _cells(fleet)[index].cumsum()), [0]
    while (start := cuts[-1]) < len(index):
        fitting = np.searchsorted(cells, cells[start] + MOST_CELLS / 4, side="right") - 1
        cuts.append(int(np.clip(fitting, start + 1, start + most_units)))
    return list(map(slice, cuts, cuts[1:]))


def kinds(fleet: Fleet) -> tuple[Integers, Integers]:
    """A unit for each distinct combination of covariates, and each unit's place among those."""
    columns = [np.zeros(len(fleet)), *fleet.covariate_values.T, *fleet.categories.values()]
    codes = np.column_stack([pd.factorize(column)[0] for column in columns])
    _, first, kind = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return first, kind.ravel()


def _cells(fleet: Fleet) -> Integers:
    return fleet.lengths * (1 + len(fleet.sensors) + len(fleet.conditions))


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)
