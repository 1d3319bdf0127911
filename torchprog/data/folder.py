"""A fleet larger than memory: a folder of Parquet files, read a bounded number of machines at a time."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from tqdm.auto import tqdm

from torchprog.arrays import Integers
from torchprog.data.fleet import Fleet
from torchprog.data.lake import open_pieces, parquet_files
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.files import StrPath
from torchprog.reading.assembly.build import NoLivesError, Plant, assemble, plant_of
from torchprog.reading.cells.labels import Label, find_name, to_labels
from torchprog.reading.columns import Columns
from torchprog.reading.files import Paths, read_tables
from torchprog.reading.layout import COLUMNS, TABLES, Layout, checked, flag, is_repaired, named_columns
from torchprog.reading.tables import Frames

CELLS_AT_ONCE = 20_000_000
_WHOLE_TABLES = ("count", "tag_pattern")  # A folder must know its machines from a column of ids.
_DROPPING = ("life", "where", "as_of", "observed_from")


class FleetFolder:
    """Readings in Parquet files, split among them in any way. `fit` takes it in place of a `Fleet`.

    To predict, iterate: it yields a `Fleet` for each run of machines, in the order of their ids.

    Args:
        readings: The folder, which is searched at all depths. A Hive-style folder name, such as site=a, is a column
            if a keyword names it.
        events: A table or its file. It is held in memory, as are the next three.
        replacements: As in `Fleet.from_frames`.
        assets: The same.
        alarms: The same.
        layout: The keywords of `Fleet.from_frames`, apart from `count` and `tag_pattern`.

    Attributes:
        tables: The frames that are held in memory.
        strict: Whether a code that fits no row is a mistake.
    """

    def __init__(
        self,
        readings: StrPath,
        events: pd.DataFrame | Paths = None,
        *,
        replacements: pd.DataFrame | Paths = None,
        assets: pd.DataFrame | Paths = None,
        alarms: pd.DataFrame | Paths = None,
        **layout: Unpack[Layout],
    ) -> None:
        self.layout, self.path = checked(layout), Path(readings)
        if whole := [key for key in _WHOLE_TABLES if key in self.layout]:
            raise OptionError(f"A folder is read a run of units at a time, which {flag(whole[0])} does not allow.")
        side = {"replacements": replacements, "assets": assets, "alarms": alarms}
        keywords = self.layout | {title: table for title, table in side.items() if table is not None}
        self.tables = read_tables(None, None if isinstance(events, pd.DataFrame) else events, keywords)
        if isinstance(events, pd.DataFrame):
            self.tables = self.tables._replace(events=events)
        self.strict = True
        with self._reading():
            self._index()

    def __len__(self) -> int:
        return len(self.units)

    def __iter__(self) -> Iterator[Fleet]:
        return (fleet for _, fleet in self._runs())

    def share(self, rank: int, processes: int) -> Iterator[Fleet]:
        """Iterate over one of so many consecutive parts of the machines, which have about as many rows each."""
        part = (np.cumsum(self._rows + 1) - self._rows - 1) * processes // (self._rows + 1).sum()
        return (fleet for _, fleet in self._runs(np.flatnonzero(part == rank)))

    @property
    def units(self) -> list[Label]:
        """The ids of the lives, sorted."""
        return self._lives[0]

    @property
    def rows(self) -> Integers:
        """The number of rows that must be read for each of them."""
        return self._rows[self._lives[1]]

    @property
    def columns(self) -> pd.DataFrame:
        """The readings' columns, as a table with no rows."""
        return self._schema.empty_table().to_pandas(ignore_metadata=True)

    @property
    def rows_at_once(self) -> int:
        return CELLS_AT_ONCE // len(self._schema)

    def load(self, positions: Integers) -> Fleet:
        """The units at increasing positions, from only those row groups that hold them."""
        machine = self._lives[1]
        wanted = np.unique(machine[positions])
        fleet = self._assembled(wanted)
        if len(fleet) == len(positions):
            return fleet
        return fleet.select(np.searchsorted(np.flatnonzero(np.isin(machine, wanted)), positions))

    @cached_property
    def _lives(self) -> tuple[list[Label], Integers]:
        """Their ids, and the position of each one's machine. Where a machine is not one life, that takes a pass."""
        logged = is_repaired(self.layout) or self.tables.replacements is not None
        if not (logged or set(_DROPPING) & set(self.layout) or find_name("life", self._schema.names)):
            return self._machines, np.arange(len(self._machines))
        units, owners = list[Label](), []
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # Any other pass gives them.
            for run, fleet in self._runs():
                ids = pd.Series(
                    [*(self._machines[i] for i in run), *(fleet.units if fleet.machines is None else fleet.machines)],
                    dtype=object,
                )
                units += fleet.units
                owners.append(run[to_labels(ids)[0][len(run) :]])
        return units, np.concatenate(owners)

    @cached_property
    def _plant(self) -> Plant:
        if self.tables.events is None and self.tables.replacements is None:
            return Plant(whole=False)
        return plant_of(self.tables, self.layout, self.strict)

    def _runs(self, machines: Integers | None = None) -> Iterator[tuple[Integers, Fleet]]:
        machines = np.arange(len(self._rows)) if machines is None else machines
        rows, found = self._rows[machines] + 1, len(machines) < len(self._rows)  # Other machines may have lives.
        before = (np.cumsum(rows) - rows) // self.rows_at_once
        with tqdm(desc=self.path.name, total=len(before), unit=" units", leave=False, delay=1) as bar:
            for run in filter(len, np.split(machines, np.flatnonzero(np.diff(before)) + 1)):
                try:
                    fleet, found = self._assembled(run), True
                except NoLivesError:
                    if run[-1] + 1 == len(before) and not found:
                        raise
                else:
                    yield run, fleet
                bar.update(len(run))

    def _assembled(self, machines: Integers) -> Fleet:
        wanted = np.zeros(len(self._machines) + 1, bool)
        wanted[machines] = True
        with self._reading():
            tables = [
                (table := piece.read(self._schema)).filter(pc.is_in(table[self._unit], ids.filter(wanted[owners])))
                for piece, ids, owners in self._pieces
                if wanted[owners].any()
            ]
        readings = pa.concat_tables(tables).to_pandas(ignore_metadata=True) if tables else self.columns
        del tables
        rest = (
            None if frame is None else frame[wanted[own]]
            for frame, own in zip(self.tables[1:], self._owners, strict=True)
        )
        strict = self.strict and len(machines) == len(self._machines)
        lives = assemble(
            Frames(readings, *rest),
            self.layout,
            strict=strict,
            plant=self._plant._replace(whole=len(machines) == len(self._machines)),
        )
        return Fleet(**vars(lives)).changed(ignored={**lives.ignored, **dict.fromkeys(self._unnamed, "a partition")})

    def _index(self) -> None:
        """Learn which machines each row group holds, from the column of ids alone."""
        self._schema, pieces, self._unnamed = open_pieces(self.path, [*COLUMNS, *named_columns(self.layout)])
        table = Columns(self.columns, "readings", self.layout)
        self._unit = self._schema.names[table.names.index(str(table.require("unit").name))]
        ids_alone = pa.schema([self._schema.field(self._unit)])
        counts = [pc.value_counts(piece.read(ids_alone)[0]) for piece in pieces]
        ids = [count.field("values") for count in counts]
        logged: list[list[Any]] = [
            [] if frame is None else Columns(frame, title, self.layout).require("unit").tolist()
            for frame, title in zip(self.tables[1:], list(TABLES)[1:], strict=True)
        ]
        groups = [*(part.to_pylist() for part in ids), *logged]
        codes, labels = to_labels(pd.Series([unit for part in groups for unit in part], dtype=object))
        known = np.unique(codes[: len(codes) - len(logged[-1])])  # Alarms alone make no machine.
        known = known[known >= 0]
        self._machines = [labels[code] for code in known]
        codes = np.where(np.isin(codes, known), np.searchsorted(known, codes), -1)
        split = np.split(codes, np.cumsum([len(part) for part in groups])[:-1])
        owners, self._owners = split[: len(ids)], split[len(ids) :]
        if not self._machines or any((part < 0).any() for part in owners):
            raise DataError(
                f"The readings in {self.path} have no rows, or rows with an empty {self._unit!r}. Fill them in."
            )
        self._pieces = list(zip(pieces, ids, owners, strict=True))
        self._rows = np.zeros(len(self._machines), np.int64)
        for part, count in zip(owners, counts, strict=True):
            np.add.at(self._rows, part, count.field("counts").to_numpy())

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowException as error:
            raise DataError(f"Cannot read the Parquet files in {self.path}: {error}") from error


def streams(path: StrPath, layout: Mapping[str, Any]) -> bool:
    """Whether a path is a folder of Parquet files that, under these keywords, is read as a `FleetFolder`."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        if not (files := parquet_files(folder := Path(path))) or files[0].parent != folder:
            return bool(files)
        try:
            names = open_pieces(folder, ())[0].names
        except pa.ArrowException:
            return True  # The folder's own message will say what is wrong.
    return not set(_WHOLE_TABLES) & set(layout) and find_name(layout.get("unit", "unit"), names) is not None
