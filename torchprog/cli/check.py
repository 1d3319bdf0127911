"""Show what is understood of the tables, and what a fit would warn of."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.cli.flags import add_fleet_flags, command_parser, input_files, read_fleet
from torchprog.cli.guide import guide
from torchprog.data.fleet import UNLABELLED, Fleet
from torchprog.errors import DataError, DataWarning
from torchprog.files import check_outputs
from torchprog.preparation.cleaning import screened
from torchprog.preparation.schema import Schema
from torchprog.reading.assembly.doubts import warn_of_late_records
from torchprog.reading.cells.labels import listed
from torchprog.reading.shared import BY_READING
from torchprog.report.sheets import write_stdout, write_table

_MOST_CELLS, _MOST_FINDINGS = 20_000_000, 20
_FATES = {
    "failures": "failures",
    "renewals": "renewals",
    "removals": "removals",
    "still running": "of running units",
    "started a clock": "started a unit's clock",
    "merged": "merged with another",
    "ended no life": "ended no life",
    "filtered": "filtered out",
    "too early": "before --observed-from or the installation",
    "too late": "after --as-of",
    "left out": "left out for an empty cell",
}


def main(argv: Sequence[str]) -> None:
    parser = command_parser("check", __doc__)
    add_fleet_flags(parser)
    parser.add_argument("--set-aside", metavar="FILE", help="gets a row for each reading that cannot be true")
    arguments = parser.parse_args(argv)
    check_outputs([arguments.set_aside], input_files(arguments))
    try:
        fleet = read_fleet(arguments)
    except DataError:
        write_stdout(guide(arguments))
        raise
    warn_of_late_records(fleet)
    lines, shown = [f"{title:11} {text}" for title, text in _records(fleet)], _gathered(fleet)
    with np.errstate(all="ignore"):  # Every age may be zero.
        schema = Schema.fit(shown)
        aside = screened(shown).findings.to_frame(shown)
    lines += _aligned([("column", "role", "filled", "values"), *_columns(shown, schema)])
    lines += _aligned([("set aside in", "sensor", "why", "readings"), *_findings(aside)])
    if arguments.set_aside:
        write_table(aside, arguments.set_aside)
    write_stdout("\n".join(lines) + "\n")
    if not fleet.failed.any() and not fleet.limits:
        message = "No unit has failed, so these tables can be predicted but not fitted. See --events and --limit."
        warnings.warn(message, DataWarning, stacklevel=1)


def _gathered(fleet: Fleet) -> Fleet:
    """Where parts share more readings than fit in memory at once, those of one kind show them all."""
    if not fleet.shared or not fleet.component:
        return fleet
    if fleet.offsets[-1] * (1 + len(fleet.sensors)) > _MOST_CELLS:
        kinds = fleet.categories[fleet.component]
        fleet = fleet.changed(offsets=np.append(0, np.cumsum(fleet.lengths * (kinds == kinds[0]))))
    return fleet.changed(**{name: getattr(fleet, name) for name in BY_READING})


def _aligned(rows: list[tuple[str, str, str, str]]) -> list[str]:
    widths = [max(len(row[i]) for row in rows) + 2 for i in range(3)]
    return ["", *("".join(map(str.ljust, row, widths)) + row[3] for row in rows)] if len(rows) > 1 else []


def _findings(aside: pd.DataFrame) -> Iterator[tuple[str, str, str, str]]:
    groups = aside.groupby(["unit", "sensor", "reason"], sort=False)["time"].agg(["size", "min", "max"])
    for (unit, sensor, reason), (count, *ends) in groups.astype(object).head(_MOST_FINDINGS).iterrows():
        first, last = (
            str(end).removesuffix(" 00:00:00") if isinstance(end, pd.Timestamp) else f"{end:g}" for end in ends
        )
        yield str(unit), sensor, reason, f"1 at {first}" if count == 1 else f"{count} from {first} to {last}"
    if len(groups) > _MOST_FINDINGS:
        yield "...", "", "", f"{len(aside)} in all. --set-aside FILE lists them."


def _records(fleet: Fleet) -> Iterator[tuple[str, str]]:
    unit = " days" if fleet.installed is not None else ""
    weight = fleet.weight
    lives = (
        ""
        if fleet.replaced is None
        else f", of which {weight @ fleet.replaced:.0f} are earlier lives of repaired units"
    )
    yield "units", f"{weight.sum():.0f}{lives}: {listed(fleet.units)}"
    kinds = {"failed": fleet.failed, "censored": ~fleet.failed}
    if fleet.replaced is not None or fleet.removed is not None:
        replaced, removed = (
            np.zeros(len(fleet), bool) if each is None else each for each in (fleet.replaced, fleet.removed)
        )
        kinds |= {
            "  renewed": replaced & ~fleet.failed,
            "  removed": removed,
            "  running": ~(fleet.failed | replaced | removed),
        }
    for title, chosen in kinds.items():
        ages = f", at ages {_span(fleet.age[chosen], weight[chosen])}{unit}" if chosen.any() else ""
        yield title, f"{weight @ chosen:.0f} ({_share(weight @ chosen / weight.sum())}){ages}"
    if (found := fleet.sound < fleet.age).any():
        yield "found late", f"{weight @ found:.0f} failures, within {_span((fleet.age - fleet.sound)[found])}{unit}"
    if fleet.entry.any():
        yield "late entry", f"{weight @ (fleet.entry > 0):.0f}, at ages {_span(fleet.entry[fleet.entry > 0])}{unit}"
    modes, failures = fleet.mode, weight * fleet.failed
    counts = [f"{label!r} {failures @ (modes == i):.0f}" for i, label in enumerate(fleet.modes)]
    yield (
        "modes",
        ", ".join([*counts, f"unlabelled {failures @ (modes == UNLABELLED):.0f}"]) if counts else "none labelled",
    )
    unread = f"; {(fleet.lengths == 0).sum()} units have none" if not fleet.lengths.all() else ""
    yield "readings", f"{fleet.lengths.sum()}, {_span(fleet.lengths)} a unit{unread}" if fleet.lengths.any() else "none"
    for limit in fleet.limits:
        yield "limit", f"{limit.sensor!r} {'rises' if limit.rising else 'falls'} to {limit.value:g}"
    if fleet.installed is not None:
        end = fleet.installed + pd.to_timedelta(fleet.age, unit="D")
        yield "dates", f"{fleet.installed.min():%Y-%m-%d} to {end.max().round('s'):%Y-%m-%d}"
    for title, fates in fleet.ledger.items():
        told = ", ".join(f"{fates[fate]} {meaning}" for fate, meaning in _FATES.items() if fate in fates)
        yield title, f"{sum(fates.values())} rows: {told}"


def _columns(fleet: Fleet, schema: Schema) -> Iterator[tuple[str, str, str, str]]:
    for role, names, values, scaler in (
        ("sensor", fleet.sensors, fleet.values, schema.sensors),
        ("condition", fleet.conditions, fleet.condition_values, schema.conditions),
        ("covariate", fleet.covariates, fleet.covariate_values, schema.covariates),
    ):
        for name, column in zip(names, values.T, strict=True):
            seen = column[~np.isnan(column)]
            filled = f"{len(seen) / max(len(column), 1):.0%}"
            if name in scaler.names:
                yield name, role, filled, _span(seen)
            else:
                yield name, "dropped", filled, f"constant at {seen[0]:.6g}" if len(seen) else "empty"
    for name, cells in fleet.categories.items():
        filled = f"{(cells != '').mean():.0%}"
        if name in schema.levels:
            yield name, "covariate", filled, listed(schema.levels[name])
        else:
            yield name, "dropped", filled, "text that does not sort the units into a few groups"
    for name, reason in fleet.ignored.items():
        yield name, "dropped", "", reason


def _share(share: float) -> str:
    return f"{share:.0%}" if share in (0, 1) or 0.01 <= share <= 0.99 else f"{share:.2%}"


def _span(values: Floats | np.ndarray, weight: Floats | None = None) -> str:
    median = np.median(values)
    if weight is not None and (weight > 1).any():
        median = np.quantile(values, 0.5, method="inverted_cdf", weights=weight)
    return f"{values.min():.6g} to {values.max():.6g} (median {median:.6g})"
