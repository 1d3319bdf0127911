"""For life data alone: the fitted life distribution beside the Kaplan-Meier steps, with B10 and median life."""

from typing import Any

import numpy as np

from torchprog.calibration.heldout import kaplan_meier
from torchprog.data.fleet import Fleet
from torchprog.models.base import Model

_POINTS, _MOST_STEPS, _MOST_KINDS, _MOST_UNITS = 120, 300, 8, 300


def life_charts(model: Model, fleet: Fleet, seed: int) -> list[dict[str, Any]]:
    """One for the fleet, or for each of its commonest kinds of part."""
    if not fleet.component:
        return [_chart(model, fleet, seed) | {"title": ""}]
    parts = fleet.categories[fleet.component]
    kinds = sorted(dict.fromkeys(parts), key=lambda kind: -fleet.failed[parts == kind].sum())[:_MOST_KINDS]
    return [_chart(model, fleet.select(parts == kind), seed) | {"title": kind} for kind in kinds]


def _chart(model: Model, fleet: Fleet, seed: int) -> dict[str, Any]:
    """The fitted curve is the mean over units, in proportion to their counts, of what each was given as new."""
    points = (np.arange(_MOST_UNITS) + 0.5) / _MOST_UNITS * fleet.weight.sum()
    drawn, copies = np.unique(np.searchsorted(fleet.weight.cumsum(), points), return_counts=True)
    new = model.predict(fleet.renewed().select(drawn), seed)

    def failed_by(ages: np.ndarray) -> np.ndarray:
        return np.average(1 - new.survival(ages).numpy(force=True), 0, copies)

    ends = new.quantile([0.09, 0.51]).numpy(force=True)
    ages = np.geomspace(max(ends.min(), 1e-9 * ends.max()), ends.max(), 400)
    b10, median = np.interp([0.1, 0.5], failed_by(ages), ages).tolist()
    oldest = float(fleet.age.max()) or median
    times, survival = kaplan_meier(fleet.age, fleet.failed, fleet.entry, fleet.weight)
    kept = np.unique(np.linspace(0, len(times) - 1, min(len(times), _MOST_STEPS)).round().astype(int))
    return {
        "b10": b10,
        "median": median,
        "oldest": oldest,
        "failures": round(fleet.weight[fleet.failed].sum()),
        "units": round(fleet.weight.sum()),
        "found_late": bool((fleet.sound < fleet.age).any()),
        "fitted": failed_by(np.linspace(0, 1.15 * oldest, _POINTS)).tolist(),
        "reach": 1.15 * oldest,
        "steps": np.column_stack([times, 1 - survival[1:]])[kept].tolist(),
    }
