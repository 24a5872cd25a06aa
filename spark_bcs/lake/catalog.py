"""What a catalog knows of a table: its real name, format, folder and partitioning, and what a view reads."""

from __future__ import annotations

import contextlib
import itertools
import re
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError, spark_reason
from spark_bcs.values.columns import backticked

TABLE_PREFIX = "table:"
SESSION_CATALOG = "spark_catalog"
_PART = r"\s*(`(?:[^`]|``)+`|[^.`\s]+)\s*"


@dataclass(frozen=True)
class CatalogTable:
    """`name` is quoted for SQL, and `identity` is the same however the table was named."""

    name: str
    identity: str
    catalog: str | None
    namespace: tuple[str, ...]
    is_view: bool
    provider: str
    location: str | None
    partitioning: tuple[str, ...]  # columns, or for some formats expressions such as days(time)


def name_parts(name: str) -> list[str]:
    if not re.fullmatch(rf"{_PART}(\.{_PART})*", name):
        raise InputError(f"{name!r} is no table name; give NAME or DATABASE.NAME, with `backticks` round odd parts")
    return [part[1:-1].replace("``", "`") if part[0] == "`" else part for part in re.findall(_PART, name)]


def sql_name(parts: list[str]) -> str:
    return ".".join(map(backticked, parts))


def sql_text(text: str) -> str:
    """A string literal. Spark would put a setting's value in place of ${name}."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "$\\{") + "'"


def describe(spark: SparkSession, name: str) -> CatalogTable | None:
    """None if there is no such table. Many catalogs ignore letter case, whatever the session does."""
    quoted = sql_name(name_parts(name))
    try:
        spelling = next(filter(spark.catalog.tableExists, dict.fromkeys([quoted, quoted.lower()])), None)
        if spelling is None:
            return None
        table = spark.catalog.getTable(spelling)
        rows = [(row[0], row[1]) for row in spark.sql(f"DESCRIBE TABLE EXTENDED {spelling}").collect()]
    except AnalysisException as error:
        raise InputError(f"cannot use table {name}: {spark_reason(error)}") from None
    details = dict(_section(rows, "# Detailed Table Information"))
    columns = [column for column, _ in _section(rows, "# Partition Information") if column != "# col_name"]
    return CatalogTable(
        name=spelling,
        identity=repr((table.catalog, list(table.namespace or []), table.name)).lower(),
        catalog=table.catalog,
        namespace=tuple(table.namespace or ()),
        is_view=table.isTemporary or "VIEW" in (table.tableType, details.get("Type")),
        provider=details.get("Provider", "").lower(),
        location=details.get("Location") or None,
        partitioning=tuple(columns or (expression for _, expression in _section(rows, "# Partitioning") if expression)),
    )


def _section(rows: list[tuple[str, str]], heading: str) -> list[tuple[str, str]]:
    below = itertools.islice(itertools.dropwhile(lambda row: row != (heading, ""), rows), 1, None)
    return list(itertools.takewhile(lambda row: row[0], below))


def folder_of(files: Files, location: str) -> str:
    """Some versions of Spark show a location percent-encoded."""
    with contextlib.suppress(InputError):  # a client may not reach it
        if unquote(location) == location or files.exists(location):
            return location
    return unquote(location)


def future_folder(spark: SparkSession, name: str) -> str | None:
    """Where the catalog would put a new table, if it says."""
    *namespace, last = name_parts(name)
    try:
        database = spark.catalog.getDatabase(sql_name(namespace or [spark.catalog.currentDatabase()]))
    except AnalysisException:
        return None
    in_session = database.catalog in (None, SESSION_CATALOG)
    return database.locationUri and f"{database.locationUri.rstrip('/')}/{last.lower() if in_session else last}"


def tables_behind(spark: SparkSession, name: str) -> list[CatalogTable]:
    """The table; for a view, every table under it too."""
    table = describe(spark, name)
    tables = [table] if table else []
    if table and table.is_view:
        plan = spark.sql(f"EXPLAIN EXTENDED SELECT * FROM {table.name}").collect()[0][0]
        for alias in set(re.findall(rf"SubqueryAlias ({_PART}(?:\.{_PART})+?)$", plan, re.MULTILINE)):
            with contextlib.suppress(InputError):  # an alias that names files, which the caller finds otherwise
                tables += filter(None, [describe(spark, alias[0])])
    return tables
