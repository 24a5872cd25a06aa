"""Replacing the rows of a table that exists. It keeps its format, location and partitioning.

Spark's own overwrite of a table of files deletes them before it has written the new ones.
"""

from __future__ import annotations

import abc
import contextlib
import re
import uuid
from collections.abc import Callable, Iterator

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bcs.engine import settings, shared_folders
from spark_bcs.engine.files import Files, holds, local_path, spark_path
from spark_bcs.engine.sessions import engine_of
from spark_bcs.errors import InputError
from spark_bcs.io import locations, staging
from spark_bcs.io.outputs import output_formats
from spark_bcs.io.outputs.output_formats import WriteOptions
from spark_bcs.lake import catalog, iceberg
from spark_bcs.lake.catalog import SESSION_CATALOG, CatalogTable
from spark_bcs.names import matching_name
from spark_bcs.values import columns

Commit = Callable[[], None]

_TYPED_FILES = ("parquet", "orc", "avro")
_TEXT_FILES = ("json", "csv", "text", "xml", "hive")
_ALL_PARTITIONS = {"spark.sql.sources.partitionOverwriteMode": "STATIC"}


def on_failure(ending: contextlib.ExitStack, undo: Callable[[], object]) -> None:
    def leave(kind: type[BaseException] | None, *details: object) -> None:
        if kind is not None:
            undo()

    ending.push(leave)


class Replacement(abc.ABC):
    is_final = False  # its commit is not undone if the run fails afterwards

    def __init__(self, spark: SparkSession, table: CatalogTable, ending: contextlib.ExitStack) -> None:
        self._spark, self._table, self._ending = spark, table, ending
        self._types = dict(spark.table(table.name).dtypes)
        self._role = f"the table {table.name}"
        self._how = WriteOptions(
            {"json": "jsonl", "csv": "csv", "orc": "orc"}.get(table.provider, "parquet"),
            tuple(name for name in table.partitioning if name in self._types),
        )

    def check(self, df: DataFrame) -> None:
        for name in self._how.partition_by:
            if matching_name(df.columns, name) is None:
                raise InputError(f'{self._role} is partitioned by "{name}", which the rows lack; name another table')

    @abc.abstractmethod
    def prepare(self, df: DataFrame, rows: int) -> Commit:
        """Leaves the table as it is."""

    def _in_table_order(self, df: DataFrame) -> DataFrame | None:
        """None if the rows have other columns than the table."""
        names = [matching_name(df.columns, name) for name in self._types]
        if len(set(names)) != len(df.columns) or [*map(dict(df.dtypes).get, names)] != [*self._types.values()]:  # type: ignore[arg-type]
            return None
        return df.select([columns.quoted(str(name)) for name in names]).toDF(*self._types)

    def _spare_name(self) -> str:
        namespace = self._table.namespace if self._table.catalog == SESSION_CATALOG else ("default",)
        return catalog.sql_name([SESSION_CATALOG, *namespace, f"spark_bcs_{uuid.uuid4().hex}"])

    def _drop(self, name: str) -> None:
        self._spark.sql(f"DROP TABLE IF EXISTS {name}")

    def _from_rows(self, statement: str, df: DataFrame) -> None:
        view = columns.helper_name("rows")
        df.createTempView(view)
        try:
            self._spark.sql(f"{statement} AS SELECT * FROM {view}")
        finally:
            self._spark.catalog.dropTempView(view)


def replacement_for(
    spark: SparkSession, files: Files, table: CatalogTable, ending: contextlib.ExitStack
) -> Replacement:
    if table.provider in ("delta", "iceberg"):
        return _ByTransaction(spark, table, ending)
    folder = _own_folder(spark, files, table)
    return _ByCopies(spark, table, ending) if folder is None else _ByFolder(spark, table, ending, files, folder)


def _own_folder(spark: SparkSession, files: Files, table: CatalogTable) -> str | None:
    """The table's folder, if it holds all of the rows and can be swapped from here."""
    if table.provider not in _TYPED_FILES + _TEXT_FILES or table.catalog != SESSION_CATALOG or not table.location:
        return None
    try:
        folder = files.resolve(catalog.folder_of(files, table.location))
        previous, is_there = staging.set_aside_from(files, folder), files.is_folder(folder)
    except InputError:  # a client need not reach it
        return None
    if previous:
        raise InputError(
            f"a killed run may have left the rows of the table {table.name} in {local_path(previous) or previous}; "
            f"rename that to {local_path(folder) or folder}, or delete it"
        )
    if not is_there:
        return None
    staging.check_output(files, folder, overwrite=True)
    real = files.real(folder)
    return (
        folder
        if all(holds(real, one.address) for one in locations.behind(files, "", spark.table(table.name)))
        else None
    )


class _ByTransaction(Replacement):
    """Delta and Iceberg commit all or nothing by themselves."""

    is_final = True

    def check(self, df: DataFrame) -> None:
        super().check(df)
        if self._table.provider == "iceberg":
            iceberg.IcebergTable(self._spark, self._table.name, self._table.name).refuse_staged_writes()

    def prepare(self, df: DataFrame, rows: int) -> Commit:
        table, df = self._table, self._how.checked_for(df).shaped(df)
        alike = self._in_table_order(df)

        def commit() -> None:
            with settings.configured(self._spark, _ALL_PARTITIONS):
                if alike is not None:
                    alike.writeTo(table.name).overwrite(F.lit(True))
                elif table.provider == "delta":
                    self._replace_delta(df)
                else:
                    terms = [columns.backticked(one) if one in self._types else one for one in table.partitioning]
                    partitioning = f"PARTITIONED BY ({', '.join(terms)})" if terms else ""
                    self._from_rows(f"REPLACE TABLE {table.name} USING iceberg {partitioning}", df)

        return commit

    def _replace_delta(self, df: DataFrame) -> None:
        writer = df.write.format("delta").mode("overwrite").option("overwriteSchema", True)
        writer = writer.partitionBy(*self._how.checked_for(df).partition_by)
        try:
            writer.saveAsTable(self._table.name)
        except AnalysisException as error:  # Delta 3.3 on Spark 3.5.6 and later can do it only by path
            if "truncate in batch mode" not in str(error):
                raise
            writer.save(catalog.folder_of(engine_of(self._spark).files(), str(self._table.location)))
            self._spark.catalog.refreshTable(self._table.name)


class _ByFolder(Replacement):
    """The rows go to a twin of the table beside its folder, and the two folders are then swapped."""

    def __init__(
        self, spark: SparkSession, table: CatalogTable, ending: contextlib.ExitStack, files: Files, folder: str
    ) -> None:
        super().__init__(spark, table, ending)
        self._files, self._folder, self._staging = files, folder, staging.Staging(files, folder)
        ending.callback(self._staging.delete)
        shared_folders.require_shared(
            engine_of(spark), self._staging.folder, f"the folder of {self._role}", with_client=True
        )

    def check(self, df: DataFrame) -> None:
        super().check(df)
        self._how.checked_for(df).refuse_lossy_values(df)

    def prepare(self, df: DataFrame, rows: int) -> Commit:
        spark, twin, df = self._spark, self._spare_name(), self._how.checked_for(df).shaped(df)
        location, alike = f"LOCATION {catalog.sql_text(spark_path(self._staging.output))}", self._in_table_order(df)
        self._ending.callback(self._drop, twin)
        definitions = None
        if alike is not None:
            # Before Spark 4 this statement takes no catalog's name.
            model = catalog.sql_name([*self._table.namespace, catalog.name_parts(self._table.name)[-1]])
            spark.sql(f"CREATE TABLE {catalog.sql_name(catalog.name_parts(twin)[1:])} LIKE {model} {location}")
            alike.write.insertInto(twin)
        else:
            old_columns, clauses = self._definition(self._table.name)
            movable = re.sub(r"(?m)^LOCATION '.*'$", "", clauses)
            self._from_rows(f"CREATE TABLE {twin} {movable} {location}", df)
            definitions = old_columns + clauses, self._definition(twin)[0] + clauses
        shared_folders.require_readable(spark.table(twin), rows, f"the new version of {self._role}")
        if self._table.provider in _TEXT_FILES:
            self._require_same_values(df if alike is None else alike, spark.table(twin))
        return lambda: self._swap(definitions, rows)

    def _definition(self, name: str) -> tuple[str, str]:
        """The list of columns, and the clauses after it."""
        statement = self._spark.sql(f"SHOW CREATE TABLE {name}").collect()[0][0]
        found = re.search(r" (\(\n.*?\)\n)(USING .*)", statement, re.DOTALL)
        if found is None or self._table.provider == "hive":
            raise InputError(f"the rows have other columns than {self._role}; drop it first, or name another table")
        # Spark 4 spells out the usual collation, and then cannot read an ORC table that is defined so.
        return found[1] if "DEFAULT COLLATION" in found[2] else found[1].replace(" COLLATE UTF8_BINARY", ""), found[2]

    def _require_same_values(self, written: DataFrame, read: DataFrame) -> None:
        read = read.select([*map(columns.quoted, written.columns)])
        if output_formats.content_sum(written) != output_formats.content_sum(read):
            raise InputError(
                f"{self._role} is {self._table.provider}, and with its options some values would change; "
                "drop it first, or name another table"
            )

    def _swap(self, definitions: tuple[str, str] | None, rows: int) -> None:
        on_failure(self._ending, self._refresh)
        self._ending.enter_context(self._staging.old_version_set_aside())
        if definitions is not None:
            self._ending.enter_context(self._redefined(*definitions))
        self._staging.move_in()
        self._refresh()
        shared_folders.require_readable(self._spark.table(self._table.name), rows, self._role)

    @contextlib.contextmanager
    def _redefined(self, old: str, new: str) -> Iterator[None]:
        """While its files are set aside, so that dropping the table deletes none."""

        def define(definition: str) -> None:
            self._drop(self._table.name)
            self._spark.sql(f"CREATE TABLE {self._table.name} {definition}")
            self._files.delete(self._folder)

        try:
            define(new)
            yield
        except BaseException:
            define(old)
            raise

    def _refresh(self) -> None:
        if self._table.partitioning:
            self._spark.sql(f"MSCK REPAIR TABLE {self._table.name} SYNC PARTITIONS")
        self._spark.catalog.refreshTable(self._table.name)


class _ByCopies(Replacement):
    """Where the rows lie is not known, so the new ones and the old ones are both copied before any is deleted."""

    def prepare(self, df: DataFrame, rows: int) -> Commit:
        spark, alike = self._spark, self._in_table_order(df)
        if alike is None:
            raise InputError(f"the rows have other columns than {self._role}; drop it first, or name another table")
        new, old = self._spare_name(), self._spare_name()
        self._ending.callback(self._drop, new)
        alike.write.format("parquet").saveAsTable(new)
        shared_folders.require_readable(spark.table(new), rows, f"the new version of {self._role}")

        def commit() -> None:
            spark.table(self._table.name).write.format("parquet").saveAsTable(old)
            self._ending.enter_context(self._restored_from(old))
            self._fill_from(new)
            shared_folders.require_readable(spark.table(self._table.name), rows, self._role)

        return commit

    def _fill_from(self, copy: str) -> None:
        with settings.configured(self._spark, _ALL_PARTITIONS):
            self._spark.table(copy).write.insertInto(self._table.name, overwrite=True)

    @contextlib.contextmanager
    def _restored_from(self, old: str) -> Iterator[None]:
        try:
            yield
        except BaseException:
            try:
                self._fill_from(old)
            except Exception as error:
                raise OSError(f"{self._role} could not be written; its old rows are in the table {old}") from error
            self._drop(old)
            raise
        self._drop(old)
