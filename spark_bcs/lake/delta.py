"""A Delta table, through its SQL, which Spark Connect and vendors' runtimes have too."""

from __future__ import annotations

import re
import uuid
from collections.abc import Callable
from urllib.parse import unquote

from pyspark.sql import DataFrame, Row, SparkSession

from spark_bcs.engine import jvm, settings
from spark_bcs.engine.files import spark_path
from spark_bcs.errors import InputError
from spark_bcs.lake.table import Commit, LakeTable, Version
from spark_bcs.values.columns import backticked

_USER_METADATA = "spark.databricks.delta.commitInfo.userMetadata"
_MOVED_ON = "spark_bcs: the table has moved on"
_OVERTAKEN = re.compile(
    rf"Concurrent\w+Exception|DELTA_CONCURRENT|(Metadata|Protocol)ChangedException|(\]|Exception:) {_MOVED_ON}"
)


class DeltaTable(LakeTable):
    format = "delta"
    folder: str | None = None

    @classmethod
    def in_folder(cls, spark: SparkSession, folder: str, shown: str) -> DeltaTable:
        table = cls(spark, f"delta.{backticked(spark_path(folder))}", shown)
        table.folder = spark_path(folder)
        return table

    def latest(self) -> int:
        return self._value(f"DESCRIBE HISTORY {self.name} LIMIT 1")

    def pin(self, number: int | None = None) -> Version:
        number = self.latest() if number is None else number
        reader = self.spark.read.option("versionAsOf", number)
        return Version(
            self, number, reader.format("delta").load(self.folder) if self.folder else reader.table(self.name)
        )

    def file_paths(self) -> list[str]:
        return [unquote(address) for address in self.pin().rows.inputFiles()]

    def require_deletable(self) -> None:
        properties = self.spark.sql(f"DESCRIBE DETAIL {self.name}").collect()[0]["properties"]
        if properties.get("delta.appendOnly", "").lower() == "true":
            raise InputError(f"{self} is append-only; unset its property delta.appendOnly, or leave --in-place out")
        with settings.configured(self.spark, {_USER_METADATA: ""}, required=True):
            pass  # a server that refuses this setting cannot mark the commit

    def delete(self, checked: Version, id_sql: str, ids_view: str, announce: Callable[[Commit], None]) -> Commit | None:
        """A statement cannot name the version that it is to follow, so it compares the rows' places with those of
        that version. From then on, Delta itself refuses the commit if another comes between.
        """
        assert checked.number is not None
        place = f"CAST(xxhash64({id_sql}, _metadata.file_path) AS DECIMAL(38, 0))"
        places = f"concat_ws(' ', count(1), sum({place}))"
        expected = checked.rows.selectExpr(places).collect()[0][0]
        unchanged = f"SELECT if({places} = '{expected}', true, raise_error('{_MOVED_ON}')) AS is_so FROM {self.name}"
        commit = Commit(checked.number, checked.number + 1, f"spark-bcs dedup {uuid.uuid4().hex}")
        announce(commit)
        marked = f"{settings.setting(self.spark, _USER_METADATA) or ''} {commit.mark}".strip()
        try:
            with settings.configured(self.spark, {_USER_METADATA: marked}, required=True):
                self.spark.sql(
                    f"MERGE INTO {self.name} AS target "
                    f"USING (SELECT id FROM {ids_view} CROSS JOIN ({unchanged}) WHERE is_so) AS removed "
                    f"ON {self._compared(id_sql, 'target.')} = removed.id WHEN MATCHED THEN DELETE"
                )
        except Exception as error:
            if not _OVERTAKEN.search(jvm.with_stack(error)):
                raise
        return self.find(commit)

    def find(self, commit: Commit) -> Commit | None:
        count = 8
        history: list[Row] = []
        while not history or (len(history) == count and history[-1][0] > commit.after):
            count *= 8
            found = self.spark.sql(f"DESCRIBE HISTORY {self.name} LIMIT {count}")
            history = found.select("version", "userMetadata").collect()
        own = [number for number, said in history if commit.mark in (said or "")]
        return Commit(own[0] - 1, own[0], commit.mark) if own else None

    def undoing(self, commit: Commit) -> str:
        return f"RESTORE TABLE {self.name} TO VERSION AS OF {commit.after}"


def properties_for(df: DataFrame) -> dict[str, str]:
    """A new table's. Without the mapping, Delta refuses some names."""
    names = re.findall(r'"name":"((?:[^"\\]|\\.)*)"', df.schema.json())
    return {"delta.columnMapping.mode": "name"} if any(re.search(r"[ ,;{}()=]|\\[nt]", name) for name in names) else {}


def write_folder(df: DataFrame, folder: str, partition_by: tuple[str, ...]) -> None:
    writer = df.write.format("delta").mode("overwrite").partitionBy(*partition_by)
    writer.options(overwriteSchema=True, partitionOverwriteMode="static", **properties_for(df)).save(spark_path(folder))
