"""Output files that are made in a scratch folder and then moved: Python's, and those of --keep-files."""

from __future__ import annotations

import functools
import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import FILE_BYTES, Batches
from spark_bcs.engine import partitioning, shared_folders
from spark_bcs.engine.base import Engine
from spark_bcs.engine.files import Files, literal_path, spark_path
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.io.finding import hidden
from spark_bcs.io.finding.listing import ENDINGS, Listing, format_of, without_codec
from spark_bcs.io.formats import unpacking
from spark_bcs.io.formats.csv import writing as csv_writing
from spark_bcs.io.formats.encoding import COMPRESSED_ENDINGS
from spark_bcs.io.formats.records import Block
from spark_bcs.io.inputs.sources import Sources
from spark_bcs.io.origin import FILE, PLACE
from spark_bcs.io.outputs import encoders
from spark_bcs.io.outputs.output_formats import WriteOptions
from spark_bcs.lake import folders
from spark_bcs.values import columns

_CODECS = {"jsonl": ("gzip", "bzip2", "zstd"), "csv": ("gzip", "bzip2")}


def is_needed(engine: Engine, how: WriteOptions, rows: int) -> bool:
    has_own_names = how.origin.files is not None or (rows > 0 and _names_splits(how))
    return has_own_names or _is_encoded(engine, how)


def _names_splits(how: WriteOptions) -> bool:
    """Hugging Face's `load_dataset` passes over a folder named split=test, and tells a split by its files' names."""
    return how.split_col in how.partition_by and how.format not in folders.FORMATS


def _is_encoded(engine: Engine, how: WriteOptions) -> bool:
    """Whether Python makes the bytes. Spark's writers lack zstd for text, Arrow's types, whole lines and TSV."""
    if how.format == "csv" and how.origin.dialect is not None:
        return True
    if how.format == "jsonl" and (how.compression == "zstd" or how.origin.in_line is not None):
        return True
    return how.format not in engine.native_formats or (how.format == "parquet" and how.origin.needs_pyarrow)


def output_names(how: WriteOptions) -> dict[str, tuple[str, str | None]]:
    """For each input file, its output's name and compression. A name changes only where it would be untrue."""
    names: dict[str, tuple[str, str | None]] = {}
    taken: dict[str, str] = {}
    for name in how.origin.files or ():
        own = unpacking.codec_of(name)
        codec = how.compression or (own if own in _CODECS.get(how.format, ()) else None)
        new = without_codec(name)
        if format_of(name) != how.source and how.origin.dialect is None:
            stem, dot, ending = new.rpartition(".")
            is_known = dot and any(ending.lower() in endings for endings in ENDINGS.values())
            new = f"{stem if is_known else new}.{how.format}"
        if how.format in _CODECS:
            new += name[len(without_codec(name)) :] if own and codec == own else COMPRESSED_ENDINGS[codec]
        if taken.setdefault(new, name) != name:
            raise InputError(f"--keep-files would write both {taken[new]} and {name} as {new}; rename one")
        names[name] = new, codec
    return names


@dataclass(frozen=True)
class Drafts:
    store: Store
    files: Files
    folder: str

    def write(self, how: WriteOptions, df: DataFrame, rows: int, role: str, size: float | None) -> dict[str, str]:
        """Returns the path of each file by the name that it is to get. `role` names the rows in a message."""
        if how.origin.files is not None:
            return self._by_input_file(how, df, rows, role)
        if size is not None and not how.partition_by:
            df = df.coalesce(max(1, round(size / FILE_BYTES)))
        written = self._save(how, df, "rows", list(how.partition_by))
        self._require_rows([(how, written)], rows, role)
        if _names_splits(how):
            written = {_with_split(name, how.partition_by.index(how.split_col)): path for name, path in written.items()}
        if not _is_encoded(self.store.engine, how):
            return written
        ending = encoders.encoded(how, df, how.partition_by)[1].ending
        # Through Spark's text writer, every file is named as text.
        named = {_with_ending(name, ending): path for name, path in written.items()}
        return named or {f"part-00000{ending}": self._put("empty", self._empty(how, df))}

    def _by_input_file(self, how: WriteOptions, df: DataFrame, rows: int, role: str) -> dict[str, str]:
        """Each input file's rows go to a subfolder, which is named by the hash of that file's name."""
        names, saved = output_names(how), []
        paths: dict[str, str] = {}
        codecs, subfolder = {codec for _, codec in names.values()}, columns.helper_name("file")
        for codec in codecs:
            own, compressed = {name for name in names if names[name][1] == codec}, replace(how, compression=codec)
            chosen = df if len(codecs) == 1 else df.where(F.col(FILE).isin(*own))
            placed = chosen.withColumn(subfolder, F.sha2(F.col(FILE), 256)).drop(FILE)
            written = self._save(compressed, placed, str(codec), [subfolder], order=PLACE)
            saved.append((compressed, written))
            by_hash = {name.partition("/")[0].partition("=")[2]: path for name, path in written.items()}
            shared_folders.require_rows(len(by_hash), len(written), role)
            paths |= {names[name][0]: by_hash[_hash_of(name)] for name in own if _hash_of(name) in by_hash}
            emptied = [names[name][0] for name in own if _hash_of(name) not in by_hash]
            if emptied:
                content = self._empty(compressed, df.drop(FILE, PLACE))
                paths |= side_by_side(functools.partial(self._put, content=content), emptied)
        self._require_rows(saved, rows, role)
        return paths

    def _save(
        self, how: WriteOptions, df: DataFrame, name: str, by: list[str], order: str | None = None
    ) -> dict[str, str]:
        """Writes to the subfolder `name`, like `Engine.write_encoded`. Returns the files by their paths below it."""
        engine, target = self.store.engine, f"{self.folder}/{name}"
        if _is_encoded(engine, how):
            rows, encoder = encoders.encoded(how, df, by if order is None else [*by, order])
            engine.write_encoded(rows, encoder, target, by, order)
        else:
            writer = how.configured(partitioning.for_files(how.shaped(df), by, order).write).partitionBy(*by)
            writer.options(**shared_folders.writer_options(self.files, target), maxRecordsPerFile=0).save(
                spark_path(target)
            )
        found = self.files.walk(target).items()
        return {one: f"{target}/{one}" for one, size in found if size and not hidden.is_hidden(one.rpartition("/")[2])}

    def _empty(self, how: WriteOptions, df: DataFrame) -> bytes:
        """A file of the format, with no rows."""
        if _is_encoded(self.store.engine, how):
            return b"".join(encoders.encoded(how, df, ())[1].chunks(iter(())))
        return b"".join(map(self.files.read, self._save(how, df.limit(0), columns.helper_name("none"), []).values()))

    def _put(self, name: str, content: bytes) -> str:
        path = f"{self.folder}/empty/{_hash_of(name)}"
        self.files.write(path, content)
        return path

    def _require_rows(self, saved: list[tuple[WriteOptions, dict[str, str]]], rows: int, role: str) -> None:
        with shared_folders.naming_lost_files(role):
            found = sum(self._count(how, sorted(written.values())) for how, written in saved if written)
        shared_folders.require_rows(found, rows, role)

    def _count(self, how: WriteOptions, paths: list[str]) -> int:
        """The rows of these files, as the executors read them back."""
        engine, is_csv, dialect = self.store.engine, how.format == "csv", how.origin.dialect
        if not _is_encoded(engine, how):
            return how.read_back(engine.spark, paths).count()
        if how.format == "parquet":
            return engine.read_parquet(paths, "unread long").count()

        def count(block: Block, chunks: Iterator[bytes]) -> Batches:
            found = csv_writing.count_rows(block, chunks, dialect) if is_csv else _line_feeds(chunks)
            yield pa.record_batch([[found]], ["rows"])

        names = [path[len(self.folder) + 1 :] for path in paths]
        listing = Listing(self.folder, names, list(map(literal_path, paths)), "text")
        sources = Sources(self.store, listing, codec="zstd" if how.compression == "zstd" else None)
        with sources.reading():
            return sum(row[0] for row in sources.texts(count, "rows long").collect())


def _hash_of(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()


def _with_split(name: str, depth: int) -> str:
    """The file's own name then starts with the value of its folder at that depth, if that is a plain word."""
    *parents, own = name.split("/")
    split = parents[depth].partition("=")[2]
    return "/".join([*parents, f"{split}-{own}"]) if re.fullmatch(r"[^\W_]\w{0,30}", split) else name


def _with_ending(name: str, ending: str) -> str:
    return name if name.endswith(ending) else name.rpartition(".txt")[0] + ending


def _line_feeds(chunks: Iterator[bytes]) -> int:
    return sum(int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))) for chunk in chunks)
