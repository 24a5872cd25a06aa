"""The first pass over a source's rows, which every operation makes: it counts them, and checks their sizes and ids.

An operation does its own work in the same pass, and looks for repeated ids in a shuffle that it needs anyway.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.source import INPUT_CHANGED, Source
from spark_bcs.engine.flows.messages import Count, Inbox, Message, Messages, Numbers, Payload, numbers
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError
from spark_bcs.kernels import backend

ROWS, VALUE_BYTES = Count("rows of the input"), Count("bytes of their values")
_NULL_IDS, _ROWS_BY_KERNELS = Count("null ids"), {name: Count(f"rows by {name}") for name in ("numba", "numpy")}
COUNTS = (ROWS, VALUE_BYTES, _NULL_IDS, *_ROWS_BY_KERNELS.values())  # for the stage of the pass
_NEW_IDS = "; the command can also make new ones, with --new-ids NAME"
_MOST_HASHES_A_TASK, _MOST_HASHES = 1000, 10_000


class IdHashes(Payload):
    id_hash = Numbers()

    def addresses(self) -> np.ndarray:
        """Equal hashes meet at these."""
        return self.id_hash >> 8 & 0xFFFFFFFF


class RepeatedHashes(Payload):
    """Some of the hashes that several rows have. Two ids may also have one hash by chance."""

    id_hash = Numbers()


def id_hash(row_id: Column, *, reference: bool = False) -> Column:
    """Names a row from one read to the next. A row of the reference may have the same id as a new row."""
    return F.xxhash64(row_id, F.lit(reference))


def with_side(rows: DataFrame, *, reference: bool) -> DataFrame:
    return rows.withColumns({"reference": F.lit(reference), "id_hash": id_hash(F.col("id"), reference=reference)})


def documents(source: Source, limit: int, *, reference: bool = False, **others: Column) -> DataFrame:
    """Returns `limited_documents` with `bytes`, `reference` and `id_hash`."""
    size = F.greatest(source.value_bytes(), F.lit(0)).cast("int")
    return with_side(source.limited_documents(limit, **others).withColumn("bytes", size), reference=reference)


def checked(batch: pa.RecordBatch, limit: int) -> list[Message]:
    """Refuses a long value in a batch of `documents`, and returns the batch's COUNTS."""
    refuse_long_documents(batch, limit)
    is_own = ~numbers(batch, "reference")
    counts = {
        ROWS: is_own.sum(),
        VALUE_BYTES: numbers(batch, "bytes")[is_own].sum(dtype=np.int64),
        _NULL_IDS: batch.column("id").null_count,
        _ROWS_BY_KERNELS[backend().NAME]: len(batch),
    }
    return [count.message(value) for count, value in counts.items() if value]


def refuse_long_documents(batch: pa.RecordBatch, limit: int) -> None:
    """Checks a batch of `limited_documents`. Any other batch passes."""
    if "excess" in batch.schema.names and batch.column("excess").null_count < batch.num_rows:
        row = batch.filter(batch.column("excess").is_valid()).slice(0, 1).to_pylist()[0]
        raise InputError(
            f"the document with id {row['id']!r} has {row['excess']:,} bytes, and the limit for one is "
            f"{limit:,}; split it or filter it out"
        )


def kernels_of(stage: Stage) -> list[str]:
    """The names of the kernels that made the pass."""
    return [name for name, count in _ROWS_BY_KERNELS.items() if count.of(stage)]


def _sides(source: Source, reference: Source | None) -> Mapping[str, Source]:
    """By how a message tells their rows."""
    return {"": source} if reference is None else {"": source, " of the reference": reference}


def refuse_null_ids(stage: Stage, source: Source, reference: Source | None = None) -> None:
    if not _NULL_IDS.of(stage):
        return
    for whose, side in _sides(source, reference).items():
        nameless = side.documents().where(F.col("id").isNull())
        row = nameless.select(F.substring(side.as_one_text(F.col("value")).cast("string"), 1, 60)).first()
        if row is not None:
            raise _null_id(nameless.count(), whose, f", such as the one with the value {row[0]!r}")
    raise InputError(INPUT_CHANGED)


def repeated_hashes(inbox: Inbox) -> Messages:
    """Gives the RepeatedHashes among the IdHashes that a task received."""
    if ids := IdHashes.taken_from(inbox):
        repeated = backend().repeated_entries(ids.id_hash, 0)[:_MOST_HASHES_A_TASK]
        yield RepeatedHashes.of(id_hash=ids.id_hash[repeated]).message()


def refuse_repeated_ids(hashes: DataFrame, source: Source, reference: Source | None = None) -> None:
    """Checks the rows whose `id_hash` is in `hashes`."""
    for whose, side in _sides(source, reference).items():
        ids = with_side(side.documents().select("id"), reference=bool(whose))
        require_unique_ids(ids.join(hashes.limit(_MOST_HASHES).hint("broadcast"), "id_hash", "left_semi"), whose)


def require_unique_ids(rows: DataFrame, whose: Column | str = "") -> None:
    """Refuses the smallest `id` that is null or repeated. If `whose` is a Column, ids need only differ within it."""
    named = rows.select("id", F.lit(whose).alias("whose"))
    bad: Any = named.groupBy("whose", "id").count().where("id is null or count > 1").orderBy("whose", "id").first()
    if bad is None:
        return
    if bad["id"] is None:
        raise _null_id(bad["count"], bad["whose"])
    way_out = f"ids must be unique, so choose another id column{_NEW_IDS}"
    raise InputError(f"the id {bad['id']!r} is on {bad['count']:,} rows{bad['whose']}; {way_out}")


def _null_id(count: int, whose: str, example: str = "") -> InputError:
    way_out = f"fill in those ids or drop those rows{'' if whose else _NEW_IDS}"
    return InputError(f"the id is null in {count:,} row(s){whose}{example}; {way_out}")
