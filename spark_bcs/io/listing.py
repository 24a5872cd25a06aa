"""Which files an INPUT names, and what format they are in."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.engine import steps, traits
from spark_bcs.engine.files import NULL_PARTITION, Files, holds, literal_path, local_path
from spark_bcs.errors import InputError
from spark_bcs.io import hidden, journal, saved_datasets, splits, store_listing, streaming_sinks
from spark_bcs.io.lake import folders
from spark_bcs.io.parsing import unpacking

ENDINGS = {
    "parquet": ("parquet", "parq", "pq"),
    "orc": ("orc",),
    "arrow": ("arrow", "arrows", "feather", "ipc"),
    "json": ("json", "jsonl", "ndjson"),
    "csv": ("csv",),
    "tsv": ("tsv", "tab"),
    "text": ("txt", "text"),
    "libsvm": ("libsvm", "svm", "svmlight"),
    "wet": ("wet",),
}
COLUMNAR = ("parquet", "orc")
_ARCHIVES = ("zip", "xz", "tar", "tgz", "7z", "xlsx", "xls", "ods")
_ABOUT_THE_DATA = re.compile(r"(?i)(readme|licen[cs]e|notice)(\.md|\.txt)?|dataset_infos?\.json")
_HEX = "\\x"
_PATTERN = re.compile(r"[*?\[{]")


def is_pattern(path: str) -> bool:
    return _PATTERN.search(path) is not None


def fixed_part(files: Files, path: str) -> str:
    """The file or folder that holds all that `path` names, resolved. A name that exists is no pattern."""
    found = _PATTERN.search(path)
    if found is None or files.exists(path):
        return files.resolve(path)
    return files.resolve(path[: path.rfind("/", 0, found.start()) + 1] or ".")


def matches(files: Files, path: str) -> list[str]:
    """The files and folders that `path` names."""
    if files.exists(path):
        return [path]
    if not is_pattern(path):
        return []
    root = fixed_part(files, path)
    if files.is_object_store(root):
        return [f"{root.rstrip('/')}/{name}" for name in store_listing.find(files, root, _below(path)).matched]
    return files.expand(path)


def without_codec(name: str) -> str:
    stem, dot, ending = name.rpartition(".")
    return stem if dot and ending.lower() in unpacking.CODECS else name


def format_of(name: str) -> str | None:
    parts = without_codec(name).rpartition("/")[2].lower().split(".")
    if parts[0] == "docword":
        return "uci"
    return next((kind for kind, endings in ENDINGS.items() if parts[-1] in endings and len(parts) > 1), None)


@dataclass(frozen=True)
class Listing:
    """`names` are relative to `root`, and `to_load` are the patterns that, with `name_filter`, give just those files.

    `hidden` has the content of further files, which Spark cannot read.
    """

    root: str
    names: list[str]
    to_load: list[str]
    format: str
    notes: list[str]
    hidden: dict[str, bytes] = field(default_factory=dict)
    name_filter: str | None = None
    split_pattern: str | None = None  # gives a file's split from its name

    def path_of(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}"

    def reader(self, spark: SparkSession) -> DataFrameReader:
        reader = spark.read.option("recursiveFileLookup", True)
        return reader.option("pathGlobFilter", self.name_filter) if self.name_filter else reader

    def relative_name(self, address: Column) -> Column:
        """From `_metadata.file_path`."""
        depth = len(_without_scheme(self.root).rstrip("/").split("/"))
        path = F.regexp_replace(address, r"^[^:/]+:(//[^/]*)?", "")
        return _unquoted(F.regexp_replace(path, f"^([^/]*/){{{depth}}}", ""))

    def partition_columns(self, name: Column) -> dict[str, Column]:
        """The key=value folders above a file, as strings: `007` stays `007`."""
        keys = dict.fromkeys(key for file in self.names for key in re.findall(r"([^/=]+)=[^/]*/", file))
        columns = {}
        for key in keys:
            value = F.regexp_extract(name, f"(?:^|/){''.join(f'{_HEX}{{{ord(one):x}}}' for one in key)}=([^/]*)/", 1)
            columns[unquote(key)] = F.when(~value.isin("", NULL_PARTITION), _unquoted(value))
        if self.split_pattern:
            columns.setdefault(splits.COLUMN, F.regexp_extract(name, self.split_pattern, 1))
        return columns


def _unquoted(text: Column) -> Column:
    """A % that starts no escape stands for itself. Sail's patterns cannot look ahead."""
    escapes = F.regexp_replace(F.replace(text, F.lit("%"), F.lit("%25")), "%25([0-9A-Fa-f]{2})", "%$1")
    return F.url_decode(F.replace(escapes, F.lit("+"), F.lit("%2B")))


def _without_scheme(address: str) -> str:
    return re.sub(r"^[^:/]+:(//[^/]*)?", "", address)


def list_input(spark: SparkSession, files: Files, path: str, wanted_format: str | None) -> Listing:
    root = fixed_part(files, path)
    if not files.exists(path) and not is_pattern(path):
        raise missing_input(path, spark)
    pattern = literal_path(root) if files.exists(path) else f"{literal_path(root).rstrip('/')}/{_below(path)}"
    single, stored = files.exists(path) and not files.is_folder(path), None
    if single:
        root = _by_telling_name(files, path, root)
        pattern = literal_path(root)
        root = root.rpartition("/")[0] + "/"
    elif files.exists(path) and files.is_folder(f"{root}/{streaming_sinks.LOG}"):
        pattern = f"{pattern}/*"  # or Spark would follow the log's paths, which may be stale
    journal.refuse_half_written(files, path, root)
    if files.is_object_store(root) and not single:
        stored = store_listing.find(files, root, None if files.exists(path) else _below(path))
        seen, server_bytes = list(filter(store_listing.is_visible, stored.matched)), None
    else:
        seen, server_bytes = _seen_by_spark(spark, files, path, pattern, root)
    if wanted_format in (None, *COLUMNAR) and (wanted_format or {*map(format_of, seen)} & {*COLUMNAR} or not seen):
        folders.refuse_table_files(files, path, root, seen, stored.every if stored else None)
    if stored is not None:
        every: dict[str, int | None] = dict.fromkeys(stored.matched)
    else:  # listing HDFS a second time is slow, so there only where hidden files are documents
        every = _every_file(files, path, root) if local_path(root) or wanted_format == "files" else {}
    if server_bytes is not None:
        _require_same_files(path, every, seen, server_bytes)
    asked = "" if files.exists(path) else _below(path)
    whole = Listing(root, seen, [pattern], wanted_format or "", [])
    if wanted_format == "files":
        listing = _of_documents(files, whole, [*every], single)
    else:
        names = [name for name in seen if single or not _is_passed_over(name, asked)]
        if not single:
            names = streaming_sinks.committed(files, root, names, is_whole=not asked)
        listing = _only(whole, names)
    if not listing.names and not listing.hidden:
        raise InputError(f"no file to read in {path}; Spark passes over names that start with _ or a dot")
    if wanted_format != "files":
        listing = _of_saved_dataset(files, listing) or _of_one_format(path, listing, [*every])
    if stored is None:
        return listing
    to_load, name_filter = stored.to_load(listing.names)
    return replace(listing, to_load=to_load if listing.names else [], name_filter=name_filter)


def _by_telling_name(files: Files, path: str, resolved: str) -> str:
    """A file's resolved path. A link keeps its own name if only that tells the format, as in Hugging Face's cache."""
    folder, name = os.path.split(local_path(path) or path)
    if local_path(resolved) and format_of(name) and not format_of(resolved):
        return f"{files.resolve(folder or '.').rstrip('/')}/{name}"
    return resolved


def _below(path: str) -> str:
    """What follows a pattern's fixed part."""
    first = _PATTERN.search(path)
    assert first is not None
    return path[path.rfind("/", 0, first.start()) + 1 :]


def _seen_by_spark(
    spark: SparkSession, files: Files, path: str, pattern: str, root: str
) -> tuple[list[str], int | None]:
    """The names under `root`; and their bytes, where a server's disk might be taken for the client's."""
    if not traits.of(spark).handles_files:
        steps.require_local(root)
        if not matches(files, path):
            raise missing_input(path, None)
        return sorted(name for name, size in _every_file(files, path, root).items() if size is not None), None
    on_two_disks = runtime.is_connect(spark) and local_path(root) is not None
    try:
        found = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern)
        paths = sorted(_without_scheme(unquote(address)) for address in found.inputFiles())
    except AnalysisException:
        if on_two_disks and matches(files, path):
            raise _not_shared(path, "it is not on the server") from None
        raise missing_input(path, spark) from None
    prefix = _without_scheme(root).rstrip("/") + "/"
    size = (found.select(F.sum("length")).collect()[0][0] or 0) if on_two_disks else None
    return [file[len(prefix) :] for file in paths if holds(prefix, file)], size


def _every_file(files: Files, path: str, root: str) -> dict[str, int | None]:
    """Hidden or not, by the name under `root`. One that Spark should see has its size."""
    found: dict[str, int | None] = {}
    first = _PATTERN.search(path)
    depth = 0 if first is None or files.exists(path) else path.rstrip("/").count("/", first.start()) + 1
    for match in matches(files, path):
        is_folder, parts = files.is_folder(match), match.rstrip("/").split("/")[-depth:] if depth else []
        for inner, size in files.walk(match).items():
            inner = inner or (parts or _by_telling_name(files, path, files.resolve(path)).split("/"))[-1]
            name = "/".join([*parts, inner] if is_folder else parts or [inner])
            found[name] = None if any(map(hidden.is_hidden, inner.split("/"))) else size
    return found


def _require_same_files(path: str, every: dict[str, int | None], seen: list[str], server_bytes: int) -> None:
    here = {name: size for name, size in every.items() if size is not None}
    for name in sorted(set(here) - set(seen))[:1]:
        raise _not_shared(path, f"{name} is not on the server")
    for name in sorted(set(seen) - set(every))[:1]:
        raise _not_shared(path, f"{name} is only on the server")
    if set(here) == set(seen) and sum(here.values()) != server_bytes:
        raise _not_shared(path, "its files have other sizes on the server")


def _not_shared(path: str, evidence: str) -> InputError:
    return InputError(
        f'this client and the Spark Connect server do not share the input "{path}": {evidence}; '
        "give table:NAME, or a path that both reach"
    )


def _is_passed_over(name: str, pattern: str) -> bool:
    """Spark reads whatever a wildcard matches, such as _temporary, and Parquet's summary files anywhere."""
    parts = itertools.zip_longest(name.split("/"), pattern.split("/"), fillvalue="")
    return any(hidden.is_hidden(part) and not asked.startswith(("_", ".")) for part, asked in parts)


def _only(whole: Listing, names: list[str]) -> Listing:
    if names == whole.names:
        return whole
    return replace(whole, names=names, to_load=[literal_path(whole.path_of(name)) for name in names])


def _of_saved_dataset(files: Files, whole: Listing) -> Listing | None:
    found = None
    if whole.format in ("", "arrow"):
        found = saved_datasets.data_files(whole.names, lambda name: files.read(whole.path_of(name)))
    if not found:
        return None
    pattern = splits.SAVED if any(found.values()) else None
    return replace(_only(whole, sorted(found)), format="arrow", split_pattern=pattern)


def with_splits(listing: Listing) -> Listing:
    """With a pattern for the splits, if the files' names tell them."""
    pattern = listing.split_pattern or splits.pattern_for(listing.names)
    names = splits.names_in(pattern, listing.names) if pattern else []
    if len(names) < 2:
        return listing
    note = f'the splits {", ".join(names)} are read as one corpus, with the column "{splits.COLUMN}"'
    return replace(listing, split_pattern=pattern, notes=[*listing.notes, note])


def _of_one_format(path: str, whole: Listing, every: list[str]) -> Listing:
    data = [name for name in whole.names if not _ABOUT_THE_DATA.fullmatch(name)] or whole.names
    chosen = whole.format or _one_format(path, data)
    data = whole.names if chosen == "text" else data
    names = [name for name in data if format_of(name) == chosen] or data
    unseen = [name for name in set(every) - set(whole.names) if not hidden.kept_by_a_tool(name)]
    notes = _left_out(set(whole.names) - set(names), f"that are not {chosen}")
    notes += _left_out(
        [name for name in unseen if format_of(name) == chosen], "with a name that starts with _ or a dot"
    )
    return replace(_only(whole, names), format=chosen, notes=notes)


def _of_documents(files: Files, whole: Listing, every: list[str], single: bool) -> Listing:
    marks = {name: mark for name in every if not single and (mark := hidden.kept_by_a_tool(name))}
    wanted = sorted(set(every) - set(marks))
    read = {
        name: hidden.read_text_file(files, whole.path_of(name))
        for name in wanted
        if hidden.is_hidden(name.rpartition("/")[2])
    }
    marks.update({name: name for name, content in read.items() if content is None})
    names, seen = [name for name in wanted if name not in read], set(whole.names)
    covered, to_load = (seen, whole.to_load) if seen and seen <= set(names) else (set(), [])
    to_load = [*to_load, *(literal_path(whole.path_of(name)) for name in names if name not in covered)]
    kinds = ", ".join(mark for mark, _ in Counter(marks.values()).most_common(3))
    notes = [f"left out {len(marks):,} file(s) that programs keep for themselves, such as {kinds}"] * bool(marks)
    contents = {name: content for name, content in read.items() if content is not None}
    return replace(whole, names=names, to_load=to_load, notes=notes, hidden=contents)


def _left_out(names: Collection[str], why: str) -> list[str]:
    return [f"left out {len(names):,} file(s) {why}, such as {min(names)}"] if names else []


def missing_input(path: str, spark: SparkSession | None) -> InputError:
    if spark is not None and runtime.is_connect(spark) and not runtime.is_one_process(spark):
        return InputError(
            f'input "{path}" not found; give table:NAME, or a path that both this client and the Connect server reach'
        )
    return InputError(f'input "{path}" not found; give a file, a folder, a pattern, or table:NAME')


def _one_format(path: str, names: list[str]) -> str:
    kinds = Counter(map(format_of, names))
    if len(kinds) == 1 and None not in kinds:
        return str(next(iter(kinds)))
    odd = min(names, key=lambda name: (format_of(name) is not None, kinds[format_of(name)]))
    if odd.lower().rpartition(".")[2] in _ARCHIVES:
        raise InputError(f"cannot read {odd}; unpack it, or save it as CSV")
    if without_codec(odd).lower().endswith(".warc"):
        raise InputError(f"{odd} has raw pages; extract their text, or take the crawl's WET files")
    problem = f"cannot tell the format of {odd}" if len(kinds) == 1 else f"{path} mixes formats ({odd})"
    raise InputError(f"{problem}; pass --format, one of: {', '.join(ENDINGS)}, files, uci")
