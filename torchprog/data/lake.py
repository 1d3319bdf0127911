"""The Parquet files in a folder, as Spark, Hive and pandas write them, as one table."""

import warnings
from collections.abc import Collection
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset as ds

from torchprog.errors import DataError, DataWarning
from torchprog.reading.cells.labels import find_name, listed

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Piece:
    """A row group, with the columns that its folders' names hold."""

    def __init__(self, group: ds.Fragment, constants: dict[str, str | None]) -> None:
        self.group, self.constants = group, constants

    def read(self, schema: pa.Schema) -> pa.Table:
        """With just these columns. One that the file lacks is empty."""
        stored = self.group.to_table(
            columns=[name for name in schema.names if name in self.group.physical_schema.names]
        )
        rows = stored.num_rows if stored.num_columns else self.group.count_rows()
        columns = [
            stored[field.name]
            if field.name in stored.column_names
            else pa.repeat(pa.scalar(self.constants.get(field.name), pa.string()), rows)
            for field in schema
        ]
        return pa.table([column.cast(field.type) for column, field in zip(columns, schema, strict=True)], schema=schema)


def parquet_files(folder: Path) -> list[Path]:
    """At all depths, whatever their suffix. Writers' own files have names with a leading dot or underscore."""
    paths = (path for path in folder.rglob("*") if not any(part[0] in "._" for part in path.relative_to(folder).parts))
    files = sorted(filter(Path.is_file, paths))
    found = [path for path in files if path.suffix.lower() in (".parquet", ".pq") or _is_parquet(path)]
    if found and (others := sorted({path.name for path in set(files) - set(found) if path.stat().st_size})):
        warnings.warn(f"Leaving out {listed(others)} in {folder}: no Parquet files.", DataWarning, stacklevel=2)
    return found


def open_pieces(folder: Path, named: Collection[str]) -> tuple[pa.Schema, list[Piece], list[str]]:
    """The columns, the row groups, and the partitions that are left out.

    A partition, such as year=2025, tells how the rows were filed. It is a column only if `named` has it.
    """
    if not (files := parquet_files(folder)):
        raise DataError(f"{folder} is not a folder with .parquet files.")
    schemas, pieces, values = [], [], dict[str, set[str | None]]()
    for path, fragment in zip(files, ds.dataset(list(map(str, files)), format="parquet").get_fragments(), strict=True):
        pairs = [part.partition("=")[::2] for part in path.relative_to(folder).parts[:-1] if "=" in part]
        constants = {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}
        for key, value in constants.items():
            values.setdefault(key, set()).add(value)
        schemas.append(pa.schema(_plain(field) for field in fragment.physical_schema if _is_column(field)))
        pieces += [Piece(group, constants) for group in fragment.split_by_row_group()]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    others = [key for key in values if not find_name(key, schema.names)]
    for key in [key for key in others if find_name(key, dict.fromkeys(named))]:
        whole = all(
            text is None or (text.isascii() and text.isdigit() and text == str(int(text)) and len(text) < 19)
            for text in values[key]
        )
        schema = schema.append(pa.field(key, pa.int64() if whole else pa.string()))
    return schema, pieces, [key for key in others if key not in schema.names]


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _is_column(field: pa.Field) -> bool:
    return not field.name.startswith("__index_level_") and not pa.types.is_nested(field.type)


def _plain(field: pa.Field) -> pa.Field:
    """Each file has a dictionary of its own for a categorical column."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    return pa.field(field.name, pa.float64() if pa.types.is_decimal(kind) and kind.scale else kind)
