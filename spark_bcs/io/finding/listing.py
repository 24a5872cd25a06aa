"""Which files an INPUT names, and what format they are in."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from spark_bcs.engine.files import NULL_PARTITION, Files, local_path
from spark_bcs.errors import InputError
from spark_bcs.io import journal
from spark_bcs.io.finding import hidden, patterns, saved_datasets, splits, streaming_sinks
from spark_bcs.io.finding.patterns import MatchedFiles
from spark_bcs.io.formats import unpacking
from spark_bcs.lake import folders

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
_RANDOM_PART = r"-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_HEX = "\\x"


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
    notes: list[str] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)
    hidden: dict[str, bytes] = field(default_factory=dict)
    name_filter: str | None = None
    split_pattern: str | None = None  # gives a file's split from its name
    folder_column: str | None = None  # the name of a column for the first folder in a file's name
    text_columns: Collection[str] = ()  # these are read as text if the files differ in their type
    is_output: bool = False  # an earlier run wrote the files

    def path_of(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}"

    def reader(self, spark: SparkSession) -> DataFrameReader:
        reader = spark.read.option("recursiveFileLookup", True)
        return reader.option("pathGlobFilter", self.name_filter) if self.name_filter else reader

    def load(self, spark: SparkSession, source: str) -> DataFrame:
        return self.reader(spark).format(source).load(self.to_load)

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
        if self.folder_column:
            columns[self.folder_column] = F.substring_index(name, "/", 1)
        return columns

    def name_in_ids(self, name: Column) -> Column:
        """A file's name, for made ids. An earlier run's lose their random part, so that reruns give the same."""
        if self.is_output and len({re.sub(_RANDOM_PART, "", one) for one in self.names}) == len(self.names):
            return F.regexp_replace(name, _RANDOM_PART, "")
        return name


def _unquoted(text: Column) -> Column:
    """A % that starts no escape stands for itself. Sail's patterns cannot look ahead."""
    escapes = F.regexp_replace(F.replace(text, F.lit("%"), F.lit("%25")), "%25([0-9A-Fa-f]{2})", "%$1")
    return F.url_decode(F.replace(escapes, F.lit("+"), F.lit("%2B")))


def _without_scheme(address: str) -> str:
    return re.sub(r"^[^:/]+:(//[^/]*)?", "", address)


def list_input(files: Files, path: str, wanted_format: str | None) -> Listing:
    """The one listing of an input, for every engine and file system."""
    root, pattern = patterns.split(files, path)
    is_one_file = pattern is None and not files.is_folder(path)
    if is_one_file:
        if not files.exists(path):
            raise missing_input(path)
        folder, _, name = _by_telling_name(files, path, root).rpartition("/")
        found = MatchedFiles(f"{folder}/", [name], {name: files.walk(root)[""]}, [name])
    else:
        found = patterns.find(files, root, pattern)
        if pattern is not None and not found.matched:
            raise missing_input(path)
    journal.refuse_half_written(files, path, found.root)
    names = [name for name in found.matched if not _is_skipped(name, pattern or "")]
    if wanted_format in COLUMNAR or (wanted_format is None and (not names or {*map(format_of, names)} & {*COLUMNAR})):
        folders.refuse_table_files(files, path, found.root, names, found.every if pattern is None else None)
    listing = Listing(found.root, names, [], wanted_format or "")
    if wanted_format == "files":
        listing = _of_documents(files, listing, found.matched, is_one_file)
    elif not is_one_file:
        listing = replace(listing, names=streaming_sinks.committed(files, found.root, names, is_whole=pattern is None))
    if not listing.names and not listing.hidden:
        raise InputError(f"no file to read in {path}; names that start with _ or a dot are skipped")
    if wanted_format != "files":
        listing = _of_saved_dataset(files, listing) or _of_one_format(path, listing, found.matched)
    to_load, name_filter = found.to_load(listing.names)
    sizes = {name: found.every[name] for name in listing.names}
    return replace(listing, to_load=to_load, name_filter=name_filter, sizes=sizes)


def _by_telling_name(files: Files, path: str, resolved: str) -> str:
    """A file's resolved path. A link keeps its own name if only that tells the format, as in Hugging Face's cache."""
    folder, name = os.path.split(local_path(path) or path)
    if local_path(resolved) and format_of(name) and not format_of(resolved):
        return f"{files.resolve(folder or '.').rstrip('/')}/{name}"
    return resolved


def _is_skipped(name: str, pattern: str) -> bool:
    """Whether a file is hidden, or lies in a hidden folder that the pattern does not spell out."""
    *parents, last = name.split("/")
    asked = itertools.chain(pattern.split("/"), itertools.repeat(""))
    in_hidden = any(hidden.is_hidden(part) and not own.startswith(("_", ".")) for part, own in zip(parents, asked))
    return in_hidden or hidden.is_hidden(last)


def _of_saved_dataset(files: Files, whole: Listing) -> Listing | None:
    found = None
    if whole.format in ("", "arrow"):
        found = saved_datasets.data_files(whole.names, lambda name: files.read(whole.path_of(name)))
    if not found:
        return None
    pattern = splits.SAVED if any(found.values()) else None
    return replace(whole, names=sorted(found), format="arrow", split_pattern=pattern)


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
    return replace(whole, names=names, format=chosen, notes=notes)


def _of_documents(files: Files, whole: Listing, every: list[str], single: bool) -> Listing:
    marks = {name: mark for name in every if not single and (mark := hidden.kept_by_a_tool(name))}
    wanted = sorted(set(every) - set(marks))
    read = {
        name: hidden.read_text_file(files, whole.path_of(name))
        for name in wanted
        if hidden.is_hidden(name.rpartition("/")[2])
    }
    marks.update({name: name for name, content in read.items() if content is None})
    names, notes = [name for name in wanted if name not in read], []
    if marks:
        kinds = ", ".join(mark for mark, _ in Counter(marks.values()).most_common(3))
        notes.append(f"left out {len(marks):,} file(s) that programs keep for themselves, such as {kinds}")
    contents = {name: content for name, content in read.items() if content is not None}
    return replace(whole, names=names, notes=notes, hidden=contents)


def _left_out(names: Collection[str], why: str) -> list[str]:
    return [f"left out {len(names):,} file(s) {why}, such as {min(names)}"] if names else []


def missing_input(path: str) -> InputError:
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
