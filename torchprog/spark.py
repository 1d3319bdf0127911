"""Prediction on a Spark cluster. It needs the extra `torchprog[spark]`, and torchprog on every worker."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning, NotFittedError, OptionError
from torchprog.models.base import Model
from torchprog.preparation.recall import applied, check_tables, current, known_parts
from torchprog.reading.assembly.build import NoLivesError, Plant, assemble
from torchprog.reading.columns import Columns
from torchprog.reading.layout import TABLES, Layout, checked, flag, is_repaired
from torchprog.reading.tables import Frames
from torchprog.training.threads import one_thread

__all__ = ["predict"]

_CELLS_AT_ONCE = 4_000_000
_KEY = "key"


def predict(
    model: Model,
    readings: DataFrame | None,
    events: DataFrame | None = None,
    *,
    replacements: DataFrame | None = None,
    assets: DataFrame | None = None,
    alarms: DataFrame | None = None,
    seed: int = 0,
    **keywords: Unpack[Layout],
) -> DataFrame:
    """Predict each unit, as `torchprog predict` does. Nothing runs until the result is used, and nothing is collected.

    Args:
        model: A fitted remaining-life model. It is sent once to each worker.
        readings: As in `Fleet.from_frames`, as are the next four. Each needs a column of ids.
        events: The units' outcomes, or a log.
        replacements: Renewals.
        assets: One row a machine.
        alarms: Coded alarms.
        seed: Of the predictions.
        keywords: Those of `Fleet.from_frames`. The model's own are the defaults.

    Returns:
        The columns of `Prognosis.to_frame`, in no order of rows.
    """
    if not isinstance(model, Model):
        raise OptionError(f"Expected a remaining-life model, not a {type(model).__name__}.")
    if not hasattr(model, "schema"):
        raise NotFittedError(f"This {type(model).__name__} has not been fitted. Call fit(fleet) first.")
    given = dict(zip(TABLES, (readings, events, replacements, assets, alarms), strict=True))
    tables = {title: table for title, table in given.items() if table is not None}
    if not tables or not all(hasattr(table, "sparkSession") for table in tables.values()):
        raise DataError("Give the tables as Spark DataFrames. For pandas, use model.predict(Fleet.from_frames(...)).")
    check_tables(model.schema, tables)
    names = Frames(**{title: pd.DataFrame(columns=table.columns) for title, table in tables.items()})
    layout = applied(model.schema, names, checked(keywords))[1]
    if whole := [key for key in ("count", "tag_pattern") if key in layout]:
        raise OptionError(f"On Spark, rows are grouped by a column of ids, which {flag(whole[0])} does not allow.")
    logged = is_repaired(layout) or replacements is not None
    if logged and model.schema.calendar and readings is None and "as_of" not in layout:
        raise OptionError("No worker sees the latest date of the whole log. Give today's date as as_of=.")

    stacked, ids = None, []
    for title, table in tables.items():
        own = Columns(getattr(names, title), title, layout)
        field = table.schema.fields[own.names.index(str(own.require("unit").name))]
        ids.append(field.dataType)
        rows = table.select(_key(field.name).alias(_KEY), F.struct(*map(_column, table.columns)).alias(title))
        stacked = rows if stacked is None else stacked.unionByName(rows, allowMissingColumns=True)
    assert stacked is not None
    whole_numbers = all(isinstance(kind, T.IntegralType) for kind in ids) and "component" not in layout
    zoned = any(isinstance(field.dataType, T.TimestampType) for table in tables.values() for field in table.schema)
    schema = _result_schema(model, whole_numbers, zoned)
    work = partial(_predicted, _sent(model, stacked), checked(keywords), schema, seed)
    return stacked.repartition(_KEY).sortWithinPartitions(_KEY).mapInArrow(work, schema)


def _column(name: str) -> Column:
    return F.col(f"`{name.replace('`', '``')}`")


def _key(name: str) -> Column:
    """What all the spellings of an id share that the reader takes for one, so that they reach one worker."""
    bare = F.regexp_replace(F.regexp_replace(F.lower(_column(name).cast("string")), r"\.0$", ""), r"(?<!\d)0+", "")
    return F.coalesce(F.regexp_replace(bare, r"[^a-z0-9]", ""), F.lit(""))


def _sent(model: Model, frame: DataFrame) -> Any:
    """A broadcast, or under Spark Connect, which has none, the model itself, to travel with the function."""
    try:
        return frame.sparkSession.sparkContext.broadcast(model)
    except (AttributeError, NotImplementedError):
        return copy.copy(model)


def _result_schema(model: Model, whole_numbers: bool, zoned: bool) -> T.StructType:
    """From the prognosis of a new unit of which nothing is known."""
    schema, day = model.schema, pd.Timestamp("2000-01-01")
    row = {"unit": [0], "failed": 0} | ({"time": day, "installed": day} if schema.calendar else {"time": 0})
    row |= dict.fromkeys([*schema.covariates.names, *schema.levels], np.nan)
    alarms = pd.DataFrame(columns=["unit", "time", "code"]) if schema.alarms else None
    measured = [*schema.sensors.names, *schema.layout.get("conditions", [])]
    readings = pd.DataFrame(columns=["unit", "time", *(name for name in measured if name not in schema.alarms)])
    with warnings.catch_warnings(action="ignore"):
        frame = model.predict(Fleet.from_frames(readings, pd.DataFrame(row), alarms=alarms)).to_frame()
    moment, label = T.TimestampType if zoned else T.TimestampNTZType, T.LongType if whole_numbers else T.StringType
    kinds = {"f": T.DoubleType(), "M": moment(), "O": T.StringType(), "i": label()}
    return T.StructType([T.StructField(name, kinds[column.dtype.kind]) for name, column in frame.items()])


def _predicted(
    sent: Any, given: Mapping[str, Any], schema: T.StructType, seed: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    model = sent if isinstance(sent, Model) else sent.value
    for rows in _whole_machines(batches):
        frames = Frames(**{title: _unpacked(rows[title]) for title in rows.column_names if title != _KEY})
        frames, layout = applied(model.schema, frames, given)
        # A worker's warnings reach nobody, and the column `caution` carries those on single units.
        with warnings.catch_warnings(action="ignore", category=DataWarning), one_thread():
            try:
                lives = assemble(frames, layout, strict=False, plant=Plant(known_parts(model.schema), whole=False))
            except NoLivesError:
                continue
            result = model.predict(current(Fleet(**vars(lives))), seed).to_frame()
        yield pa.record_batch([_typed(result[field.name], field.dataType) for field in schema], schema.names)


def _whole_machines(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Regroup batches that are sorted by key into bounded tables that split no machine."""
    held: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        width = sum(field.type.num_fields for field in batch.schema)
        others = len(batch) - pc.sum(pc.equal(batch[_KEY], batch[_KEY][-1])).as_py()
        if others and (sum(map(len, held)) + others) * width >= _CELLS_AT_ONCE:
            yield pa.Table.from_batches([*held, batch.slice(0, others)])
            held, batch = [], batch.slice(others)
        held.append(batch)
    if held:
        yield pa.Table.from_batches(held)


def _unpacked(rows: pa.ChunkedArray) -> pd.DataFrame:
    own = rows.drop_null()
    return pa.table(own.flatten(), [field.name for field in own.type]).to_pandas(date_as_object=False)


def _typed(column: pd.Series, kind: T.DataType) -> pa.Array:
    if isinstance(kind, T.TimestampType | T.TimestampNTZType):
        return pa.array(column).cast(
            pa.timestamp("us", "UTC" if isinstance(kind, T.TimestampType) else None), safe=False
        )
    if isinstance(kind, T.StringType):
        return pa.array(map(str, column), pa.string())
    return pa.array(column, pa.int64() if isinstance(kind, T.LongType) else pa.float64())
