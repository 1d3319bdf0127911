"""Summaries of each unit's readings up to any age, from running sums and with no loop over units."""

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.cores import in_parallel
from torchprog.data.fleet import Fleet

# Times are in mean lifetimes. Windows reach back from the latest reading, widest first.
_WINDOWS = (np.inf, 0.6, 0.3, 0.15, 0.06, 0.02)
_NEW = 0.15  # The readings that show a unit as new.
_STALE = 0.3  # A sensor with no reading in this window has fallen silent.

_LAGS = (0.05, 0.25)  # Over which recent changes are taken.
_LATEST = 8  # So many readings make a recent mean.
_ALARM_WINDOWS = (0.05, 0.5)
_TICKS_IN_AN_HOUR = 3600e6  # Dates are held in microseconds.
_NEAR, _SLOW = 0.05, 0.15  # The least distance to a limit and speed towards it, in the sensor's standard deviations.
_ROWS_FOR_THREADS = 20_000

LEVELS = len(_WINDOWS)
LIMIT_FEATURES = 6


def summarise(fleet: Fleet, index: Integers, age: Floats) -> tuple[Floats, Floats]:
    """Describe the units at positions `index` from their readings up to `age`.

    Returns:
        Shape (rows, summaries, sensors): the level when new, then the level now by each window, then the slope in
        each, or NaN for a silent sensor. And shape (rows, 2): the age at the latest reading, and the time since the
        first.
    """
    start, end = fleet.offsets[index], _count_up_to(fleet, index, age)
    times = np.append(fleet.times, 0.0)
    latest, earliest = (np.where(end > start, times[rows], 0.0) for rows in (end - 1, start))
    # Windows end a hair short of round numbers, so that rounding never decides whether a reading is inside.
    firsts = np.stack([_count_up_to(fleet, index, latest - 0.99973 * width) for width in _WINDOWS])
    new = np.minimum(end, _count_up_to(fleet, index, earliest + 0.99973 * _NEW))
    summaries = np.empty((len(index), 1 + 2 * LEVELS, len(fleet.sensors)))

    def describe(j: int) -> None:
        column = fleet.values[:, j]
        seen, y = ~np.isnan(column), np.nan_to_num(column)
        sums = np.zeros((5, len(times)))
        np.cumsum([seen, seen * fleet.times, seen * fleet.times**2, y, y * fleet.times], axis=1, out=sums[:, 1:])
        level, slope = np.zeros((2, len(index)))
        for k, first in enumerate(firsts):
            n, t, tt, total, ty = sums[:, end] - sums[:, first]
            centre, mean = t / n.clip(1), total / n.clip(1)
            # Where a window holds too few readings for a slope, that of the next wider window prevails.
            doubt = n.clip(1) * (0.05 * min(_WINDOWS[k], 1)) ** 2
            slope = (ty - centre * total + doubt * slope) / ((tt - centre * t).clip(0) + doubt)
            if _WINDOWS[k] == _STALE:
                silent = n == 0
            level = np.where(n > 0, mean, level)
            summaries[:, 1 + k, j], summaries[:, 1 + LEVELS + k, j] = level, slope
        n, total = sums[::3, new] - sums[::3, start]
        summaries[:, 0, j] = np.where(n > 0, total / n.clip(1), summaries[:, 1, j])
        summaries[silent, :, j] = np.nan

    in_parallel(describe, range(len(fleet.sensors)), worth_it=len(times) > _ROWS_FOR_THREADS)
    return summaries, np.column_stack([latest, latest - earliest])


def moments(summaries: Floats) -> tuple[Floats, Floats]:
    """Each summary's mean (summaries, sensors) and covariance between sensors (summaries, sensors, sensors)."""
    seen = ~np.isnan(summaries)
    mean = np.nansum(summaries, 0) / seen.sum(0).clip(1)
    centred = np.moveaxis(np.nan_to_num(summaries - mean), 0, 1)
    return mean, centred.mT @ centred / len(summaries)


def fill_silent(summaries: Floats, mean: Floats, covariance: Floats) -> Floats:
    """Estimate the summaries of silent sensors from those of the others, which would otherwise look healthier."""
    if not len(some := np.flatnonzero(np.isnan(summaries[:, 0]).any(1))):
        return summaries
    centred = summaries - mean
    patterns, which = np.unique(np.isnan(summaries[some, 0]), axis=0, return_inverse=True)
    for k, silent in enumerate(patterns):
        rows = some[which == k]
        across, within = (covariance[:, ~silent][:, :, each] for each in (silent, ~silent))
        slopes = np.linalg.solve(within + (0.02 * within + 1e-9) * np.eye(within.shape[-1]), across)
        part = centred[rows]
        part[:, :, silent] = np.einsum("rki,kij->rkj", part[:, :, ~silent], slopes)
        centred[rows] = part
    return centred + mean


def towards_limits(fleet: Fleet, summaries: Floats) -> Floats:
    """For each limit, logarithms of the distance to it, of three slopes, and of the time to it at the last two.

    Returns:
        Shape (rows, limits × `LIMIT_FEATURES`), from summaries with no silent sensor.
    """
    columns = [np.empty((len(summaries), 0))]
    for limit in fleet.limits:
        own, sign = summaries[:, :, fleet.sensors.index(limit.sensor)], 1 if limit.rising else -1
        distance = np.log((sign * (limit.value - own[:, LEVELS, None])).clip(0) + _NEAR)
        slopes = np.log((sign * own[:, 1 + LEVELS :: 2]).clip(_SLOW))
        columns += [distance, slopes, distance - slopes[:, 1:]]
    return np.hstack(columns)


def recent_changes(fleet: Fleet, index: Integers, age: Floats) -> Floats:
    """What each sensor has done lately, from the readings themselves, so that a counter's first step is not lost.

    Returns:
        Shape (rows, features): the time since the last reading, and for each sensor but the alarm signals its latest
        value, its recent mean, its changes over two lags and since the first reading, and the time since it last
        moved. NaN where it has not been read.
    """
    own = [j for j, name in enumerate(fleet.sensors) if not (fleet.alarms and name in fleet.alarms.codes)]
    if not own:
        return np.empty((len(index), 0))
    ends = np.stack([_count_up_to(fleet, index, age - 0.99973 * lag) for lag in (0, *_LAGS)])
    start, columns = fleet.offsets[index], []
    for j in own:
        # The sensor's own readings, after one that stands for none.
        rows = np.flatnonzero(~np.isnan(fleet.values[:, j]))
        y, times = np.append(np.nan, fleet.values[rows, j]), np.append(np.nan, fleet.times[rows])
        first, last = np.searchsorted(rows, start) + 1, np.searchsorted(rows, ends)
        read = last[0] >= first
        now, *before = y[np.maximum(last, first) * read]
        mean = y[np.maximum(last[0] - np.arange(_LATEST)[:, None], first) * read].mean(0)
        moved = np.maximum.accumulate(np.arange(len(y)) * (np.diff(y, prepend=0) != 0))[last[0]]
        still = np.where(moved > first, age - times[moved], np.inf)
        columns += [now, mean, *(now - before), now - y[first * read], still]
    stale = age - np.append(np.nan, fleet.times)[ends[0] * (ends[0] > start)]
    return np.column_stack([stale, *columns])


def alarm_recency(fleet: Fleet, index: Integers, age: Floats) -> Floats:
    """What the alarms have done lately. Shape (rows, features).

    That is the time since each code came and since any did, how often each came in two windows, and, where times are
    dates, the hour of the day of the latest: an alarm at the start of a shift may mean something else than at night.
    """
    if (alarms := fleet.alarms) is None:
        return np.empty((len(index), 0))
    since = alarms.since(index, age)
    latest = since.min(1, initial=np.inf)
    columns = [np.round(np.column_stack([since, latest]) * 2**24) / 2**24]
    columns += [alarms.within(index, age, 0.99973 * window) for window in _ALARM_WINDOWS]
    if fleet.installed is not None:
        ticks = alarms.origin[index] + (age - np.where(latest < np.inf, latest, np.nan)) * alarms.ticks_per_unit
        columns.append(np.floor((ticks / _TICKS_IN_AN_HOUR + 0.01) % 24))
    return np.column_stack(columns)


def _count_up_to(fleet: Fleet, index: Integers, age: Floats) -> Integers:
    """For each unit, the row after its last reading at or before `age`, by bisection of all units at once."""
    low, high, times = fleet.offsets[index], fleet.offsets[index + 1], np.append(fleet.times, np.inf)
    for _ in range(int(fleet.lengths.max(initial=0)).bit_length()):
        middle = (low + high) // 2
        later = (times[middle] <= age) & (low < high)
        low, high = np.where(later, middle + 1, low), np.where(later, high, middle)
    return low
