"""Deleting a run's removals from the table that it read, only while they are still justified."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.errors import InputError
from spark_bcs.lake import catalog
from spark_bcs.lake.table import Commit, TableChangedError, Version
from spark_bcs.values import columns, ids

_ATTEMPTS = 10


class ReferenceTable(NamedTuple):
    """A table in `against`. In `duplicate_of`, its ids may have a `prefix`."""

    version: Version
    id_col: str
    prefix: str


def delete_removals(
    read: Version,
    id_col: str,
    removals: DataFrame,
    references: list[ReferenceTable],
    announce: Callable[[Commit], None],
) -> Commit:
    """Deletes the removed rows in one commit. `announce` comes before each attempt to commit."""
    table, view = read.table, columns.helper_name("removed")
    in_reference = F.col("in_reference") if "in_reference" in removals.columns else F.lit(False)
    keepers = removals.select(
        F.col("duplicate_of").alias("id"), F.lit(False).alias("goes"), in_reference.alias("other")
    )
    own_keepers, kind = keepers.where("not other").drop("other"), removals.schema["id"].dataType
    if keepers.schema["id"].dataType != kind:  # beside a reference with made ids
        own_keepers = own_keepers.withColumn("id", ids.from_text(F.col("id"), kind))
    relied_on = removals.select("id", F.lit(True).alias("goes")).union(own_keepers)
    is_whole_name = id_col.lower() in map(str.lower, read.rows.columns)
    id_sql = catalog.sql_name([id_col] if is_whole_name else catalog.name_parts(id_col))
    removals.select("id").createTempView(view)
    try:
        for _ in range(_ATTEMPTS):
            for reference in references:
                _require_still_there(reference, keepers.where("other").drop("other"))
            checked = _present_version(read, id_col, relied_on)
            commit = table.delete(checked, id_sql, view, announce)
            if commit is not None:
                _require_deleted(table.pin(commit.number), id_col, removals)
                return commit
    finally:
        table.spark.catalog.dropTempView(view)
    raise TableChangedError(
        f"another writer committed to {table} during each of {_ATTEMPTS} attempts, so nothing was deleted; "
        "pause that writer, and run again"
    )


def _require_still_there(reference: ReferenceTable, keepers: DataFrame) -> None:
    """For those of the kept rows of all references that are this one's."""
    row_id, kind = columns.find(reference.version.rows, reference.id_col)
    named = row_id
    if columns.is_string(keepers.schema["id"].dataType):
        named = F.concat(F.lit(reference.prefix), ids.as_text(row_id, kind))
    own = reference.version.rows.select(row_id.alias("id"), named.alias("named"))
    relied_on = own.join(keepers.withColumnRenamed("id", "named"), "named").drop("named")
    _present_version(reference.version, reference.id_col, relied_on)


def _require_deleted(after: Version, id_col: str, removals: DataFrame) -> None:
    """A commit that succeeds is no proof that the rows are gone."""
    left = after.rows.select(ids.find(after.rows, id_col).alias("id")).join(removals.select("id"), "id", "left_semi")
    if (row := left.first()) is not None:
        raise TableChangedError(
            f"{after.table} did not take the delete: its version {after.number} still has the row {row['id']!r}; "
            "check its settings and its history"
        )


def _present_version(read: Version, id_col: str, relied_on: DataFrame) -> Version:
    """Provided that the rows with these ids are as they were read. Their files may have been rewritten."""
    present = read.table.pin()
    if present.rows.dtypes != read.rows.dtypes:
        raise _changed(f"the columns of {read.table} were changed")
    if present.number == read.number:
        return present

    def hashed(version: Version, is_old: bool) -> DataFrame:
        row_id = ids.find(version.rows, id_col)
        digest = F.struct(columns.row_hash(version.rows, 0), columns.row_hash(version.rows, 1))
        return version.rows.select(row_id.alias("id"), digest.alias("digest"), F.lit(is_old).alias("is_old"))

    both = hashed(read, True).union(hashed(present, False)).join(relied_on.distinct(), "id")
    rows = both.groupBy("id", "goes").agg(
        F.expr("max(if(is_old, digest, null)) AS old"), F.expr("collect_list(if(is_old, null, digest)) AS new")
    )
    # The delete goes by id, so it would take a new row along that has a removed row's id.
    spoiled = rows.where("not array_contains(new, old) or (goes and size(new) > 1)")
    if (row := spoiled.selectExpr("id", "size(new) AS now").first()) is not None:
        fate = "deleted" if not row["now"] else "changed" if row["now"] == 1 else "joined by another of that id"
        raise _changed(f"the row {row['id']!r} of {read.table}, on which a removal rests, was {fate}")
    return present


def _changed(what: str) -> TableChangedError:
    return TableChangedError(f"{what} during the run, so nothing was deleted; run again")


def refuse_own_reflection(removals: DataFrame, score: str, against: list[str]) -> None:
    """An index of the table itself would justify deleting every row that it has."""
    own, other = F.col("id").cast("string"), F.col("duplicate_of").cast("string")
    same_id = other.isin(own, *(F.concat(F.lit(f"{path}:"), own) for path in against))
    if (row := removals.where(f"in_reference and {score} = 1").where(same_id).first()) is not None:
        raise InputError(
            f"the row {row['id']!r} is in the reference too, under the same id, and deleting it could "
            "lose its only copy; pass --batch if an index has these very rows, or leave --in-place out"
        )
