"""Parquet files, whose cells come with types."""

import pandas as pd
import pyarrow as pa

from torchprog.errors import DataError, TorchprogError
from torchprog.reading.cells.labels import tidy
from torchprog.reading.formats import limits
from torchprog.reading.formats.header import is_index


def read_parquet(data: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        limits.check_cells(file.metadata.num_rows, file.metadata.num_columns)
        groups = (file.metadata.row_group(i) for i in range(file.metadata.num_row_groups))
        limits.check_bytes(sum(group.total_byte_size for group in groups), limits.MAX_BYTES)
        table = file.read()
        table.validate(full=True)
        kept = [i for i, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
        frame = table.select(kept).replace_schema_metadata().to_pandas()
    except TorchprogError:
        raise
    except Exception as error:  # Damaged pages and metadata raise nearly anything.
        raise DataError("It is not a whole Parquet file. Copy or export it again.") from error
    frame.columns = pd.Index([tidy(name) for name in frame.columns])
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise DataError(f"It has two columns named {repeated[0]!r}. Rename or remove one.")
    saved_index = [name for name in frame if is_index(name) and name != "index" and frame[name].dtype.kind == "i"]
    return frame.drop(columns=saved_index).dropna(how="all").reset_index(drop=True)
