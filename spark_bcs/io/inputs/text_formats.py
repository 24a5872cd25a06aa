"""Text formats as DataFrames."""

from __future__ import annotations

import functools
import json
import re

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bcs.engine.base import Engine, Persisted
from spark_bcs.engine.files import literal_path
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.io.finding.listing import Listing
from spark_bcs.io.formats import wet
from spark_bcs.io.formats.blocks import PARSED, layout_key, parse_block
from spark_bcs.io.formats.records import Block, Dialect
from spark_bcs.io.inputs import json_input, parsed
from spark_bcs.io.inputs.parsed import Parsed
from spark_bcs.io.inputs.sources import Sources
from spark_bcs.names import matching_name, plain_name

_BY_LINE = ("json", "text", "libsvm")
_MOST_SET_ASIDE = 2_000_000  # of JSON, whose second read is told their lines


def read(store: Store, listing: Listing, dialect: Dialect, *, set_aside_bad: bool, with_lines: bool) -> Parsed:
    kind, sources = listing.format, Sources(store, listing, split=listing.format in _BY_LINE)
    stage, blocks, bad_count = _parse_files(sources, dialect)
    if any(block.needs_whole_file for block in blocks):
        store.free(stage)
        sources = Sources(store, listing)
        stage, blocks, bad_count = _parse_files(sources, dialect)
    if kind != "json":  # whose rows come from a second read
        spread = parsed.balanced(store, stage, len(blocks), sum(block.bytes for block in blocks))
        if spread is not stage:
            store.free(stage)
        stage = spread
    engine, persisted = store.engine, stage.df
    records = _with_file_lines(engine, persisted.where(F.col("summary").isNull()), blocks)
    bad = records.where(F.col("problem").isNotNull())
    bad = bad.select(F.col("name").alias("file"), "line", "problem", _cell(0).alias("record"))
    if bad_count and (not set_aside_bad or (kind == "json" and bad_count > _MOST_SET_ASIDE)):
        _refuse_bad_records(
            bad, bad_count, "--bad-records sets them aside" if not set_aside_bad else "too many to set aside"
        )
    if kind == "json":
        malformed = persisted.where(F.col("problem").isNotNull()).select("name", "start", "line") if bad_count else None
        found = json_input.read(sources, blocks, malformed, dialect, with_lines)
    else:
        records = records.where(F.col("problem").isNull())
        if kind == "files":
            records = _with_empty_files(engine, records, sorted(set(listing.names) - {block.name for block in blocks}))
        found = Parsed(records, _columns(kind, blocks), files_lacking=functools.partial(_files_lacking, blocks))
        found.headers = {block.name: block.header for block in blocks}
        found.delimiter = next((block.delimiter for block in blocks if block.delimiter), None)
    found.notes[:0] = [f"{block.name}: {note}" for block in blocks for note in block.notes]
    found.bad, found.bad_count = bad, bad_count
    return found


def _parse_files(sources: Sources, dialect: Dialect) -> tuple[Persisted, list[Block], int]:
    """Returns the rows of `PARSED`, what was found out about each block, and the number of malformed records."""
    store, listing = sources.store, sources.listing
    try:
        with sources.reading():
            persisted = store.persist(sources.texts(functools.partial(parse_block, listing.format, dialect), PARSED))
            summaries, bad_count = persisted.df.agg(F.collect_list("summary"), F.count("problem")).collect()[0]
    except Exception as error:
        if re.search("EOFException|ZipException|not a gzip file", str(error)) and "FAILED_READ" not in str(error):
            _name_damaged_file(store.spark, listing)
        raise
    blocks = sorted((Block(**json.loads(row)) for row in summaries), key=lambda one: (one.name, one.start))
    return persisted, blocks, bad_count


def _files_lacking(blocks: list[Block], column: str) -> list[str]:
    return [block.name for block in blocks if block.header and not matching_name(block.header, column)]


def _name_damaged_file(spark: SparkSession, listing: Listing) -> None:
    """Spark 3.5 does not say which file failed to unpack."""
    for name in listing.names:
        try:
            spark.read.text(literal_path(listing.path_of(name))).count()
        except Exception:
            raise InputError(f"cannot unpack {name}: it is damaged or cut off; mend or remove it") from None


def _with_file_lines(engine: Engine, records: DataFrame, blocks: list[Block]) -> DataFrame:
    """Count lines from the start of the file, not of the block."""
    if not any(block.start for block in blocks):
        return records
    offsets, seen = [], {block.name: 0 for block in blocks}
    for block in blocks:
        offsets.append((block.name, block.start, seen[block.name]))
        seen[block.name] += block.lines
    before = records.sparkSession.createDataFrame(offsets, "name string, start long, before long")
    return engine.join(records, [F.col("name"), F.col("start")], before, "inner").withColumn(
        "line", F.expr("line + before")
    )


def _with_empty_files(engine: Engine, records: DataFrame, names: list[str]) -> DataFrame:
    """Spark gives no row for a file of no bytes."""
    if not names:
        return records
    empty = records.sparkSession.createDataFrame([(name, [""]) for name in names], "name string, cells array<string>")
    return engine.union_by_name(records, empty)


def _cell(index: int) -> Column:
    """Null for a summary or a malformed record. Sail may evaluate it before the filter that drops those."""
    return F.get("cells", index)


def _columns(kind: str, blocks: list[Block]) -> dict[str, Column]:

    def spaced(index: int, element: str) -> Column:
        return F.array_remove(F.split(_cell(index), " "), "").cast(f"array<{element}>")

    if kind == "wet":
        return {name: _cell(index) for index, name in enumerate(wet.COLUMNS)}
    if kind == "uci":
        return {"id": _cell(0).cast("long"), "items": spaced(1, "long"), "counts": spaced(2, "long")}
    if kind == "libsvm":
        return {"label": _cell(0), "qid": _cell(1), "items": spaced(2, "long"), "values": spaced(3, "double")}
    return _cells_by_name(blocks) if kind in ("csv", "tsv") else {"text": _cell(0)}


def _cells_by_name(blocks: list[Block]) -> dict[str, Column]:
    """A column keeps the spelling that it has in the first file."""
    spellings: dict[str, str] = {}
    sources: dict[str, list[Column]] = {}
    for header in dict.fromkeys(tuple(block.header) for block in blocks):
        for index, name in enumerate(header):
            cell = F.when(F.col("layout") == layout_key(list(header)), _cell(index))
            sources.setdefault(spellings.setdefault(plain_name(name), name), []).append(cell)
    return {name: F.coalesce(*cells) for name, cells in sources.items()}


def _refuse_bad_records(bad: DataFrame, count: int, way_out: str) -> None:
    first = bad.withColumn("record", F.substring("record", 1, 1000)).orderBy("file", "line").head(1)[0]
    raise InputError(
        f"{first['file']}, line {first['line']} ({first['record'].strip()[:60]!r}): {first['problem']}. "
        f"Malformed records: {count:,}; {way_out}"
    )
