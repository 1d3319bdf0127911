"""The limits that a fleet wears towards, and which of them each failure reached."""

from collections.abc import Sequence

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import Fleet, Label
from torchprog.errors import DataError
from torchprog.models.firstpassage.records import Gauge
from torchprog.models.firstpassage.series import Series
from torchprog.prognosis import ANY_MODE
from torchprog.reading.rules import Limit

OTHER = "other"
_SHORT = 0.7  # A failure with less wear than this has another cause.
_LEAST_NOISE = 1e-3


def gauge_of(fleet: Fleet, limit: Limit, given: bool = True) -> Gauge:
    """Find where the sensor starts. Where records begin late, that is by following them back."""
    series, sign = Series.of(fleet, limit.sensor), 1 if limit.rising else -1
    if not len(series.owner):
        raise DataError(f"The sensor {limit.sensor!r} has a limit, but no readings in the units drawn for training.")
    ages, values = _ends(series, len(fleet))
    ages, values = ages[~np.isnan(ages[:, 0])], sign * values[~np.isnan(ages[:, 0])]
    early = ages[:, 0] <= np.median(ages[:, 0])
    first, left = np.median(values[early, 0]), sign * limit.value - np.median(values[early, 0])
    if not left > 0:
        raise DataError(
            f"Most units are {'above' if limit.rising else 'below'} the limit of {limit.sensor!r} from their first "
            f"reading. The limit says when a unit has failed: check its value, and whether its sign should be "
            f"{'<=' if limit.rising else '>='}."
        )
    slope = np.diff(values).sum() / max(np.diff(ages).sum(), 1e-9)
    before = np.clip(slope * np.median(ages[early, 0]), 0, left)
    span = float(left + before)
    noise = max(series.noise() / span, _LEAST_NOISE)
    return Gauge(limit.sensor, float(sign * (first - before)), sign * span, noise, given)


def learned_limit(fleet: Fleet) -> Limit:
    """The sensor whose values at failure agree best, for the way that it has come, with their median."""
    found = []
    for sensor in fleet.sensors:
        ages, values = _ends(Series.of(fleet, sensor), len(fleet))
        seen = fleet.failed & (ages[:, 1] > ages[:, 0]) & (ages[:, 1] >= 0.5 * fleet.sound)
        if seen.any():
            end, start = values[seen, 1], values[ages[:, 0] <= np.nanmedian(ages[:, 0]), 0]
            travel = np.median(end) - np.median(start)
            # With few failures, agreement may be chance. The noise of the sensor then has its say.
            scatter = (np.square(end - np.median(end)).sum() + 3 * Series.of(fleet, sensor).noise() ** 2) / len(end)
            limit = Limit(sensor, bool(travel > 0), float(np.median(end)))
            found += [(abs(travel) / np.sqrt(scatter + 1e-6), limit)] if travel else []
    if not found:
        raise DataError(
            "FirstPassage needs a limit, and no failed unit has readings late in its life to learn one from. Give "
            'it, such as --limit "wear>=0.3" (limit= in Python), or use AgeOnly.'
        )
    return max(found)[1]


def causes_of(fleet: Fleet, gauges: Sequence[Gauge]) -> Integers:
    """The gauge at whose limit each unit failed: `len(gauges)` if it was short of all, and -1 if it has not failed."""
    likely, possible = np.empty((2, len(gauges), len(fleet)))
    for k, gauge in enumerate(gauges):
        ages, wear = _ends(gauge.series(fleet), len(fleet))
        unseen = fleet.age / ages[:, 1].clip(1e-9)
        likely[k] = np.nan_to_num(wear[:, 1] * unseen, nan=0)
        # Wear may have gathered speed since the last reading.
        possible[k] = np.nan_to_num((wear[:, 1].clip(0) + 2 * gauge.noise) * unseen**4, nan=np.inf)
    near = (possible >= _SHORT) | (not gauges[0].given)
    cause = np.where(near.any(0), np.where(near, likely, -np.inf).argmax(0), len(gauges))
    return np.where(fleet.failed, cause, -1)


def cause_labels(fleet: Fleet, gauges: Sequence[Gauge], cause: Integers) -> tuple[Label, ...]:
    """The fleet's own labels where they match the causes one to one, and else the sensors' names."""
    sensors = [gauge.sensor for gauge in gauges]
    names: list[Label] = [
        gauge.sensor + (" high" if gauge.span > 0 else " low") * (sensors.count(gauge.sensor) > 1) for gauge in gauges
    ]
    if (cause == len(gauges)).any():
        names.append(OTHER + " cause" * (OTHER in names))
    if len(names) == 1:
        return (ANY_MODE,)
    votes = [np.bincount(fleet.mode[(cause == k) & (fleet.mode >= 0)], minlength=1) for k in range(len(names))]
    chosen = [int(each.argmax()) for each in votes if each.max() > 0.75 * each.sum()]
    return tuple(fleet.modes[k] for k in chosen) if len(set(chosen)) == len(names) else tuple(names)


def _ends(series: Series, units: int) -> tuple[Floats, Floats]:
    """The ages and values of each unit's first and last bin of readings. Shape (units, 2), NaN where it has none."""
    times, values, count = series.binned(units)
    ends = np.column_stack([(count > 0).argmax(1), np.full(units, -1)])
    ages, levels = (np.where(count[:, -1:] > 0, np.take_along_axis(each, ends, 1), np.nan) for each in (times, values))
    return ages, levels
