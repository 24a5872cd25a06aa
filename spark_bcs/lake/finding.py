"""From what the user typed to a Delta or Iceberg table."""

from __future__ import annotations

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from spark_bcs.engine.files import Files
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError, spark_reason
from spark_bcs.lake import catalog, connectors, delta, folders, iceberg
from spark_bcs.lake.catalog import TABLE_PREFIX
from spark_bcs.lake.table import LakeTable, Version

_COPIES = 3


def lake_table(spark: SparkSession, files: Files, path: str, wanted_format: str | None) -> LakeTable | None:
    """None for anything else, and for a view."""
    if path.startswith(TABLE_PREFIX):
        return _in_catalog(spark, path.removeprefix(TABLE_PREFIX))
    kind = folders.format_at(files, path) if wanted_format in (None, *folders.FORMATS) and path != "-" else None
    if kind not in folders.FORMATS:
        return None
    if wanted_format == "iceberg" and files.is_folder(f"{path}/metadata"):  # a table can be both
        kind = "iceberg"
    if wanted_format not in (None, kind):
        raise InputError(
            f'"{path}" is a table of {kind.title()}, not of {str(wanted_format).title()}; leave --format out'
        )
    connectors.require(spark, kind)
    if kind == "iceberg":
        return iceberg.at_path(spark, files, files.resolve(path), path)
    return delta.DeltaTable.in_folder(spark, files.resolve(path), path)


def _in_catalog(spark: SparkSession, name: str) -> LakeTable | None:
    try:
        table = catalog.describe(spark, name)
    except InputError:  # such as files named as a table; reading it will tell
        return None
    if table is None or table.is_view or table.provider not in folders.FORMATS:
        return None
    connectors.require(spark, table.provider)
    if table.provider == "delta":
        return delta.DeltaTable(spark, table.name, name)
    parts = [table.catalog or catalog.SESSION_CATALOG, *table.namespace, catalog.name_parts(table.name)[-1]]
    return iceberg.IcebergTable(spark, catalog.sql_name(parts), name)


def pinned(store: Store, table: LakeTable, options: dict[str, str]) -> Version | None:
    """One version, which reads the same twice. None if the options, or the catalog, leave it open which that is."""
    asked = {key.lower(): value for key, value in options.items()}
    number = asked.pop("versionasof", None)
    if asked or (number is not None and not number.isdigit()):
        return None
    try:
        if number is not None:
            version = table.pin(int(number))
            _ = version.rows.schema
            return version
        table.latest()
    except AnalysisException as error:  # such as a branch, or a table whose history is not to be seen
        if number is None:
            return None
        raise InputError(f"cannot read {table}: {spark_reason(error)}") from None
    for _ in range(_COPIES):
        version = table.pin()
        if version.fixed:
            return version
        persisted = store.persist(version.rows)
        persisted.compute()
        if table.latest() == version.number:
            return Version(table, version.number, persisted.df)
    raise InputError(f"{table} changed each time that it was copied; try again")


def write_folder(df: DataFrame, kind: str, folder: str, partition_by: tuple[str, ...]) -> Version:
    """In one commit. A table of that format which is there already gets a new version."""
    try:
        (delta if kind == "delta" else iceberg).write_folder(df, folder, partition_by)
    except AnalysisException as error:
        raise InputError(
            f"the {kind.title()} table {folder} cannot hold these rows: {spark_reason(error).rstrip('. ')}; "
            "choose another OUTPUT or --output-format"
        ) from None
    spark = df.sparkSession
    return (delta.DeltaTable if kind == "delta" else iceberg.IcebergTable).in_folder(spark, folder, folder).pin()


def can_continue(files: Files, kind: str, folder: str) -> bool:
    """Whether `write_folder` would add a version to a table, and not make one."""
    return files.is_folder(f"{folder}/_delta_log") if kind == "delta" else iceberg.is_own_catalog(files, folder)


def properties_for(kind: str, df: DataFrame) -> dict[str, str]:
    return (delta if kind == "delta" else iceberg).properties_for(df)
