"""Coded alarms as signals: for each code, a count of its alarms that fades with time."""

import warnings
from typing import NamedTuple

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.errors import DataError, DataWarning
from torchprog.reading.alarms import Alarms
from torchprog.reading.assembly.outcomes import RENEWAL
from torchprog.reading.assembly.readings import Measured
from torchprog.reading.assembly.records import Records
from torchprog.reading.assembly.spans import Spans, extremes, in_order, paired
from torchprog.reading.cells.labels import EMPTY_WORDS, find_name, listed, to_labels, value_key
from torchprog.reading.formats.limits import check_cells

_MOST_CODES = 200
# A machine with no readings is given rows at these multiples of the memory after each alarm, and at a regular step.
_AFTER = np.array([0, 0.5, 1.5, 4])
_STEP, _MOST_STEPS = 7, 400


class _Log(NamedTuple):
    names: list[str]
    machine: Integers
    series: Integers
    tick: Floats


def with_alarms(records: Records, spans: Spans, measured: Measured) -> tuple[Measured, Alarms | None]:
    """Add a sensor for each code, and give the exact log too."""
    if not records.alarms.table.names:
        if "alarm_code" in records.layout and records.tables.strict:
            raise DataError("--alarm-code names a column of the alarms. Give that table: --alarms (alarms= in Python).")
        return measured, None
    log, clock = _alarm_log(records), records.clock
    if clash := [name for name in log.names if find_name(name, measured.sensors + measured.conditions)]:
        raise DataError(f"The readings already have a column {listed(clash)}, which is an alarm's name. Rename it.")
    memory = records.layout.get("alarm_memory", 1 if clock.calendar else 24) * clock.ticks_per_unit
    machine = np.zeros(max(spans.holder.max(), measured.holder.max(initial=0)) + 1, np.int64)
    machine[spans.holder] = spans.machine
    holder, tick = _extra_rows(spans, measured, log, memory)
    check_cells(len(holder) + len(measured.tick), len(log.names) + measured.values.shape[1])
    holder, tick = np.append(measured.holder, holder), np.append(measured.tick, tick)
    order = in_order(holder, tick)
    holder, tick = holder[order], tick[order]
    values = np.pad(measured.values, ((0, len(tick) - len(measured.tick)), (0, 0)), constant_values=np.nan)[order]
    signals = _fading_counts(log, machine[holder] * len(log.names), tick, memory)
    sensors = len(measured.sensors)
    values = np.hstack([values[:, :sensors], signals, values[:, sensors:]])
    slots, series = np.arange(len(log.names)), spans.machine * len(log.names)
    alarms = Alarms(
        tuple(log.names), slots, paired(log.series, log.tick), series, spans.start, spans.stop, clock.ticks_per_unit
    )
    return Measured(holder, tick, values, measured.sensors + log.names, measured.conditions), alarms


def _alarm_log(records: Records) -> _Log:
    """Sorted by machine, code and time, with an alarm that is listed twice counted once."""
    rows, table = records.alarms, records.alarms.table
    name = table.find("alarm_code") or (None if "alarm_code" in records.layout else find_name("code", table.left))
    if name is None:
        raise table.missing("alarm_code")
    codes, labels = to_labels(table.pop(name), EMPTY_WORDS, value_key)
    records.ignored.pop(name, None)
    known = (rows.machine >= 0) & (codes >= 0)
    counts = np.bincount(codes[known], minlength=len(labels))
    used = np.sort(np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_CODES)])
    if np.count_nonzero(counts) > _MOST_CODES:
        message = f"The alarms have {np.count_nonzero(counts)} codes. Only the {_MOST_CODES} commonest are used."
        warnings.warn(message, DataWarning, stacklevel=2)
    known &= np.isin(codes, used)
    keys = np.unique(paired(rows.machine[known] * len(used) + np.searchsorted(used, codes[known]), rows.tick[known]))
    series = keys.real.astype(np.int64)
    return _Log([f"alarm {labels[i]}" for i in used], series // max(len(used), 1), series, keys.imag)


def _extra_rows(spans: Spans, measured: Measured, log: _Log, memory: float) -> tuple[Integers, Floats]:
    """Holders and ticks. None lies where it does because a life ended there, which would give that away."""
    holders, first = np.unique(spans.holder, return_index=True)
    unread = ~np.isin(holders, measured.holder)
    holders, machine = holders[unread], spans.machine[first[unread]]
    begin = extremes(spans.holder, spans.start, spans.holder.max() + 1)[0]
    end = extremes(spans.holder, spans.stop, spans.holder.max() + 1)[1]
    if len(log.tick):
        begin = np.maximum(begin, log.tick.min() - _STEP * memory)
    step = _STEP * memory * 2 ** np.ceil(np.log2(((end - begin)[holders] / (_STEP * memory * _MOST_STEPS)).clip(1)))
    low = np.ceil(begin[holders] / step)
    own, number = _ranges(np.zeros(len(holders), np.int64), (np.floor(end[holders] / step) - low + 1).clip(0))
    which, row = _ranges(
        start := np.searchsorted(log.machine, machine), np.searchsorted(log.machine, machine, "right") - start
    )
    running = (spans.kind < RENEWAL) & ~spans.past & np.isin(spans.holder, holders)
    holder = np.concatenate([holders[own], holders[which].repeat(len(_AFTER)), spans.holder[running]])
    after = (log.tick[row, None] + memory * _AFTER).ravel()
    tick = np.concatenate([(low[own] + number) * step[own], after, spans.stop[running]])
    keys = np.unique(paired(holder, tick)[tick <= end[holder]])
    return keys.real.astype(np.int64), keys.imag


def _ranges(start: Integers, length: np.ndarray) -> tuple[Integers, Integers]:
    """For each member of each range, the range and the member."""
    length = length.astype(np.int64)
    which = np.arange(len(length)).repeat(length)
    return which, np.arange(len(which)) + (start - length.cumsum() + length)[which]


def _fading_counts(log: _Log, series: Integers, tick: Floats, memory: float) -> Floats:
    """log(1 + Σ exp(-time since an alarm / memory)), so that a flood does not dwarf all else. Shape (rows, codes)."""
    # A gap of forty memories leaves nothing, so it stands for longer ones, and for the step to another series.
    gaps = np.where(np.diff(log.series, prepend=-1) != 0, 40, np.diff(log.tick, prepend=0) / memory).clip(0, 40)
    total = np.append(np.exp(np.logaddexp.accumulate(gaps.cumsum()) - gaps.cumsum()), 0)
    keys, signals = paired(log.series, log.tick), np.zeros((len(tick), len(log.names)))
    for code in range(len(log.names)):
        last = np.searchsorted(keys, paired(series + code, tick), side="right") - 1
        own = (last >= 0) & (log.series[last] == series + code)
        signals[own, code] = np.log1p(total[last[own]] * np.exp((log.tick[last[own]] - tick[own]) / memory))
    return signals.round(6)
