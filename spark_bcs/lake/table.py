"""What a Delta table and an Iceberg table both do."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession


class TableChangedError(Exception):
    """Another writer was in the way, or the table did not take the delete."""


@dataclass(frozen=True)
class Version:
    """A table as it was. `number` is None before its first commit. Unless `fixed`, `rows` follow later commits."""

    table: LakeTable
    number: int | None
    rows: DataFrame
    fixed: bool = True

    def described(self) -> dict[str, Any]:
        return {"format": self.table.format, "name": self.table.shown, "version": self.number}


@dataclass(frozen=True)
class Commit:
    """One that is about to be made, on the version `after`. `mark` finds it in the table's history."""

    after: int
    number: int
    mark: str


class LakeTable(abc.ABC):
    format: str

    def __init__(self, spark: SparkSession, name: str, shown: str) -> None:
        """`name` is quoted for SQL, and `shown` is the user's."""
        self.spark, self.name, self.shown = spark, name, shown
        self.notes: list[str] = []

    def __str__(self) -> str:
        return f"the {self.format.title()} table {self.shown}"

    @abc.abstractmethod
    def latest(self) -> int | None:
        """The number of the present version: for Iceberg, the id of its snapshot."""

    @abc.abstractmethod
    def pin(self, number: int | None = None) -> Version:
        """By default, the present version."""

    @abc.abstractmethod
    def file_paths(self) -> list[str]:
        """The files that the table reads. They need not lie in its folder."""

    @abc.abstractmethod
    def require_deletable(self) -> None: ...

    @abc.abstractmethod
    def delete(self, checked: Version, id_sql: str, ids_view: str, announce: Callable[[Commit], None]) -> Commit | None:
        """In one commit, straight after `checked`. None, with the table unchanged, if another commit came first.

        `id_sql` is the path of the id column, and the view has the column `id`.
        """

    @abc.abstractmethod
    def find(self, commit: Commit) -> Commit | None:
        """As it was made; None if it never was."""

    @abc.abstractmethod
    def undoing(self, commit: Commit) -> str:
        """The SQL that brings back the version before it."""

    def _value(self, query: str) -> Any:
        rows = self.spark.sql(query).collect()
        return rows[0][0] if rows else None

    def _compared(self, id_sql: str, prefix: str = "") -> str:
        """Strings compare byte by byte, whatever their collation."""
        kind = self.spark.table(self.name).selectExpr(id_sql).dtypes[0][1]
        return f"CAST({prefix}{id_sql} AS STRING)" if kind.startswith("string ") else prefix + id_sql
