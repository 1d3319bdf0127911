"""Signs that tables mean something else than they were read as."""

import re
import warnings

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.errors import DataError, DataWarning
from torchprog.reading.assembly.clock import Fact
from torchprog.reading.cells.formats import coded_as
from torchprog.reading.cells.labels import find_name, fold
from torchprog.reading.cells.numbers import split_numbers
from torchprog.reading.layout import LISTS, flag
from torchprog.reading.lives import Lives
from torchprog.reading.tables import Tables

_COUNT_NAME = re.compile(
    r"counts?|qty\.?|quantity|n|freq(uency)?|weights?|number|units|anzahl"
    r"|(number|no\.?|num)[ _](of|in)[ _](units|items|state|group)"
)
_FEWEST_HEAPED = 10


def looks_like_count(column: pd.Series) -> bool:
    """By its name, and by holding whole numbers that are no ids."""
    if not _COUNT_NAME.fullmatch(fold(column.name)):
        return False
    numbers, text = split_numbers(column)
    numbering = len(numbers) > 2 and (np.diff(np.sort(numbers)) == 1).all()
    return not len(text) and bool((numbers == np.abs(numbers).round()).all() and (numbers > 1).any()) and not numbering


def check_counts(tables: Tables, units: dict[str, pd.Series | None], failed: Fact | None) -> None:
    """A count that is taken for a covariate or a sensor makes a few rare failures look like most of the fleet."""
    layout = tables.layout
    table = tables.readings if tables.readings.names else tables.events
    if (
        "count" in layout
        or not table.names
        or (table is tables.readings and not (failed and failed.title == table.title))
    ):
        return
    unit, spoken = units[table.title], [name for key in LISTS for name in layout.get(key, ())]
    for name in table.left:
        if not find_name(name, spoken) and (unit is None or unit.is_unique) and looks_like_count(table.frame[name]):
            problem = (
                f"The column {name!r} of the {table.title} looks like the number of units that each row stands for. If "
                f"it is, name it with {flag('count')}{', in --events' * (table is tables.readings)}; "
                "if not, with --covariates or --ignore."
            )
            plain = fold(name) in ("count", "counts", "qty", "quantity")
            if unit is None and (plain or table is tables.events):
                raise DataError(problem)
            if plain:
                warnings.warn(problem, DataWarning, stacklevel=2)


def warn_of_coded_dates(times: Floats) -> None:
    if coded := coded_as(times):
        message = (
            f"The times, {np.nanmin(times):.15g} to {np.nanmax(times):.15g}, are read as ages, but look like "
            f"{coded[1]}. If they are, say --time-format {coded[0]} (time_format= in Python)."
        )
        warnings.warn(message, DataWarning, stacklevel=2)


def warn_of_heaps(lives: Lives, stop: Floats) -> None:
    """Failures that fall on a few ages or dates, far apart, were found at inspections. `stop` is in units of age."""
    weight, age = lives.weight[lives.failed], lives.age[lives.failed]
    if lives.last_good is not None or weight.sum() < _FEWEST_HEAPED:
        return
    for times in (age, stop[lives.failed])[: 1 + (lives.installed is not None)]:
        index, values = pd.factorize(times)
        counts = np.bincount(index, weight)
        heaps = counts >= max(3, 0.04 * weight.sum())
        share, gaps = counts[heaps].sum() / weight.sum(), np.diff(np.sort(values[heaps]))
        # Lives of a few days, among many others, are not heaped but short.
        if len(gaps) and np.median(gaps) <= np.diff(np.sort(values)).min() and len(values) > 3 * heaps.sum():
            continue
        if share >= 0.6 and (not len(gaps) or np.median(gaps) >= 0.08 * np.median(age)) and values[heaps].any():
            what = ("age" if times is age else "date") + "s" * int(heaps.sum() > 1)
            message = (
                f"{share:.0%} of the failures fall on just {heaps.sum()} {what}, as if "
                "they were found at inspections. If so, they happened earlier: name the column with the last time at "
                f"which each unit was seen sound, with {flag('last_good')}."
            )
            return warnings.warn(message, DataWarning, stacklevel=2)


def warn_of_late_records(lives: Lives) -> None:
    """Units that failed before monitoring began are missing from such a fleet, which makes lives look long."""
    read = (lives.lengths > 1) & (lives.age > 0)
    if "entry" in lives.layout or lives.entry.any() or not read.any() or lives.shared:
        return
    first, last = lives.times[lives.offsets[:-1][read]], lives.times[lives.offsets[1:][read] - 1]
    late = (first > 0.25 * lives.age[read]) & (first > 3 * (last - first) / (lives.lengths[read] - 1))
    if late.mean() > 0.5:
        message = (
            f"The readings of {late.sum()} of {read.sum()} units begin late in life, typically at the age "
            f"{np.median(first[late]):.4g}. If units that failed sooner are missing from the tables, lives will look "
            "too long: say --entry first (entry='first' in Python), or give --observed-from."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
