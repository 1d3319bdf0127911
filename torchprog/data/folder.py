"""A fleet larger than memory: a folder of Parquet files, read a bounded number of units at a time."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from tqdm.auto import tqdm

from torchprog.arrays import Integers
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, OptionError
from torchprog.files import StrPath
from torchprog.reading.assembly.build import assemble
from torchprog.reading.cells.labels import find_name, to_labels
from torchprog.reading.columns import Columns
from torchprog.reading.files import Paths, read_tables
from torchprog.reading.layout import SIDE_TABLES, Layout, checked, flag, is_repaired
from torchprog.reading.tables import Frames

CELLS_AT_ONCE = 20_000_000
# These keywords add or drop units, which a folder must know from its ids alone.
WHOLE_TABLES = ("count", "tag_pattern", "observed_from")


class FleetFolder:
    """Readings in Parquet files, split among them in any way. `fit` takes it in place of a `Fleet`.

    To predict, iterate: it yields a `Fleet` for each run of units, in the order of their ids.

    Args:
        readings: The folder, which is searched at all depths. Hive-style folder names, such as site=a, are columns.
        events: A table with one row a unit, or its file. It is held in memory.
        layout: The keywords of `Fleet.from_frames`, apart from those for repaired units.

    Attributes:
        units: The user's ids, sorted.
        rows: The number of rows of each unit.
    """

    def __init__(self, readings: StrPath, events: pd.DataFrame | Paths = None, **layout: Unpack[Layout]) -> None:
        self.layout = checked(layout)
        if is_repaired(self.layout) or "life" in self.layout:
            raise OptionError("A folder cannot hold repaired units. Give each life an id of its own.")
        if whole := [key for key in WHOLE_TABLES if key in self.layout]:
            raise OptionError(f"A folder is read a run of units at a time, which {flag(whole[0])} does not allow.")
        self.path = Path(readings)
        self.events = events if isinstance(events, pd.DataFrame) else read_tables(None, events, self.layout)[1]
        files = sorted(
            str(path) for path in self.path.rglob("*") if _is_parquet(path.relative_to(self.path)) and path.is_file()
        )
        if not files:
            raise DataError(f"{self.path} is not a folder with .parquet files.")
        try:
            self._index(files)
        except pa.ArrowException as error:
            raise DataError(f"Cannot read the Parquet files in {self.path}: {error}") from error

    def __len__(self) -> int:
        return len(self.units)

    def __iter__(self) -> Iterator[Fleet]:
        before = (np.cumsum(self.rows + 1) - self.rows - 1) // self.rows_at_once
        with tqdm(desc=self.path.name, total=len(self), unit=" units", leave=False, delay=1) as bar:
            for positions in np.split(np.arange(len(self)), np.flatnonzero(np.diff(before)) + 1):
                yield self.load(positions)
                bar.update(len(positions))

    @property
    def columns(self) -> pd.DataFrame:
        """The readings' columns, as a table with no rows."""
        return self._schema.empty_table().to_pandas(ignore_metadata=True)

    @property
    def rows_at_once(self) -> int:
        return CELLS_AT_ONCE // len(self._schema)

    def load(self, positions: Integers) -> Fleet:
        """The units at increasing positions, from only those row groups that hold them."""
        wanted = np.zeros(len(self) + 1, bool)
        wanted[positions] = True
        try:
            tables = [
                group.to_table(self._schema, filter=ds.field(self._unit).isin(ids.filter(wanted[owners])))
                for group, ids, owners in self._groups
                if wanted[owners].any()
            ]
        except pa.ArrowException as error:
            raise DataError(f"Cannot read the Parquet files in {self.path}: {error}") from error
        readings = pa.concat_tables(tables).to_pandas(ignore_metadata=True) if tables else self.columns
        del tables
        events = None if self.events is None else self.events[wanted[self._event_owners]]
        fleet = Fleet(**vars(assemble(Frames(readings, events), self.layout, strict=len(positions) == len(self))))
        if len(fleet) < len(positions):
            raise DataError("--where or --as-of leaves out whole units of the folder. Write a folder without them.")
        return fleet

    def _index(self, files: list[str]) -> None:
        """Learn which units each row group holds, from the column of ids alone."""
        dataset = ds.dataset(files, partitioning="hive", partition_base_dir=str(self.path))
        fragments = list(dataset.get_fragments())
        schemas = [dataset.schema, *(fragment.physical_schema for fragment in fragments)]
        fields = pa.unify_schemas(schemas, promote_options="permissive")
        self._schema = pa.schema([field for field in fields if not field.name.startswith("__index_level_")])
        table = Columns(self.columns, "readings", self.layout)
        self._unit = self._schema.names[table.names.index(str(table.require("unit").name))]

        groups = [group for fragment in fragments for group in fragment.split_by_row_group()]
        counts = [pc.value_counts(group.to_table(self._schema, columns=[self._unit])[0]) for group in groups]
        ids = [count.field("values") for count in counts]
        logged = [] if self.events is None else Columns(self.events, "events", self.layout).require("unit").tolist()
        codes, self.units = to_labels(
            pd.Series([*(unit for part in ids for unit in part.to_pylist()), *logged], dtype=object)
        )
        *owners, self._event_owners = np.split(codes, np.cumsum([len(part) for part in ids]))
        if not self.units or any((part < 0).any() for part in owners):
            raise DataError(
                f"The readings in {self.path} have no rows, or rows with an empty {self._unit!r}. Fill them in."
            )
        self._groups = list(zip(groups, ids, owners, strict=True))
        self.rows = np.zeros(len(self), np.int64)
        for part, count in zip(owners, counts, strict=True):
            np.add.at(self.rows, part, count.field("counts").to_numpy())


def streams(path: StrPath, layout: Mapping[str, Any]) -> bool:
    """Whether a path is a folder of Parquet files that, under these keywords, is read as a `FleetFolder`."""
    folder = Path(path)
    if not (file := next((each for each in folder.rglob("*") if _is_parquet(each.relative_to(folder))), None)):
        return False
    if file.parent != folder:
        return True
    try:
        names = ds.dataset(file).schema.names
    except (pa.ArrowException, OSError):
        return True  # The folder's own message will say what is wrong.
    whole = is_repaired(layout) or any(key in layout for key in (*WHOLE_TABLES, *SIDE_TABLES, "life"))
    return not whole and find_name(layout.get("unit", "unit"), names) is not None


def _is_parquet(path: Path) -> bool:
    """Writers keep unfinished files under names that begin with a dot or an underscore."""
    return path.suffix.lower() in (".parquet", ".pq") and not any(part.startswith((".", "_")) for part in path.parts)
