"""A command's INPUT as a DataFrame, with its value column and its id column."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from spark_bcs.corpus import columns
from spark_bcs.corpus.store import Store
from spark_bcs.errors import InputError, input_error_behind
from spark_bcs.io import text_formats
from spark_bcs.io.files import Files
from spark_bcs.io.listing import Listing, list_input
from spark_bcs.io.parsing.blocks import PARSERS
from spark_bcs.io.parsing.records import Dialect, plain_name

TABLE_PREFIX = "table:"
_ALIASES = {"jsonl": "json", "ndjson": "json", "txt": "text", "docword": "uci", "wholetext": "files"}
_COLUMNAR = ("parquet", "orc")
_SET_OR_TEXT = re.compile(r"string|vector|array<(string|tinyint|smallint|int|bigint)>")


@dataclass(frozen=True)
class Reading:
    """How to read. `dialect.column` and `id_col` are None where the user named none."""

    format: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    dialect: Dialect = field(default_factory=Dialect)
    id_col: str | None = None
    set_aside_bad: bool = False

    @property
    def kind(self) -> str | None:
        return self.format and _ALIASES.get(self.format.lower(), self.format.lower())

    @property
    def lists_files(self) -> bool:
        return self.kind is None or self.kind in (*_COLUMNAR, *PARSERS)


@dataclass
class Corpus:
    df: DataFrame
    column: str = ""
    id_col: str = ""
    repeatable: bool = False  # sure to read the same twice
    notes: list[str] = field(default_factory=list)
    bad: DataFrame | None = None
    bad_count: int = 0


def read_corpus(store: Store, files: Files, path: str, reading: Reading) -> Corpus:
    with store.step("read"):
        if path.startswith(TABLE_PREFIX) or not reading.lists_files:
            corpus = Corpus(_from_spark_source(store, path, reading))
            if _id_name(corpus.df.columns, reading) is None:
                corpus = Corpus(_numbered(store, corpus.df, path), repeatable=True)
        else:
            listing = list_input(store.spark, files, path, reading.kind)
            read = _from_columnar if listing.format in _COLUMNAR else _from_text
            try:
                corpus = read(store, listing, reading)
            except InputError:
                raise
            except Exception as error:
                raise input_error_behind(error) or unreadable_file(error, listing.format) or error from None
            if listing.left_out:
                count, example = len(listing.left_out), listing.left_out[0]
                corpus.notes.append(f"left out {count:,} file(s) that are not {listing.format}, such as {example}")
    corpus.id_col = _id_name(corpus.df.columns, reading) or "id"
    corpus.column = _value_name(corpus, reading.dialect.column)
    columns.as_value(*columns.find(corpus.df, corpus.column), corpus.column)
    columns.as_id(*columns.find(corpus.df, corpus.id_col, "id column"), corpus.id_col)
    return corpus


def matching_name(names: list[str], wanted: str) -> str | None:
    if wanted in names:
        return wanted
    alike = [name for name in names if plain_name(name) == plain_name(wanted)]
    return alike[0] if len(alike) == 1 else None


def _id_name(names: list[str], reading: Reading) -> str | None:
    """None if ids are to be made up."""
    return matching_name(names, reading.id_col or "id") or reading.id_col


def _value_name(corpus: Corpus, wanted: str | None) -> str:
    found = matching_name(corpus.df.columns, wanted or "text") or wanted
    if found:
        return found
    usable = [name for name, kind in corpus.df.dtypes if _SET_OR_TEXT.fullmatch(kind) and name != corpus.id_col]
    if "items" in usable or len(usable) == 1:
        chosen = "items" if "items" in usable else usable[0]
        corpus.notes.append(f'there is no column "text", so "{chosen}" is compared; --column names another')
        return chosen
    raise InputError(f'column "text" not found; the input has: {", ".join(corpus.df.columns)}. Pass --column')


def _place(name: Column, number: Column) -> Column:
    """Padded, so that ids sort in the order of the rows, and the first of two copies stays."""
    return F.format_string("%s:%09d", name, number)


def _from_spark_source(store: Store, path: str, reading: Reading) -> DataFrame:
    reader = store.spark.read.options(**reading.options)
    try:
        if path.startswith(TABLE_PREFIX):
            df = reader.table(path[len(TABLE_PREFIX) :])
        else:
            df = reader.format(str(reading.format)).load(None if path == "-" else path)
        _ = df.schema
    except Exception as error:
        if not isinstance(error, AnalysisException) and "DATA_SOURCE_NOT_FOUND" not in str(error):
            raise
        raise InputError(f"cannot read {path}: {spark_reason(error)}") from None
    return df


def spark_reason(error: Exception) -> str:
    found = re.search(r"\[[A-Z_.]+\] (.+?)(?: SQLSTATE.*)?$", str(error), re.MULTILINE)
    return (found[1] if found else str(error).splitlines()[0]).rstrip(";")


def _numbered(store: Store, df: DataFrame, path: str) -> DataFrame:
    """A table's rows have no place, so an id is a hash of the row, and a number among identical rows."""
    digest = F.format_string("%016x%016x", columns.row_hash(df, 0), columns.row_hash(df, 1))
    name = F.concat(F.lit(f"{path.removeprefix(TABLE_PREFIX)}:"), digest)
    among_identical = F.row_number().over(Window.partitionBy("id").orderBy("id"))
    held = store.hold(df.select(name.alias("id"), "*").withColumn("id", _place(F.col("id"), among_identical)))
    held.count()
    return held


def _from_columnar(store: Store, listing: Listing, reading: Reading) -> Corpus:
    reader = listing.reader(store.spark).format(listing.format).option("mergeSchema", len(listing.names) > 1)
    df = reader.options(**reading.options).load(listing.to_load)
    names = df.columns
    name = listing.relative_name(F.col("_metadata.file_path"))
    added = {key: value for key, value in listing.partition_columns(name).items() if key not in names}
    selected = [F.col("*"), *(value.alias(key) for key, value in added.items())]
    if _id_name([*names, *added], reading) is not None:
        return Corpus(df.select(*selected), repeatable=True)
    if listing.format == "parquet":
        row_id = _place(name, F.col("_metadata.row_index") + 1)
        return Corpus(df.select(row_id.alias("id"), *selected), repeatable=True)
    with text_formats.unsplit(store.spark):  # ORC has no row index, but a task then counts one file
        row_id = _place(name, F.monotonically_increasing_id().bitwiseAND(2**33 - 1) + 1)
        held = store.hold(df.select(row_id.alias("id"), *selected))
        held.count()
    return Corpus(held, repeatable=True)


def unreadable_file(error: Exception, kind: str = "of its format") -> InputError | None:
    """Spark's report of a damaged or mismatched file, as one line."""
    text = str(error)
    types = re.search(r'incompatible data types "?([^" ]+)"? and "?([^" .]+)', text)
    if types:
        return InputError(f"a column is {types[1]} in one file and {types[2]} in another; rewrite one of them")
    damaged = r"(?:FAILED_READ_FILE|READ_FILE_FOOTER|not read footer|error while reading file|Malformed ORC).*?"
    found = re.search(damaged + r"(\w+:/[^\s;]*[^\s;.])", text)
    if found and "OutOfMemoryError" not in text:
        return InputError(f"cannot read {found[1]}: it is damaged, cut off or not {kind}; mend or remove it")
    return None


def _from_text(store: Store, listing: Listing, reading: Reading) -> Corpus:
    if reading.options:
        raise InputError(
            f"--option does not apply to {listing.format}; use --delimiter, --quoting, --encoding or --header-line"
        )
    parsed = text_formats.parse(store, listing, reading.dialect)
    if not reading.set_aside_bad:
        text_formats.refuse_bad_records(parsed)
    # A file with no records has no columns to look for.
    found = parsed.columns or {
        name: F.lit(None).cast("string") for name in (reading.id_col or "id", reading.dialect.column or "text")
    }
    found = {**found, **{k: v for k, v in listing.partition_columns(F.col("name")).items() if k not in found}}
    id_name = _id_name(list(found), reading)
    if id_name is None:
        found = {
            "id": F.col("name") if listing.format == "files" else _place(F.col("name"), F.col("line")),
            **found,
        }
    elif listing.format in ("csv", "tsv") and id_name in found:
        found[id_name] = F.when(found[id_name] != "", found[id_name])  # an empty cell is a missing id
    for block in parsed.blocks:
        for needed in (reading.dialect.column or "text", id_name):
            known = needed and matching_name(list(parsed.columns), needed)
            if known and block.header and not matching_name(block.header, known):
                raise InputError(f'column "{known}" not found in {block.name}, which has: {", ".join(block.header)}')
    df = parsed.records.select(*(value.alias(name) for name, value in found.items()))
    notes = [f"{block.name}: {note}" for block in parsed.blocks for note in block.notes]
    return Corpus(df, repeatable=True, notes=notes, bad=parsed.bad, bad_count=parsed.bad_count)
