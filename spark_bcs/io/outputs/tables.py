"""A command's output table, which gets all of the new rows or stays as it was."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from spark_bcs.engine import settings, shared_folders
from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError, naming_full_disk, spark_reason
from spark_bcs.io import locations
from spark_bcs.io.locations import Location
from spark_bcs.io.outputs import replacing
from spark_bcs.io.outputs.output_formats import WriteOptions
from spark_bcs.io.outputs.replacing import Commit
from spark_bcs.lake import catalog, connectors, finding, folders
from spark_bcs.values import columns


def written_by(spark: SparkSession, files: Files, name: str) -> list[Location]:
    role, table = f"the output table {name}", catalog.describe(spark, name)
    found = [locations.of_table(role, table.identity)] if table else []
    location = table.location if table else catalog.future_folder(spark, name)
    if location:
        found.append(locations.of_path(files, f"the folder of {role}", catalog.folder_of(files, location)))
    return found


class OutputTable:
    """`prepare` does the work that leaves the table untouched, and `commit` the rest.

    When `ending` closes on an error, the table goes back to what it was.
    """

    def __init__(
        self,
        spark: SparkSession,
        files: Files,
        name: str,
        overwrite: bool,
        how: WriteOptions,
        ending: contextlib.ExitStack,
    ) -> None:
        self._spark, self._name, self._how, self._ending = spark, name, how, ending
        self._replacement: replacing.Replacement | None = None
        self.notes: list[str] = []
        self.has_new_version = False  # as a Delta or Iceberg table, which does not go back
        table = catalog.describe(spark, name)
        if table is None:
            _require_fitting_catalog(spark, name, how.format)
            _refuse_stray_folder(spark, files, name)
            return
        if table.is_view:
            raise InputError(f"{name} is a view, which holds no rows; name a table")
        if not overwrite:
            raise InputError(f"table {name} already exists; pass --overwrite to replace it")
        self._replacement = replacing.replacement_for(spark, files, table, ending)
        if how.format != WriteOptions.format and how.source != table.provider:
            self.notes.append(f"the table {name} stays {table.provider}; --output-format applies to OUTPUT only")
        if how.partition_by and [*map(str.lower, how.partition_by)] != [*map(str.lower, table.partitioning)]:
            self.notes.append(f"the table {name} keeps its own partitioning; drop it first to use --partition-by")

    def check(self, df: DataFrame) -> None:
        """Refuse now what would fail at the end."""
        if self._replacement is None:
            self._how.checked_for(df).refuse_lossy_values(df)
        else:
            self._replacement.check(df)

    def prepare(self, df: DataFrame, rows: int) -> None:
        with self._plain_errors():
            self._commit = self._replacement.prepare(df, rows) if self._replacement else self._creation(df, rows)

    def commit(self) -> None:
        with self._plain_errors():
            self._commit()
        self.has_new_version = self._replacement is not None and self._replacement.is_final

    def _creation(self, df: DataFrame, rows: int) -> Commit:
        name = catalog.sql_name(catalog.name_parts(self._name))

        def commit() -> None:
            how = self._how.checked_for(df)
            if how.format in folders.FORMATS:
                _create_lake_table(how, df, name)
            else:
                how.writer(df).saveAsTable(name)
            replacing.on_failure(self._ending, lambda: self._spark.sql(f"DROP TABLE {name}"))
            shared_folders.require_readable(self._spark.table(name), rows, f"the table {self._name}")

        return commit

    @contextlib.contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            with naming_full_disk(f"the table {self._name}", "free some room there"):
                yield
        except AnalysisException as error:
            raise InputError(f"cannot write table {self._name}: {spark_reason(error)}") from None


def _create_lake_table(how: WriteOptions, df: DataFrame, name: str) -> None:
    writer = how.shaped(df).writeTo(name).using(how.format)
    for key, value in finding.properties_for(how.format, df).items():
        writer = writer.tableProperty(key, value)
    (writer.partitionedBy(*map(columns.quoted, how.partition_by)) if how.partition_by else writer).create()


def _require_fitting_catalog(spark: SparkSession, name: str, kind: str) -> None:
    first, *rest = catalog.name_parts(name)
    owner = first if rest and settings.setting(spark, f"spark.sql.catalog.{first}") else spark.catalog.currentCatalog()
    plugin = settings.setting(spark, f"spark.sql.catalog.{owner}") or ""
    is_plain = plugin in ("", "builtin", connectors.SETTINGS["delta"]["spark.sql.catalog.spark_catalog"])
    if (kind == "iceberg" and is_plain) or (kind == "delta" and plugin == "org.apache.iceberg.spark.SparkCatalog"):
        raise InputError(
            f"the catalog {owner} cannot hold the {kind.title()} table {name}; "
            f"give CATALOG.DATABASE.NAME in a catalog of {kind.title()}'s, or leave --output-table out"
        )


def _refuse_stray_folder(spark: SparkSession, files: Files, name: str) -> None:
    """A catalog that lasts for one run forgets its tables, and leaves their folders."""
    location = catalog.future_folder(spark, name)
    try:
        taken = location is not None and bool(files.names_in(catalog.folder_of(files, location)))
    except InputError:  # a client need not reach it
        return
    if taken:
        raise InputError(
            f"the catalog has no table {name}, yet its folder {location} has files; "
            "choose another name, or move that folder away"
        )
