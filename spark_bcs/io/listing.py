"""Which files an INPUT names, and what format they are in."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from spark_bcs.corpus.store import literal_path
from spark_bcs.errors import InputError
from spark_bcs.io.files import Files, holds

ENDINGS = {
    "parquet": ("parquet", "parq", "pq"),
    "orc": ("orc",),
    "json": ("json", "jsonl", "ndjson"),
    "csv": ("csv",),
    "tsv": ("tsv", "tab"),
    "text": ("txt", "text"),
    "libsvm": ("libsvm", "svm", "svmlight"),
}
_COMPRESSED = ("gz", "bz2", "zst", "zstd", "lz4", "snappy", "deflate")
_ARCHIVES = ("zip", "xz", "tar", "tgz", "7z", "xlsx", "xls", "ods")
_PATTERN = re.compile(r"[*?\[{]")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_pattern(path: str) -> bool:
    return _PATTERN.search(path) is not None


def fixed_part(files: Files, path: str) -> str:
    """The file or folder that holds all that `path` names, resolved. A name that exists is no pattern."""
    found = _PATTERN.search(path)
    if found is None or files.exists(path):
        return files.resolve(path)
    return files.resolve(path[: path.rfind("/", 0, found.start()) + 1] or ".")


def matches(files: Files, path: str) -> list[str]:
    """The files and folders that `path` names, resolved."""
    if files.exists(path):
        return [files.resolve(path)]
    return [files.resolve(match) for match in files.expand(path)] if is_pattern(path) else []


def format_of(name: str) -> str | None:
    parts = name.rpartition("/")[2].lower().split(".")
    if parts[0] == "docword":
        return "uci"
    ending = parts[-2] if parts[-1] in _COMPRESSED and len(parts) > 1 else parts[-1]
    return next((kind for kind, endings in ENDINGS.items() if ending in endings and len(parts) > 1), None)


@dataclass(frozen=True)
class Listing:
    """`names` are relative to `root`, and `to_load` are the patterns that give just those files."""

    root: str
    names: list[str]
    to_load: list[str]
    format: str
    left_out: list[str]

    def reader(self, spark: SparkSession) -> DataFrameReader:
        return spark.read.option("recursiveFileLookup", True)

    def relative_name(self, address: Column) -> Column:
        """From `_metadata.file_path`."""
        folders = len(_without_scheme(self.root).rstrip("/").split("/"))
        path = F.regexp_replace(address, r"^[^:/]+:(//[^/]*)?", "")
        return _unquoted(F.regexp_replace(path, f"^([^/]*/){{{folders}}}", ""))

    def partition_columns(self, name: Column) -> dict[str, Column]:
        """The key=value folders above a file, as strings: `007` stays `007`."""
        keys = dict.fromkeys(key for file in self.names for key in re.findall(r"([^/=]+)=[^/]*/", file))
        columns = {}
        for key in keys:
            value = F.regexp_extract(name, rf"(?:^|/)\Q{key}\E=([^/]*)/", 1)
            columns[unquote(key)] = F.when(~value.isin("", _HIVE_NULL), _unquoted(value))
        return columns


def _unquoted(text: Column) -> Column:
    protected = F.regexp_replace(F.regexp_replace(text, "%(?![0-9A-Fa-f]{2})", "%25"), r"\+", "%2B")
    return F.url_decode(protected)


def _without_scheme(address: str) -> str:
    return re.sub(r"^[^:/]+:(//[^/]*)?", "", address)


def list_input(spark: SparkSession, files: Files, path: str, wanted_format: str | None) -> Listing:
    root = fixed_part(files, path)
    pattern = literal_path(root)
    if not files.exists(path):
        first = _PATTERN.search(path)
        if first is None:
            raise missing_input(path)
        pattern += "/" + path[path.rfind("/", 0, first.start()) + 1 :]
    elif files.exists(f"{root}/_delta_log") or files.exists(f"{root}/metadata/version-hint.text"):
        raise InputError(f"{path} is a table whose folder also has old rows; pass --format delta or iceberg")
    try:
        found = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern).inputFiles()
    except AnalysisException:
        raise missing_input(path) from None
    paths = sorted(_without_scheme(unquote(address)) for address in found)
    if not paths:
        raise InputError(f"no file to read in {path}; Spark passes over names that start with _ or a dot")
    if paths == [_without_scheme(root)]:
        root = root.rpartition("/")[0] + "/"
    prefix = _without_scheme(root).rstrip("/") + "/"
    names = [file[len(prefix) :] for file in paths if holds(prefix, file)]

    chosen = wanted_format or _one_format(path, names)
    matching = [name for name in names if format_of(name) == chosen] or names
    if len(matching) == len(names):
        return Listing(root, names, [pattern], chosen, [])
    to_load = [literal_path(f"{root.rstrip('/')}/{name}") for name in matching]
    return Listing(root, matching, to_load, chosen, sorted(set(names) - set(matching)))


def missing_input(path: str) -> InputError:
    return InputError(f'input "{path}" not found; give a file, a folder, a pattern, or table:NAME')


def _one_format(path: str, names: list[str]) -> str:
    kinds = Counter(map(format_of, names))
    if len(kinds) == 1 and None not in kinds:
        return str(next(iter(kinds)))
    odd = min(names, key=lambda name: (format_of(name) is not None, kinds[format_of(name)]))
    if odd.lower().rpartition(".")[2] in _ARCHIVES:
        raise InputError(f"cannot read {odd}; unpack it, or save it as CSV")
    problem = f"cannot tell the format of {odd}" if len(kinds) == 1 else f"{path} mixes formats ({odd})"
    raise InputError(f"{problem}; pass --format, one of: {', '.join(ENDINGS)}, files, uci")
