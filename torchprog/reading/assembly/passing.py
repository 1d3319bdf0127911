"""Failures that are read off a sensor: it has passed its limit for good."""

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.errors import DataError
from torchprog.reading.assembly.readings import Measured
from torchprog.reading.assembly.records import Records
from torchprog.reading.assembly.spans import extremes
from torchprog.reading.cells.labels import find_name, listed, suggestion
from torchprog.reading.layout import flag
from torchprog.reading.rules import Limit, Rule, parse_limits
from torchprog.reading.shared import window_rows


def find_limits(records: Records, measured: Measured) -> tuple[Limit, ...]:
    """The limits, with their sensors spelt as in the readings."""
    limits = []
    for limit in parse_limits(records.layout.get("limit", ())):
        name = find_name(limit.sensor, measured.sensors)
        if name is None and (records.readings.table.names and records.tables.strict):
            raise DataError(
                f"The readings have no sensor {limit.sensor!r}, which {flag('limit')} names."
                f"{suggestion(limit.sensor, measured.sensors)} There are {listed(measured.sensors, 30)}."
            )
        limits.append(limit._replace(sensor=name or limit.sensor))
    return tuple(limits)


def passages(records: Records, measured: Measured, first: Integers, offsets: Integers) -> tuple[Floats, Integers]:
    """The tick of each life's first reading from which a sensor stays past its limit, or NaN, and which limit that is.

    The lives' readings are windows of `measured`, which begin at `first` and are as long as the steps of `offsets`.
    """
    count, rows = len(first), window_rows(first, offsets)
    owner, tick = np.arange(count).repeat(np.diff(offsets)), measured.tick[rows]
    ticks = np.full((len(records.layout["limit"]), count), np.inf)
    for k, text in enumerate(records.layout["limit"]):
        rule = Rule.parse(text, "limit")
        if name := find_name(rule.column, measured.sensors):
            values = measured.values[rows, measured.sensors.index(name)]
            past, within = rule.holds(values), ~rule.holds(values) & ~np.isnan(values)
            last_within = extremes(np.where(within, owner, -1), tick, count)[1]
            past &= ~(tick < last_within[owner])
            # One last reading that lies far beyond all others is more likely an error code than wear.
            reach = np.abs(values[within] - rule.number).max(initial=0) or np.inf
            past &= (np.bincount(owner, past, count)[owner] > 1) | (np.abs(values - rule.number) <= 5 * reach)
            ticks[k] = np.nan_to_num(extremes(np.where(past, owner, -1), tick, count)[0], nan=np.inf)
    return np.where(np.isinf(ticks.min(0)), np.nan, ticks.min(0)), ticks.argmin(0)
