"""An Iceberg table: in a catalog, or in a folder."""

from __future__ import annotations

import contextlib
import gzip
import hashlib
import json
import re
import uuid
from collections.abc import Callable

from pyspark.sql import DataFrame, SparkSession

from spark_bcs.engine import jvm, settings
from spark_bcs.engine.files import Files, literal_path, local_path, spark_path
from spark_bcs.errors import InputError
from spark_bcs.lake import catalog
from spark_bcs.lake.folders import METADATA_FILE
from spark_bcs.lake.table import Commit, LakeTable, TableChangedError, Version
from spark_bcs.values import columns

_OVERTAKEN = re.compile("Cannot fast-forward|CommitFailedException")


class IcebergTable(LakeTable):
    format = "iceberg"
    warehouse: str | None = None  # of a table that was named by its folder

    @classmethod
    def in_folder(cls, spark: SparkSession, folder: str, shown: str) -> IcebergTable:
        """SQL reaches a folder only through a catalog, so the session gets one for the folder above."""
        warehouse, _, name = folder.rpartition("/")
        own = f"spark_bcs_{hashlib.sha256(warehouse.encode()).hexdigest()[:12]}"
        settings = {".type": "hadoop", ".warehouse": spark_path(f"{warehouse}/"), ".cache-enabled": "false"}
        for key, value in {**settings, "": "org.apache.iceberg.spark.SparkCatalog"}.items():
            spark.conf.set(f"spark.sql.catalog.{own}{key}", value)
        table = cls(spark, catalog.sql_name([own, name]), shown)
        table.warehouse = warehouse
        return table

    def latest(self) -> int | None:
        self.spark.catalog.refreshTable(self.name)
        return self._head("main")

    def _head(self, branch: str) -> int | None:
        return self._value(f"SELECT snapshot_id FROM {self.name}.refs WHERE name = '{branch}'")

    def pin(self, number: int | None = None) -> Version:
        """A snapshot is read with the columns that it was written with, so it cannot stand for an altered table."""
        if number is not None:
            return Version(self, number, self._rows_at(number))
        number = self.latest()
        present = self.spark.table(self.name)
        if number is None:
            return Version(self, None, present.limit(0))
        rows = self._rows_at(number)
        if rows.dtypes != present.dtypes or self._is_altered_since(number):
            return Version(self, number, present, fixed=False)
        return Version(self, number, rows)

    def _rows_at(self, number: int) -> DataFrame:
        """Spark 3.5 ignores the reader's option versionAsOf."""
        return self.spark.sql(f"SELECT * FROM {self.name} VERSION AS OF {number}")

    def _is_altered_since(self, number: int) -> bool:
        """Also where a column was dropped, and another added under its name."""
        file = self._value(f"SELECT file FROM {self.name}.metadata_log_entries ORDER BY timestamp DESC LIMIT 1")
        try:
            metadata = _parsed(self.spark.read.format("binaryFile").load(literal_path(file)).collect()[0]["content"])
        except Exception:  # only the catalog may be able to reach it, and a copy of the rows is right either way
            return True
        used = [one.get("schema-id") for one in metadata["snapshots"] if one["snapshot-id"] == number]
        return used not in ([None], [metadata.get("current-schema-id")])

    def file_paths(self) -> list[str]:
        """Those of old snapshots too. After `add_files`, or with `write.data.path`, they may lie anywhere."""
        columns = {"all_files": "file_path", "all_manifests": "path", "metadata_log_entries": "file"}
        found = (self._metadata_table(name).select(column).distinct().collect() for name, column in columns.items())
        return [row[0] for rows in found for row in rows]

    def _metadata_table(self, name: str) -> DataFrame:
        return self.spark.table(f"{self.name}.{name}")

    def require_deletable(self) -> None:
        self.refuse_staged_writes()

    def refuse_staged_writes(self) -> None:
        """Under write-audit-publish, a commit succeeds and the table stays as it was."""
        given = [key for key in ("spark.wap.id", "spark.wap.branch") if settings.setting(self.spark, key)]
        properties = dict(map(tuple, self.spark.sql(f"SHOW TBLPROPERTIES {self.name}").collect())) if given else {}
        if properties.get("write.wap.enabled", "").lower() == "true":
            raise InputError(
                f"{self} has write.wap.enabled, and {given[0]} is set, so a change would only be staged; "
                f"unset {given[0]}"
            )

    def delete(self, checked: Version, id_sql: str, ids_view: str, announce: Callable[[Commit], None]) -> Commit | None:
        """On a branch, which then becomes main only if main has not moved.

        On main itself, Iceberg would let the commit pass after another writer had dropped the file of a kept row.
        """
        assert checked.number is not None
        branch = f"spark_bcs_{uuid.uuid4().hex}"
        self.spark.sql(f"ALTER TABLE {self.name} CREATE BRANCH {branch} AS OF VERSION {checked.number} RETAIN 7 DAYS")
        try:
            self.spark.sql(
                f"DELETE FROM {self.name}.branch_{branch} WHERE {self._compared(id_sql)} IN (SELECT id FROM {ids_view})"
            )
            if self.latest() != checked.number:
                return None
            number = self._head(branch)
            if number is None or number == checked.number:
                raise TableChangedError(f"{self} did not take the delete, so nothing was deleted; check its settings")
            commit = Commit(checked.number, number, str(number))
            announce(commit)
            try:
                self.spark.sql(self._call("fast_forward", f"'main', '{branch}'"))
            except Exception as error:
                if not _OVERTAKEN.search(jvm.with_stack(error)):
                    raise
            return self.find(commit)
        finally:
            with contextlib.suppress(Exception):  # it expires by itself
                self.spark.sql(f"ALTER TABLE {self.name} DROP BRANCH {branch}")

    def _call(self, procedure: str, arguments: str, catalog_name: str | None = None) -> str:
        owner, *parts = catalog.name_parts(self.name)
        named = catalog.sql_text(catalog.sql_name([catalog_name or owner, *parts]))
        return f"CALL {catalog.sql_name([catalog_name or owner])}.system.{procedure}({named}, {arguments})"

    def find(self, commit: Commit) -> Commit | None:
        self.spark.catalog.refreshTable(self.name)
        found = self._value(f"SELECT 1 FROM {self.name}.history WHERE snapshot_id = {commit.number}")
        return commit if found else None

    def undoing(self, commit: Commit) -> str:
        if self.warehouse is None:
            return self._call("rollback_to_snapshot", str(commit.after))
        call = self._call("rollback_to_snapshot", str(commit.after), "lake")
        return f"{call}  -- lake being a catalog of type hadoop, with the warehouse {self.warehouse!r}"


class IcebergFile(IcebergTable):
    """One metadata file of a table that some other catalog keeps. It never changes."""

    def __init__(self, spark: SparkSession, files: Files, file: str, shown: str) -> None:
        super().__init__(spark, file, shown)
        try:
            current = _parsed(files.read(file)).get("current-snapshot-id")
        except (ValueError, OSError, EOFError):
            raise InputError(f"cannot read {file}: it is damaged or cut off; give another metadata file") from None
        self._current = None if current == -1 else current

    def latest(self) -> int | None:
        return self._current

    def pin(self, number: int | None = None) -> Version:
        option = "snapshot-id" if self.spark.version < "4" else "versionAsOf"
        reader = self.spark.read.format("iceberg").options(**({} if number is None else {option: number}))
        return Version(self, self._current if number is None else number, reader.load(self.name))

    def _metadata_table(self, name: str) -> DataFrame:
        return self.spark.read.format("iceberg").load(f"{self.name}#{name}")

    def require_deletable(self) -> None:
        raise InputError(f"only the catalog of {self} can commit to it; give it as table:CATALOG.DATABASE.NAME")


def at_path(spark: SparkSession, files: Files, path: str, shown: str) -> IcebergTable:
    if not files.is_folder(path):
        return IcebergFile(spark, files, path, shown)
    if is_own_catalog(files, path):
        return IcebergTable.in_folder(spark, path, shown)
    names = [name for name in files.names_in(f"{path}/metadata") if re.search(METADATA_FILE, name)]
    numbers = {name: int(found[0]) for name in names if (found := re.match(r"\d+", name))}
    repeated = len(set(numbers.values())) < len(numbers)
    if not numbers or (repeated and not _follows_all(files, path, numbers)):
        raise InputError(
            f"only its catalog knows which metadata file of the Iceberg table {shown} is current; "
            "give table:CATALOG.DATABASE.NAME, or the path of that file"
        )
    newest = max(numbers, key=numbers.__getitem__)
    table = IcebergFile(spark, files, f"{path}/metadata/{newest}", shown)
    table.notes.append(f"{table} is read from its newest metadata file, {newest}; table:NAME would ask its catalog")
    return table


def _follows_all(files: Files, folder: str, numbers: dict[str, int]) -> bool:
    """Two files of one number are a commit that failed, or else two tables that have had the same folder."""
    highest = max(numbers.values())
    repeated = {number for number in numbers.values() if [*numbers.values()].count(number) > 1}
    names = [name for name, number in numbers.items() if number in (highest, *repeated)]
    tables = {_parsed(files.read(f"{folder}/metadata/{name}")).get("table-uuid") for name in names}
    return highest not in repeated and len(tables) == 1


def is_own_catalog(files: Files, folder: str) -> bool:
    """Whether the folder itself says which version is current."""
    names = [name for name in files.names_in(f"{folder}/metadata") if re.search(METADATA_FILE, name)]
    own = [name for name in names if re.match(r"v\d+\.", name)]
    of_catalog = [name for name in names if re.match(r"\d{5,7}-", name)]
    if own and of_catalog:
        raise InputError(
            f"the Iceberg table in {local_path(folder) or folder} has versions of its own, such as {max(own)}, and a "
            f"catalog's, such as {max(of_catalog)}, so only that catalog knows which is current; "
            "configure it with --conf, and give table:CATALOG.DATABASE.NAME"
        )
    return bool(own)


def _parsed(content: bytes) -> dict:
    return json.loads(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)


def properties_for(df: DataFrame) -> dict[str, str]:
    """A new table's."""
    return (
        {"format-version": "3"} if re.search(r'"variant"[,}]', df.schema.json().replace('"name":"variant"', "")) else {}
    )


def write_folder(df: DataFrame, folder: str, partition_by: tuple[str, ...]) -> None:
    writer = df.writeTo(IcebergTable.in_folder(df.sparkSession, folder, folder).name).using("iceberg")
    for key, value in properties_for(df).items():
        writer = writer.tableProperty(key, value)
    (writer.partitionedBy(*map(columns.quoted, partition_by)) if partition_by else writer).createOrReplace()
