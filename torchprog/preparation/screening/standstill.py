"""Learning, from a log that has many standstills, the values below which its machines are stopped."""

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.preparation.screening.company import Company
from torchprog.preparation.screening.series import Series, median

_FEWEST_ROWS = 3


def stopped_rows(values: Floats, below: Floats) -> Mask:
    """The rows in which at least two of the telling columns, and half of those that were read, are low."""
    telling = np.flatnonzero(below > -np.inf)
    cells = values[:, telling]
    return (cells < below[telling]).sum(1) >= np.maximum(2, (~np.isnan(cells)).sum(1) / 2)


def learn_standstill(table: Company) -> Floats:
    """Each column's threshold, or minus infinity where it tells nothing.

    A standstill is a tight cluster of rows, below the rest in several columns at once, and far in one. Unlike a
    fault, units come back from it. Unlike an operating regime, it shows nothing of their wear.
    """
    none = np.full(table.values.shape[1], -np.inf)
    splits = [(j, below) for j in range(len(none)) for below in _splits(table.series(j).values)]
    low = np.array([table.values[:, j] < below for j, below in splits], np.float32)
    if not splits:
        return none
    both = low @ low.T
    # Other dirt, and empty cells, keep the columns from agreeing fully.
    agree = both > 0.6 * np.maximum.outer(both.diagonal(), both.diagonal())
    for group in sorted(np.unique(agree, axis=0), key=lambda group: (-group.sum(), both.diagonal()[group].sum())):
        below = none.copy()
        for k in np.flatnonzero(group):
            below[splits[k][0]] = max(below[splits[k][0]], splits[k][1])
        below = _with_followers(table, below)
        stopped = stopped_rows(table.values, below)
        if stopped.sum() < _FEWEST_ROWS or not _passing(table, stopped):
            continue
        if _one_state(table, stopped) and _idle(table, stopped, below):
            return below
    return none


def _splits(values: Floats) -> list[float]:
    """The middles of the gaps that are wide beside the readings on both sides. A few, on their way, may lie in one."""
    ordered, found = np.sort(values), list[float]()
    below = np.arange(_FEWEST_ROWS, int(0.95 * len(ordered)))
    above = len(ordered) - below
    between = np.minimum(below, above) // 10
    top, foot = ordered[below - 1 - between], ordered[below + between]
    spread = np.maximum(ordered[below + above // 6] - foot, 2 * (top - ordered[below // 3]))
    spacing = np.diff(ordered)
    wide = np.flatnonzero(foot - top > 2.1 * np.maximum(spread, spacing[spacing > 0].min(initial=np.inf)))
    while len(wide) and len(found) < 4:
        best = wide[np.argmax((foot - top)[wide])]
        found.append(float(top[best] + 0.49 * (foot[best] - top[best])))
        wide = wide[(top[wide] > found[-1]) | (foot[wide] < found[-1])]
    return found


def _with_followers(table: Company, below: Floats) -> Floats:
    """Add the columns that are lower in those rows than in nearly all others, though by no wide gap."""
    low, below = (table.values < below).sum(1) >= (below > -np.inf).sum() / 2, below.copy()
    for j in np.flatnonzero(below == -np.inf).tolist():
        series = table.series(j)
        inside, outside = series.values[low[series.rows]], series.values[~low[series.rows]]
        if len(inside) and len(outside) and (top := np.quantile(inside, 0.9)) < (foot := np.quantile(outside, 0.01)):
            below[j] = top + 0.49 * (foot - top)
    return below


def _passing(table: Company, stopped: Mask) -> bool:
    """Whether the low rows interrupt the records, or only just end them, as when a failed machine is read once more."""
    rows = Series.of(table.times, table.times, table.unit)
    runs = rows.runs(stopped)
    passing = ~rows.first[runs.begin] & (~rows.last[runs.end] | (runs.length <= 2))
    return bool(passing[stopped].mean() > 0.3)


def _one_state(table: Company, stopped: Mask) -> bool:
    """Whether the low rows are alike. Several regimes would hide each other's wear."""
    columns = [each[~np.isnan(each)] for each in table.values[stopped].T]
    fine = [each for each in columns if len(np.unique(each)) >= 30]
    divided = sum(any(0.1 < (each < below).mean() < 0.9 for below in _splits(each)) for each in fine)
    return divided < max(2, len(fine) / 2)


def _idle(table: Company, stopped: Mask, below: Floats) -> bool:
    """Whether the sensors that fell have ceased to show wear, or have fallen silent."""
    wear, silent = [], False
    for j in np.flatnonzero((below > -np.inf) & ~table.conditions).tolist():
        series = table.series(j)
        low = series.where(stopped[series.rows] & (series.values < below[j]))
        running = series.where(~stopped[series.rows])
        wear.append([_trends(part.values, table.progress[part.rows]) for part in (low, running)])
        silent |= median(low.steps()) < median(running.steps()) / 3
    stopped_wear, running_wear = np.reshape(wear, (-1, 2)).sum(0)
    return bool(stopped_wear <= len(wear) // 4 and (silent or running_wear > stopped_wear))


def _trends(values: Floats, progress: Floats) -> bool:
    """Whether the readings late in the records differ from those early in them, in level or in spread."""
    if len(values) < 10:
        return False
    centre, (low, high) = np.median(values), np.quantile(values, [0.1, 0.9])
    level = values.clip(low, high) - centre
    if not np.ptp(progress):
        return False
    least = max(0.1, 4 / np.sqrt(len(values)))
    varying = (each for each in (level, np.abs(level)) if np.ptp(each) > 1e-9 * (high - low))
    return any(abs(np.corrcoef(each, progress)[0, 1]) > least for each in varying)
