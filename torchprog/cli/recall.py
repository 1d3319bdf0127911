"""Reading a fleet for a saved model, with the columns that it was fitted on as the defaults."""

import argparse
import os
import sys
from collections.abc import Iterable
from typing import Any

from torchprog.cli.flags import layout_keywords, read_other_tables, table_keywords
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, OptionError
from torchprog.preparation.recall import applied, check_tables, current, known_parts, recalled_keywords
from torchprog.preparation.schema import Schema
from torchprog.reading.assembly.build import Plant, assemble
from torchprog.reading.cells.labels import listed
from torchprog.reading.files import read_tables
from torchprog.reading.formats.header import NoHeaderError
from torchprog.reading.layout import CODES, SIDE_TABLES, checked


def fleet_for(model: Any, arguments: argparse.Namespace) -> Fleet:
    """The units in the files that the arguments name."""
    keywords, schema = _keywords(model, arguments), model.schema
    try:
        frames = read_tables(arguments.readings, arguments.events, keywords)
    except NoHeaderError:
        frames = read_tables(arguments.readings, arguments.events, {"header": schema.layout.get("header")} | keywords)
    frames, layout = applied(schema, frames, layout_keywords(arguments))
    return Fleet(
        **vars(assemble(frames, layout, strict=_typed_codes(schema, arguments), plant=Plant(known_parts(schema))))
    )


def folder_for(model: Any, arguments: argparse.Namespace) -> Iterable[Fleet]:
    """The same for a folder of Parquet files, a run of units at a time."""
    from torchprog.data.folder import FleetFolder

    tables, given = read_other_tables(arguments, _keywords(model, arguments)), layout_keywords(arguments)
    covariates = [*model.schema.covariates.names, *model.schema.levels]
    layout: dict[str, Any] = recalled_keywords(model.schema, True) | given | {"covariates": covariates}
    folder = FleetFolder(arguments.readings[0], **tables, **layout)
    folder.tables, folder.layout = applied(model.schema, folder.tables._replace(readings=folder.columns), given)
    folder.strict = _typed_codes(model.schema, arguments)
    return folder


def running(fleet: Fleet) -> Fleet:
    """The units that can still be serviced."""
    if not len(units := fleet.running()):
        raise DataError(
            "Every unit in these tables has failed or is gone. Give the readings of the units that are running."
        )
    if (fleet := current(fleet)).failed.any():
        print(f"Leaving out the units that have failed: {failed_units(fleet)}.", file=sys.stderr)
    return units


def failed_units(fleet: Fleet) -> str:
    return listed(unit for unit, failed in zip(fleet.units, fleet.failed, strict=True) if failed)


def _keywords(model: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of `read_tables`: the flags, and what the model remembers, the paths of its other tables included."""
    if not isinstance(schema := getattr(model, "schema", None), Schema):
        raise OptionError(f"{arguments.model} holds a {type(model).__name__}, which predicts no lives. See `health`.")
    keywords = recalled_keywords(schema, bool(arguments.readings)) | checked(layout_keywords(arguments))
    keywords |= table_keywords(arguments)
    for title in SIDE_TABLES:
        paths = schema.layout.get(title)
        if title not in keywords and isinstance(paths, list) and all(map(os.path.isfile, paths)):
            print(f"Reading --{title} {' '.join(paths)}, as the fit did.", file=sys.stderr)
            keywords[title] = paths
    check_tables(schema, keywords | {"events": arguments.events})
    return keywords


def _typed_codes(schema: Schema, arguments: argparse.Namespace) -> bool:
    """Today's rows need not hold every code, but one that was typed now may be a slip."""
    given = checked(layout_keywords(arguments))
    return any(given[key] != schema.layout.get(key) for key in (*CODES, "where", "running_when") if key in given)
