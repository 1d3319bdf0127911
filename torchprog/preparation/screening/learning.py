"""Learning a sensor's `Gauge` from training readings that may be dirty themselves."""

import math
from dataclasses import replace

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.preparation.screening.company import Company
from torchprog.preparation.screening.gauge import PLAUSIBLE, SUDDEN, Gauge
from torchprog.preparation.screening.series import Series, median

# Odd numbers keep the steps of a coarse sensor from landing on a threshold, where rounding would decide.
_GAP, _COUNTER_GAP = 2.1, 101.3  # A gap of so many times the range so far parts two clusters of readings.
_ABSURD = 50.3  # Ranges beyond the known one.
_CONDITION_REACH = 8.3
_RARITY = 12.0  # A jump is rarer than the 20 largest departures in training by e to this power.
_FEWEST = 12


def learn_gauge(table: Company, column: int, failed: Mask, limits: list[tuple[bool, float]], logged: bool) -> Gauge:
    """Learn from one column.

    Args:
        table: Without its standstills.
        column: The sensor or condition.
        failed: Whether each unit's record ends in a failure.
        limits: The sensor's known limits of wear: whether it rises to each, and the value.
        logged: Whether equal values mean something, as they do not once they have been corrected.
    """
    series = table.series(column)
    if len(series.values) < _FEWEST or not _varies(series.values):
        return Gauge()
    if table.conditions[column]:  # It is set, so it may leap and stand still as it likes.
        values = _without_clusters(series, table, column, _GAP).values
        low, high, reach = float(values.min()), float(values.max()), _CONDITION_REACH * float(np.ptp(values))
        return Gauge(low, high, reach / 16, low - reach, high + reach) if reach else Gauge()

    counter = _counts(series)
    exact = logged and not counter
    rests, codes = _special_values(series, table, column) if exact else ([], [])
    series = series.where(~np.isin(series.values, codes))
    drops_out = exact and not limits and _drops_out(series)
    series = series.where(series.values != 0) if drops_out else series
    gauge = Gauge(repeats=_repeats(series, rests) if exact else math.inf, rests=rests, codes=codes, counter=counter)
    moving = series.where(~gauge.stuck(series, hindsight=True))
    if counter:
        series, jump = _without_brief_leaps(series, table, column), 0.0
    else:
        series = _without_clusters(moving if len(moving.values) >= _FEWEST else series, table, column, _GAP)
        series, jump = _without_spikes(series, table, column)
        series = _without_clusters(series, table, column, _GAP)
    if not _varies(series.values):
        return gauge

    ends = [series.values.min(), series.values.max(), *(value for _, value in limits)]
    low, high = float(min(ends)), float(max(ends))
    span, toward = high - low, {1 if rising else -1 for rising, _ in limits}
    durations = (series.times - series.shifted(series.times, 2, np.nan))[series.runs(series.unit).place > 1]
    gauge = replace(
        gauge,
        low=low,
        high=high,
        margin=span * (0.253 + 2 / series.first.sum()).item(),  # A few units show less of the range than many do.
        least=low - _ABSURD * span,
        most=high + _ABSURD * span,
        seldom=float(np.quantile(series.values, 0.005) - 1e-6 * span),
        step=median(series.steps()),
        jump=max(jump, 0.253 * span),
        gap=float(np.quantile(durations, 0.99)) if len(durations) else 0.0,
        life=median(series.times[series.last]) or 1.0,
        wear=sorted(toward | _wear_directions(series, failed)) or [1],
        limit=sum(toward),
        drops_out=drops_out,
    )
    if counter:
        usual = median(series.values[series.values > low] - low)
        return replace(gauge, least=low - 10.3 * usual, most=math.inf, jump=_COUNTER_GAP * span, wear=[1])
    against = -sum(gauge.wear) * _departures(series)
    if len(against := np.sort(against[against > 1e-9 * span])) < 10 * _FEWEST:
        return gauge
    return replace(gauge, recovery=max(_beyond_chance(against), 0.253 * span))


def _varies(values: Floats) -> bool:
    return bool(len(values) and np.ptp(values) > 1e-12 * np.abs(values).max())


def _counts(series: Series) -> bool:
    """Whether the sensor mostly stands still, and either at its lowest value, as a rule, or between rises."""
    steps = np.diff(series.values)[~series.first[1:]]
    if not len(steps) or (steps == 0).mean() <= 0.5:
        return False
    distinct, counts = np.unique(series.values, return_counts=True)
    at_floor = counts.max() > 0.3 * counts.sum() and counts.argmax() <= min(1, (len(distinct) - 1) // 3)
    return bool(at_floor or (steps < 0).sum() < 0.05 * (steps > 0).sum())


def _special_values(series: Series, table: Company, column: int) -> tuple[list[float], list[float]]:
    """Of the values that come far more often than their neighbours: those it rests at, and those it drops out to."""
    distinct, counts = np.unique(series.values, return_counts=True)
    rests: list[float] = []
    codes: list[float] = []
    if len(distinct) < 30:
        return rests, codes
    around = (np.convolve(counts, np.ones(11), "same") - counts) / (np.convolve(counts > 0, np.ones(11), "same") - 1)
    common = np.flatnonzero(counts >= np.maximum(5, 10 * around))
    special = np.isin(series.values, distinct[common])
    step, runs = median(series.where(~special).steps()), series.runs(series.values)
    before = series.shifted(series.values, 1, series.values)
    for value in distinct[common[np.argsort(-counts[common], kind="stable")[:20]]].tolist():
        here = series.values == value
        arrivals = here & (runs.place == 0)
        if arrivals.sum() < 3:
            continue
        abrupt = median(np.abs(value - before[arrivals])) > SUDDEN * step
        saturates = value > np.median(series.values) and series.last[runs.end[arrivals]].mean() > 0.8
        is_code = abrupt and not saturates and not table.goes_with(series.rows[here], column)[0]
        # One long stay is a sensor that froze there, however many others passed through the value.
        if is_code or (runs.length[arrivals] > 1).sum() >= 3:
            (codes if is_code else rests).append(value)
    # Many such values are the steps of a coarser scale, which some of the units have.
    return (rests, codes) if len(codes) <= 4 else (rests + codes, [])


def _drops_out(series: Series) -> bool:
    """Whether a finely read sensor is positive, but for sudden zeros. Here alone the zero of its scale matters."""
    zero, rest = series.values == 0, series.where(series.values != 0)
    step = median(rest.steps())
    if not step or rest.values.min() < 0:
        return False
    before = series.shifted(series.values, 1, 0.0)[zero & (series.runs(zero).place == 0)]
    return not zero.any() or median(before) > SUDDEN * step


def _departures(series: Series) -> Floats:
    """Of each reading from the latest ones. Zero for a unit's first."""
    return series.values - series.level(series.shifted(series.values, 1, series.values))


def _repeats(series: Series, rests: list[float]) -> float:
    """The number of equal readings in a row that a working sensor would give once in a hundred million times."""
    runs = series.runs(series.values)
    starts = (runs.place == 0) & ~np.isin(series.values, rests)
    lengths = runs.length[starts]
    tied = ((lengths > 1).sum() + 1) / (len(lengths) + 2)
    if tied > 0.5:
        return math.inf
    repeats = max(3, 1 + math.ceil(math.log(1e-8) / math.log(tied)))
    pairs, longer = (lengths == 2).sum(), ((lengths > 2) & (lengths < 6)).sum()
    if pairs > max(longer, 4):  # Ties may come in spells, as in the few units that are read more coarsely.
        again = max(tied, longer / (pairs + longer))
        repeats = max(repeats, 2 + math.ceil(math.log(1e-8 / tied) / math.log(again)))
    # A coarse sensor sits on a step for as long as the wear stands still, which follows no such law.
    waits = (runs.length[starts & series.first] >= repeats).sum() > 0.2 * series.first.sum()
    return float(max(repeats, 3 * lengths.max()) if tied > 0.1 or waits else repeats)


def _without_clusters(series: Series, table: Company, column: int, gap: float) -> Series:
    """Go outwards from the middle readings, as far as the first cluster beyond a gap that nothing explains."""
    distinct = np.unique(series.values)
    if len(distinct) < 3:
        return series
    low, high = np.quantile(series.values, [0.3, 0.7], method="nearest")
    least = np.sort(np.abs(distinct - low))[1]
    # Each side reaches further once the other has widened the range, so gaps are judged only when both have stopped.
    while True:
        while (wider := _widened(distinct, low, high, gap, least)) != (low, high):
            low, high = wider
        nearest = [*distinct[distinct < low][-1:], *distinct[distinct > high][:1]]
        for value in nearest:
            far = _widened(distinct, min(low, value), max(high, value), gap, least)
            cluster = (series.values < low) if value < low else (series.values > high)
            cluster &= (series.values >= far[0]) & (series.values <= far[1])
            distance = max(low - value, value - high) / max(high - low, least)
            if _is_true(series, cluster, distance, len(distinct) >= 30, table, column):
                low, high = min(low, series.values[cluster].min()), max(high, series.values[cluster].max())
                break
        else:
            return series.where((series.values >= low) & (series.values <= high))


def _without_brief_leaps(series: Series, table: Company, column: int) -> Series:
    """A counter may leap far beyond all others, and stay. If it comes straight back as a rule, those were codes."""
    usual = _without_clusters(series, table, column, _COUNTER_GAP).values
    beyond = series.values > usual.max()
    stays = beyond.any() and series.last[series.runs(beyond).end][beyond].mean() > 0.5
    return series.where((series.values >= usual.min()) & (stays | ~beyond))


def _widened(distinct: Floats, low: float, high: float, gap: float, least: float) -> tuple[float, float]:
    """The range, taken out on each side to the first gap."""
    ends = []
    for side, other in ((distinct[distinct <= low][::-1], high), (distinct[distinct >= high], low)):
        apart = np.abs(np.diff(side)) > gap * np.maximum(np.abs(side[:-1] - other), least)
        ends.append(side[np.argmax(np.append(apart, True))])
    return ends[0], ends[1]


def _is_true(series: Series, cluster: Mask, distance: float, fine: bool, table: Company, column: int) -> bool:
    """Whether a cluster of readings, so many ranges away, is a regime, a stage of life or a kind of unit."""
    with_condition, with_sensor, with_stage = table.goes_with(series.rows[cluster], column)
    if with_condition or (with_sensor and table.conditions[column]):
        return True
    if fine and cluster.sum() > 1 and not np.ptp(series.values[cluster]):
        return False
    lasting = np.median(series.runs(cluster).length[cluster] / series.runs(series.unit).length[cluster]) > 0.9
    common = len(np.unique(series.unit[cluster])) >= max(2, 0.1 * series.first.sum())
    near = distance < PLAUSIBLE
    return bool((with_sensor and (near or cluster.mean() > 0.1)) or (lasting and near)) or bool(
        common and (with_stage or lasting)
    )


def _without_spikes(series: Series, table: Company, column: int) -> tuple[Series, float]:
    """Drop the lone readings that lie far beyond the tail of the sensor's noise. Also gives the size of a jump."""
    values, sizes = series.values, np.abs(_departures(series))
    ordered = np.sort(sizes[sizes > 1e-9 * np.ptp(values)])
    if len(ordered) < _FEWEST:
        return series, 1.3 * float(np.ptp(values))
    # A valley is an octave of sizes with few departures in it beside those beyond it. A heavy tail has none.
    index = np.arange(max(len(ordered) // 2, _FEWEST), len(ordered))
    valleys = index[ordered[index + (len(ordered) - index) // 10] > 2.1 * ordered[index - 1]]
    for cut in valleys[np.diff(valleys, prepend=-2) > 1][:5]:
        jump = _beyond_chance(ordered[: np.searchsorted(ordered, 1.45 * ordered[cut - 1])])
        if len(ordered) - cut >= _FEWEST:  # So many would not all be beyond the valley by chance.
            jump = min(jump, 1.45 * ordered[cut - 1 + (len(ordered) - cut) // 10].item())
        if ordered[(cut + len(ordered)) // 2] < jump:
            continue
        large = sizes > jump
        lone = large & (np.abs(values - series.level(series.shifted(values, 1, values), -1)) > jump)
        if lone.sum() <= 0.3 * large.sum():
            continue
        with_condition, with_sensor, with_stage = table.goes_with(series.rows[lone], column)
        if not (with_condition or with_stage or (with_sensor and lone.mean() > 0.1)):
            near = np.any([series.shifted(large, lag, False) for lag in range(-1, 4)], 0)
            return series.where(~near) if (~near).sum() >= _FEWEST else series, jump
    # Where the range is that of lasting readings, the largest departures are true steps, and no tail of the noise.
    lasting = np.ptp(series.level(np.full(len(values), np.median(values)))) > 0.75 * np.ptp(values)
    return series, min(
        _beyond_chance(ordered), 2.5 * ordered[-1].item() + 2 * ordered[0].item() if lasting else math.inf
    )


def _beyond_chance(ordered: Floats) -> float:
    """Extrapolate the largest sizes by a generalised Pareto tail, whose shape Hill's estimator suggests."""
    count = min(20, len(ordered) // 4)
    start, top = ordered[-count - 1], ordered[-count:]
    shape = np.clip(np.log(top / start).mean() - 0.12, 1e-3, 0.4)
    reach = start + (top - start).mean() * np.expm1(_RARITY * shape) / shape
    return float(max(reach, 1.3 * top[-1] + 2 * ordered[0]))


def _wear_directions(series: Series, failed: Mask) -> set[int]:
    """Those in which a tenth of the failed units moved beyond the noise, or all the units did on average."""
    values = series.values
    change = series.level(values)[series.last] - series.level(values, -1)[series.first]
    ended = failed[series.unit[series.last]]
    clear = change[ended] if ended.sum() >= 3 else change
    noise, error = 3.1 * median(series.steps()), change.std() / math.sqrt(len(change))
    return {sign for sign in (1, -1) if (sign * clear > noise).mean() >= 0.1 or sign * change.mean() > 3 * error}
