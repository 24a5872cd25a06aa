"""Text formats as DataFrames. Each file is parsed once, and the records are held on the executors."""

from __future__ import annotations

import contextlib
import functools
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs import runtime
from spark_bcs.engine.files import literal_path
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.io.listing import Listing
from spark_bcs.io.parsing.blocks import PARSED, layout_key, parse_blocks
from spark_bcs.io.parsing.json_records import field_path, has_field, merge_shapes, nan_as_null, without_nan_at
from spark_bcs.io.parsing.records import Block, Dialect, NeedsWholeFile
from spark_bcs.names import plain_name

_BY_LINE = ("json", "text", "libsvm")
_JSON_TYPES = {
    "int": T.LongType(),
    "long": T.LongType(),
    "decimal": T.DecimalType(38, 0),
    "double": T.DoubleType(),
    "nan": T.DoubleType(),
    "boolean": T.BooleanType(),
}


@dataclass(frozen=True)
class Parsed:
    """`records` has `name` and `line`, and `columns` are expressions on it."""

    records: DataFrame
    columns: dict[str, Column]
    blocks: list[Block]
    bad: DataFrame
    bad_count: int


def parse(store: Store, listing: Listing, dialect: Dialect) -> Parsed:
    try:
        held, rows = _parse_files(store, listing, dialect, split=listing.format in _BY_LINE)
    except Exception as error:
        if re.search("EOFException|ZipException|not a gzip file", str(error)) and "FAILED_READ" not in str(error):
            _name_damaged_file(store.spark, listing)
        if NeedsWholeFile.MESSAGE not in str(error):
            raise
        held, rows = _parse_files(store, listing, dialect, split=False)
    blocks = sorted((Block(**json.loads(row)) for row in rows["blocks"]), key=lambda one: (one.name, one.start))
    records = _with_file_lines(held.where(F.col("summary").isNull()), blocks)
    bad = records.where(F.col("problem").isNotNull())
    bad = bad.select(F.col("name").alias("file"), "line", "problem", F.col("cells")[0].alias("record"))
    records = records.where(F.col("problem").isNull())
    if listing.format == "files":
        records = _with_empty_files(records, sorted(set(listing.names) - {block.name for block in blocks}))
    shape = functools.reduce(merge_shapes, (block.shape for block in blocks), None)
    if any(block.has_nan for block in blocks):
        shape = without_nan_at(shape, field_path(shape, dialect.column or "text"))
        records = store.hold(_with_nan_as_null(records, shape))
        records.count()
    cores = runtime.cores(store.spark)
    if len(blocks) < cores and rows["bytes"] > store.limits.small_table_bytes:
        records = store.hold(records.repartition(cores, "name", "line"))
        records.count()
    return Parsed(records, _columns(listing.format, blocks, shape), blocks, bad, rows["bad"])


def _parse_files(store: Store, listing: Listing, dialect: Dialect, split: bool) -> tuple[DataFrame, Any]:
    kind, spark = listing.format, store.spark
    with contextlib.nullcontext() if split or kind == "files" else unsplit(spark):
        lines = _lines(spark, listing)
        held = store.hold(lines.mapInArrow(lambda batches: parse_blocks(batches, kind, dialect), PARSED))
        totals = held.agg(
            F.collect_list("summary").alias("blocks"),
            F.count("problem").alias("bad"),
            F.coalesce(F.sum(F.octet_length(F.concat_ws("", "cells"))), F.lit(0)).alias("bytes"),
        )
        return held, totals.collect()[0]


def _lines(spark: SparkSession, listing: Listing) -> DataFrame:
    """What `parse_blocks` takes."""
    parts = []
    if listing.to_load:
        reader = listing.reader(spark).option("lineSep", "\n").option("wholetext", listing.format == "files")
        parts.append(
            reader.format("text")
            .load(listing.to_load)
            .select(
                listing.relative_name(F.col("_metadata.file_path")).alias("name"),
                F.col("_metadata.file_block_start").alias("start"),
                (F.col("_metadata.file_block_length") == F.col("_metadata.file_size")).alias("whole"),
                F.col("value").cast("binary"),
            )
        )
    if listing.hidden:
        rows = [(name, 0, True, content) for name, content in listing.hidden.items()]
        parts.append(spark.createDataFrame(rows, "name string, start long, whole boolean, value binary"))
    return functools.reduce(lambda first, second: first.union(second), parts)


def _name_damaged_file(spark: SparkSession, listing: Listing) -> None:
    """Spark 3.5 does not say which file failed to unpack."""
    for name in listing.names:
        try:
            spark.read.text(literal_path(listing.path_of(name))).count()
        except Exception:
            raise InputError(f"cannot unpack {name}: it is damaged or cut off; mend or remove it") from None


def unsplit(spark: SparkSession) -> contextlib.AbstractContextManager[None]:
    """A quoted line break makes it impossible to start reading in the middle of a file."""
    return runtime.configured(
        spark, dict.fromkeys(["spark.sql.files.maxPartitionBytes", "spark.sql.files.openCostInBytes"], str(2**40))
    )


def _with_file_lines(records: DataFrame, blocks: list[Block]) -> DataFrame:
    """Count lines from the start of the file, not of the block."""
    if not any(block.start for block in blocks):
        return records
    offsets, seen = [], {block.name: 0 for block in blocks}
    for block in blocks:
        offsets.append((block.name, block.start, seen[block.name]))
        seen[block.name] += block.lines
    before = records.sparkSession.createDataFrame(offsets, "name string, start long, before long")
    return records.join(before.hint("broadcast"), ["name", "start"]).withColumn("line", F.expr("line + before"))


def _with_nan_as_null(records: DataFrame, shape: Any) -> DataFrame:
    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            name, line, cells = batch.columns
            mended = [[nan_as_null(record, shape)] for (record,) in cells.to_pylist()]
            yield pa.RecordBatch.from_arrays([name, line, pa.array(mended, cells.type)], batch.schema.names)

    return records.select("name", "line", "cells").mapInArrow(run, "name string, line long, cells array<string>")


def files_lacking(parsed: Parsed, column: str) -> list[str]:
    """The JSON files in which no record has the field."""
    shapes: dict[str, Any] = {}
    for block in parsed.blocks:
        shapes[block.name] = merge_shapes(shapes.get(block.name), block.shape)
    path = field_path(functools.reduce(merge_shapes, shapes.values(), None), column)
    return [name for name, shape in shapes.items() if shape is not None and not has_field(shape, path)]


def _with_empty_files(records: DataFrame, names: list[str]) -> DataFrame:
    """Spark gives no row for a file of no bytes."""
    if not names:
        return records
    empty = records.sparkSession.createDataFrame([(name, [""]) for name in names], "name string, cells array<string>")
    return records.unionByName(empty, allowMissingColumns=True)


def _columns(kind: str, blocks: list[Block], shape: Any) -> dict[str, Column]:
    cells = F.col("cells")

    def spaced(index: int, element: str) -> Column:
        return F.array_remove(F.split(cells[index], " "), "").cast(f"array<{element}>")

    if kind == "json":
        return _json_columns(cells[0], shape)
    if kind == "uci":
        return {"id": cells[0].cast("long"), "items": spaced(1, "long"), "counts": spaced(2, "long")}
    if kind == "libsvm":
        return {"label": cells[0], "qid": cells[1], "items": spaced(2, "long"), "values": spaced(3, "double")}
    return _cells_by_name(blocks) if kind in ("csv", "tsv") else {"text": cells[0]}


def _cells_by_name(blocks: list[Block]) -> dict[str, Column]:
    """A column keeps the spelling that it has in the first file."""
    spellings: dict[str, str] = {}
    sources: dict[str, list[Column]] = {}
    for header in dict.fromkeys(tuple(block.header) for block in blocks):
        for index, name in enumerate(header):
            cell = F.when(F.col("layout") == layout_key(list(header)), F.col("cells")[index])
            sources.setdefault(spellings.setdefault(plain_name(name), name), []).append(cell)
    return {name: F.coalesce(*cells) for name, cells in sources.items()}


def _json_columns(text: Column, shape: dict[str, Any] | None) -> dict[str, Column]:
    if not shape:
        return {}
    # An explicit corrupt-record name, so that a user's own `_corrupt_record` field stays data.
    options = {"mode": "FAILFAST", "allowUnquotedControlChars": "true", "columnNameOfCorruptRecord": "\0"}
    parsed = F.from_json(text, _json_type(shape), options)  # type: ignore[arg-type]
    return {name: parsed[name] for name in shape}


def _json_type(shape: Any) -> T.DataType:
    if isinstance(shape, list):
        return T.ArrayType(_json_type(shape[0]))
    if isinstance(shape, dict):  # Parquet cannot hold a struct with no fields
        fields = [T.StructField(name, _json_type(inner)) for name, inner in shape.items()]
        return T.StructType(fields) if fields else T.StringType()
    return _JSON_TYPES.get(shape, T.StringType())


def refuse_bad_records(parsed: Parsed) -> None:
    if parsed.bad_count:
        first = parsed.bad.orderBy("file", "line").head(1)[0]
        raise InputError(
            f"{first['file']}, line {first['line']} ({first['record'].strip()[:60]!r}): {first['problem']}. "
            f"Malformed records: {parsed.bad_count:,}; --bad-records sets them aside"
        )
