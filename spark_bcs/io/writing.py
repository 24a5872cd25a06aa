"""A command's OUTPUT, which appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F

from spark_bcs.corpus.columns import NUMBER, backticked, quoted
from spark_bcs.errors import InputError
from spark_bcs.io.files import Files, holds
from spark_bcs.io.reading import TABLE_PREFIX, matching_name, spark_reason

FORMATS = ("parquet", "orc", "jsonl", "csv")
FILE_BYTES = 256 << 20
_CSV = {
    "header": "true",
    "escape": '"',
    "quoteAll": "true",  # Spark leaves a cell with a lone carriage return unquoted otherwise
    "ignoreLeadingWhiteSpace": "false",
    "ignoreTrailingWhiteSpace": "false",
}
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


@dataclass(frozen=True)
class Writing:
    format: str = "parquet"
    partition_by: tuple[str, ...] = ()
    escape_formulas: bool = False

    def checked_for(self, df: DataFrame) -> Writing:
        """With the partition columns as `df` spells them."""
        names = []
        for wanted in self.partition_by:
            name = matching_name(df.columns, wanted)
            if name is None:
                raise InputError(f'partition column "{wanted}" not found; the output has: {", ".join(df.columns)}')
            if "<" in dict(df.dtypes)[name] or len(self.partition_by) >= len(df.columns):
                raise InputError(f'cannot partition by "{name}"; give plain columns, and not all of them')
            names.append(name)
        return Writing(self.format, tuple(names), self.escape_formulas)

    def writer(self, df: DataFrame, size: float | None = None) -> DataFrameWriter:
        """Give `size`, in bytes, for a stored result: it then fills as few files as it needs."""
        if self.partition_by:
            # DataFrame.hint cannot take these columns before Spark 4. Braces are doubled for the formatter.
            names = ", ".join(map(backticked, self.partition_by)).replace("{", "{{").replace("}", "}}")
            if "*/" not in names and "/*" not in names:  # it would end the hint
                df = df.sparkSession.sql(f"SELECT /*+ REBALANCE({names}) */ * FROM {{rows}}", rows=df)
        elif size is not None:
            df = df.coalesce(max(1, round(size / FILE_BYTES)))
        if self.format == "csv":
            writer = self._as_cells(df).write.format("csv").options(**_CSV)
        elif self.format == "jsonl":
            writer = df.write.format("json").option("ignoreNullFields", False)
        else:
            writer = df.write.format(self.format)
        return writer.partitionBy(*self.partition_by) if self.partition_by else writer

    def _as_cells(self, df: DataFrame) -> DataFrame:
        cells = []
        for name, kind in df.dtypes:
            cell = quoted(name)
            if kind == "binary":
                cell = F.regexp_replace(F.base64(cell), r"\s", "")
            elif "<" in kind or kind in ("vector", "variant"):
                cell = F.to_json(F.unwrap_udt(cell) if kind == "vector" else cell)
            if self.escape_formulas and name not in self.partition_by:
                cell = _as_text(cell) if kind in ("string", "binary") else cell
                name = f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name
            cells.append(cell.alias(name))
        return df.select(*cells)


def _as_text(cell: Column) -> Column:
    """A leading apostrophe keeps a spreadsheet from running the cell."""
    return F.when(cell.rlike(_FORMULA) & ~cell.rlike(NUMBER), F.concat(F.lit("'"), cell)).otherwise(cell)


def refuse_overlap(files: Files, name: str, path: str, others: list[tuple[str, str]]) -> None:
    """`others` pairs what a path is with the resolved path."""
    resolved = files.resolve(path)
    for other_name, other in others:
        if holds(resolved, other) or holds(other, resolved):
            relation = "is" if resolved == other else "holds" if holds(resolved, other) else "lies inside"
            raise InputError(f'{name} "{path}" {relation} {other_name}; choose a folder apart from it')


def check_output(files: Files, path: str, overwrite: bool) -> None:
    resolved = files.resolve(path)
    previous = _sibling(resolved, "previous")
    if files.exists(previous) and not files.exists(resolved):  # killed between the two renames of `staged`
        files.rename(previous, resolved)
    if not files.exists(resolved):
        return
    if not overwrite:
        raise InputError(f'output "{path}" already exists; pass --overwrite to replace it')
    for name, folder in (("the current folder", os.getcwd()), ("your home folder", os.path.expanduser("~"))):
        if holds(resolved, files.resolve(f"file:{folder}")):
            raise InputError(f'replacing output "{path}" would delete {name}; name a new folder inside it')


def _sibling(resolved: str, suffix: str) -> str:
    parent, _, name = resolved.rpartition("/")
    return f"{parent}/.{name}.{suffix}"


@contextlib.contextmanager
def staged(files: Files, path: str, overwrite: bool) -> Iterator[tuple[str, str]]:
    """A folder that becomes `path` on success, and a scratch folder. Both lie beside `path` until then."""
    target = files.resolve(path)
    staging, previous = _sibling(target, f"unfinished-{uuid.uuid4().hex[:8]}"), _sibling(target, "previous")
    try:
        files.write(f"{staging}/started", b"")
    except Exception as error:
        raise InputError(f'cannot write beside "{path}"; choose a folder that you can write to') from error
    try:
        yield f"{staging}/output", f"{staging}/scratch"
        check_output(files, path, overwrite)
        files.delete(previous)
        if files.exists(target):
            files.rename(target, previous)
        try:
            files.rename(f"{staging}/output", target)
        except BaseException:
            check_output(files, path, overwrite=True)  # puts the old output back
            raise
        files.delete(previous)
    finally:
        files.delete(staging)


def check_table(spark: SparkSession, name: str, overwrite: bool, input_path: str) -> None:
    def identity(table: str) -> str | None:
        """Many catalogs ignore letter case, whatever the session does."""
        for spelling in filter(spark.catalog.tableExists, (table, table.lower())):
            found = spark.catalog.getTable(spelling)
            return repr((found.catalog, found.namespace, found.name)).lower()
        return None

    try:
        existing = identity(name)
        is_input = input_path.startswith(TABLE_PREFIX) and identity(input_path[len(TABLE_PREFIX) :]) == existing
    except AnalysisException as error:
        raise InputError(f"cannot use table {name}: {spark_reason(error)}") from None
    if existing and is_input:
        raise InputError(f"the output table {name} is the input; choose another name")
    if existing and not overwrite:
        raise InputError(f"table {name} already exists; pass --overwrite to replace it")


def save_table(writer: DataFrameWriter, name: str, overwrite: bool) -> None:
    try:
        writer.mode("overwrite" if overwrite else "error").saveAsTable(name)
    except AnalysisException as error:
        raise InputError(f"cannot write table {name}: {spark_reason(error)}") from None
