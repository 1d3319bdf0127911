"""Finding columns that give the answer away. A model that learns from one looks perfect, and is useless."""

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.data.fleet import UNLABELLED, Fleet

_MOST_ROWS = 5000
_FEWEST_UNITS = 8  # Fewer units can fall into the same order by chance.
_NEARLY_EXACT = 0.998


def leak_warnings(fleet: Fleet) -> list[str]:
    """A message for each column that seems to have been worked out from the failures."""
    rows = np.arange(0, len(fleet.times), len(fleet.times) // _MOST_ROWS + 1)
    owner, times = fleet.owner[rows], fleet.times[rows]
    found = {}
    readings = np.hstack([fleet.values[rows], fleet.condition_values[rows]])
    for name, values in zip((*fleet.sensors, *fleet.conditions), readings.T, strict=True):
        seen = ~np.isnan(values)
        found[name] = _reading_leak(fleet, owner[seen], times[seen], values[seen]) if seen.any() else None
    for name, values in zip(fleet.covariates, fleet.covariate_values.T, strict=True):
        found[name] = _outcome_leak(fleet, values) or _lifetime_leak(fleet, values)
    for name, levels in fleet.categories.items():
        found[name] = _outcome_leak(fleet, np.where(levels == "", np.nan, pd.factorize(levels)[0]))
    return [
        f"The column {name!r} seems to give the answer away: it {how}. Unless it is truly known while a unit is "
        f"running, leave it out with --ignore (ignore=[{name!r}] in Python)."
        for name, how in found.items()
        if how
    ]


def _reading_leak(fleet: Fleet, owner: np.ndarray, times: Floats, values: Floats) -> str | None:
    within = np.diff(owner) == 0
    steps, gaps = np.diff(values)[within], np.diff(times)[within]
    if len(steps) > 20 and np.isclose(steps, -gaps, rtol=1e-3, atol=0).mean() > 0.95:
        return "counts down with time, like the remaining life"
    if not steps.any():
        constant = np.full(len(fleet), np.nan)
        constant[owner] = values
        return _lifetime_leak(fleet, constant)
    failed = fleet.failed[owner]
    life, times, values = fleet.age[owner[failed]], times[failed], values[failed]
    if len(np.unique(life)) < 3 or len(values) < 30 or _follows(values, times):
        return None
    if _follows(values, life - times):
        return "follows the remaining life almost exactly"
    return "follows the share of life used almost exactly" if _follows(values, times / life) else None


def _lifetime_leak(fleet: Fleet, values: Floats) -> str | None:
    known = fleet.failed & ~np.isnan(values)
    if len(np.unique(values[known])) >= _FEWEST_UNITS and _correlation(values[known], fleet.age[known]) > 0.99:
        return "follows the lifetime almost exactly"
    return None


def _outcome_leak(fleet: Fleet, values: Floats) -> str | None:
    known = ~np.isnan(values)
    if min(fleet.failed.sum(), (~fleet.failed).sum()) >= 3 and len(fleet) >= 2 * _FEWEST_UNITS:
        if (known == fleet.failed).all() or (known != fleet.failed).all():
            return "is filled in for either the failed or the running units alone"
        if known.all() and _same_groups(values, fleet.failed):
            return "tells the failed units from the running ones"
    labelled = known & (fleet.mode != UNLABELLED)
    if labelled.sum() >= 2 * _FEWEST_UNITS and _same_groups(values[labelled], fleet.mode[labelled]):
        return "repeats the failure mode"
    return None


def _same_groups(a: np.ndarray, b: np.ndarray) -> bool:
    return len(set(zip(a, b, strict=True))) == len(set(a)) == len(set(b)) > 1


def _follows(values: Floats, answer: Floats) -> bool:
    """Whether the values are a monotone function of the answer, which may be capped or a yes-or-no label."""
    if not np.ptp(values):
        return False
    steps = np.diff(values[np.argsort(answer, kind="stable")])
    inner = (values > values.min()) & (values < values.max())
    monotone = ((steps >= 0).all() or (steps <= 0).all()) and np.unique(values, return_counts=True)[1].max() < len(
        values
    ) - 2
    return bool(monotone or (inner.sum() >= 30 and _correlation(values[inner], answer[inner]) > _NEARLY_EXACT))


def _correlation(a: Floats, b: Floats) -> float:
    """The size of Spearman's correlation."""
    if not (np.ptp(a) and np.ptp(b)):
        return 0.0
    return abs(float(np.corrcoef(pd.Series(a).rank(), pd.Series(b).rank())[0, 1]))
