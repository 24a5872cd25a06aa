"""What else a removal loses: the columns that were not compared, in which a removed row differs from its kept row."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.batching import Batches
from spark_bcs.corpus.source import Source
from spark_bcs.engine.flows.flow import batch_of
from spark_bcs.io.formats.json import json_values
from spark_bcs.names import first_names, plain_name
from spark_bcs.values import columns, ids

ADVICE = "To keep rows that differ in a column, name it in --group-by (group_by=)"
_COLUMNS_NAMED = 8


def count_differences(
    source: Source, removals: DataFrame, names: list[str], used: Collection[str], *, fits: bool, json_line: str | None
) -> list[dict[str, Any]]:
    """Each `column` that differs, with the removed `rows` in which it does. Rows of a reference are left out.

    The columns are `names`, and the fields of the JSON in the column `json_line`, but for those that are `used`.
    """
    skipped = first_names(used)
    names = [name for name in names if plain_name(name) not in skipped]
    if not names and json_line is None:
        return []
    kinds = [source.id_type, *(removals.schema[name].dataType for name in ("id", "duplicate_of"))]
    as_key = ids.shown if all(isinstance(kind, IntegralType) for kind in kinds) else ids.as_text
    own = removals.where(~F.col("in_reference")) if "in_reference" in removals.columns else removals
    pairs = own.select(as_key(F.col("id"), kinds[1]).alias("id"), as_key(F.col("duplicate_of"), kinds[2]).alias("kept"))
    # `copies` is null for a removed row. For a kept row, it counts those that were removed in its favour.
    keepers = pairs.groupBy("kept").agg(F.count("id").alias("copies")).select(F.col("kept").alias("id"), "*")
    involved = source.engine.union_by_name(pairs, keepers)

    types = dict(source.frame.dtypes)
    hashes = F.array(*(F.xxhash64(*columns.hashable(name, types[name])) for name in names)).cast("array<bigint>")
    line = F.lit(None).cast("string") if json_line is None else F.col(json_line)
    rows = source.frame.select(as_key(source.id, kinds[0]).alias("id"), hashes.alias("hashes"), line.alias("line"))
    rows = source.engine.join(rows, [F.col("id")], involved, "inner", fits=fits)
    cells = rows.mapInArrow(
        lambda batches: _cells(batches, names, skipped),
        f"kept {dict(rows.dtypes)['kept']}, copies long, name string, hash long",
    )
    values = cells.groupBy("kept", "name", "hash").agg(
        F.expr("count_if(copies is null) as removed"), F.max("copies").alias("copies")
    )
    # A line of JSON may lack a field. If the kept row does, each removed row that has the field differs.
    differing = F.coalesce(F.max(F.col("copies") - F.col("removed")), F.sum("removed")).alias("rows")
    counts = values.groupBy("kept", "name").agg(differing).groupBy("name").sum("rows").collect()
    return [
        {"column": name, "rows": count} for name, count in sorted(counts, key=lambda one: (-one[1], one[0])) if count
    ]


def as_json_line(df: DataFrame, names: list[str]) -> Column:
    """Columns that are to be set against those of another table, whose types may differ. Large values go as hashes."""
    kinds = dict(df.dtypes)

    def value(name: str) -> Column:
        is_large = "<" in kinds[name] or kinds[name] in ("binary", "variant")
        return F.xxhash64(*columns.hashable(name, kinds[name])) if is_large else columns.quoted(name).cast("string")

    return F.to_json(F.struct(*(value(name).alias(name) for name in names)))


def _cells(batches: Batches, names: list[str], skipped: Collection[str]) -> Batches:
    """A row for each value, with its column's name and its hash."""
    for batch in batches:
        owners = np.arange(len(batch) * len(names))
        if names:
            own = batch.select(["kept", "copies"]).take(owners // len(names))
            found = pa.array(names, pa.string()).take(owners % len(names))
            yield batch_of(kept=own["kept"], copies=own["copies"], name=found, hash=batch.column("hashes").flatten())
        fields = [
            (row, name, _hash_of(value))
            for row, line in enumerate(batch.column("line").cast(pa.large_binary()).to_pylist())
            for name, value in ({} if line is None else json_values.trusted(line)).items()
            if value is not None and plain_name(name) not in skipped and name not in names
        ]
        if fields:
            rows, found, hashes = zip(*fields)
            own = batch.select(["kept", "copies"]).take(list(rows))
            yield batch_of(kept=own["kept"], copies=own["copies"], name=pa.array(found), hash=pa.array(hashes))


def _hash_of(value: Any) -> int:
    """A number hashes as its text does, since one source of a mix may be CSV."""
    text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def summary_lines(differing: list[dict[str, Any]]) -> list[str]:
    if not differing:
        return []
    named = [f"{json.dumps(one['column'], ensure_ascii=False)} in {one['rows']:,}" for one in differing]
    if len(named) > _COLUMNS_NAMED:
        named[_COLUMNS_NAMED:] = [f"and {len(named) - _COLUMNS_NAMED:,} more"]
    return [f"removed rows differ from their kept row in other columns: {', '.join(named)}. {ADVICE}"]
