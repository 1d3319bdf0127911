"""Putting ordinary dirt into a clean fleet, to see what a model makes of it."""

import numpy as np

from torchprog.arrays import Mask
from torchprog.data.fleet import Fleet
from torchprog.errors import OptionError

KINDS = ("code", "dropout", "decimal", "dead", "frozen", "standstill")


def soiled(fleet: Fleet, kind: str, share: float, seed: int = 0) -> Fleet:
    """A fleet with one of `KINDS` of dirt in about `share` of its rows.

    A code (-9999 or 65535), a dropout to zero and a slipped decimal point each hit one sensor of random rows. A dead
    channel reads zero, and a frozen one its last value, through the second half of some units' records. A standstill
    takes every sensor and condition to about zero, for three rows at a time.
    """
    random, values, rows = np.random.default_rng(seed), fleet.values.copy(), np.arange(len(fleet.times))
    place = rows - fleet.offsets[fleet.owner]
    if kind in ("code", "dropout", "decimal"):
        hit = rows[random.random(len(rows)) < share]
        cells = hit, random.integers(len(fleet.sensors), size=len(hit))
        factor = random.choice([0.1, 10], len(hit)) if kind == "decimal" else 0
        values[cells] = values[cells] * factor + (kind == "code") * random.choice([-9999, 65535], len(hit))
    elif kind in ("dead", "frozen"):
        chosen = random.permutation(len(fleet)) < max(1, round(2 * share * len(fleet)))
        half = (fleet.lengths // 2)[fleet.owner]
        hit = rows[chosen[fleet.owner] & (place > half)]
        column = random.integers(len(fleet.sensors), size=len(fleet))[fleet.owner[hit]]
        values[hit, column] = 0 if kind == "dead" else values[(rows - place + half)[hit], column]
    elif kind == "standstill":
        return stopped(fleet, (random.random(len(rows)) < share)[rows // 3], seed)
    else:
        raise OptionError(f"kind must be one of {list(KINDS)}, not {kind!r}.")
    return fleet.changed(values=values)


def stopped(fleet: Fleet, rows: Mask, seed: int = 0) -> Fleet:
    """A fleet whose machines stood still in some rows."""
    random, tables = np.random.default_rng(seed), {}
    for name in ("values", "condition_values"):
        table = getattr(fleet, name)
        noise = 0.02 * np.nanstd(table, 0) * random.standard_normal(table.shape)
        tables[name] = np.where(rows[:, None], noise, table)
    return fleet.changed(**tables)
