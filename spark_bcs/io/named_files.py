"""Output files that Spark cannot name or write by itself. They are made in a scratch folder, and then moved."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import columns, sharing, traits
from spark_bcs.engine.batching import FILE_BYTES, Batches
from spark_bcs.engine.files import Files, literal_path, spark_path
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.io import encoding_files, hidden, local_files
from spark_bcs.io.encoding_files import Encoder
from spark_bcs.io.listing import ENDINGS, Listing, format_of, without_codec
from spark_bcs.io.origin import FILE, JSON_LINE, PLACE
from spark_bcs.io.output_formats import JSON_OPTIONS, Writing
from spark_bcs.io.parsing import unpacking
from spark_bcs.io.parsing.records import Block
from spark_bcs.io.sources import Sources

_ENDINGS = {"gzip": ".gz", "bzip2": ".bz2", "zstd": ".zst", None: ""}
_CODECS = {"jsonl": ("gzip", "bzip2", "zstd"), "csv": ("gzip", "bzip2")}
_FOLDER = "file"


def is_needed(how: Writing) -> bool:
    by_python = (how.format, how.compression) == ("jsonl", "zstd") or (
        how.format == "parquet" and how.origin.needs_pyarrow
    )
    return bool(by_python) or how.origin.in_line is not None or how.origin.files is not None


def output_names(how: Writing) -> dict[str, tuple[str, str | None]]:
    """For each input file, its output's name and compression. A name changes only where it would be untrue."""
    names: dict[str, tuple[str, str | None]] = {}
    taken: dict[str, str] = {}
    for name in how.origin.files or ():
        own = unpacking.codec_of(name)
        codec = how.compression or (own if own in _CODECS.get(how.format, ()) else None)
        new = without_codec(name)
        if format_of(name) != how.source:
            stem, dot, ending = new.rpartition(".")
            is_known = dot and any(ending.lower() in endings for endings in ENDINGS.values())
            new = f"{stem if is_known else new}.{how.format}"
        if how.format in _CODECS:
            new += name[len(without_codec(name)) :] if own and codec == own else _ENDINGS[codec]
        if taken.setdefault(new, name) != name:
            raise InputError(f"--keep-files would write both {taken[new]} and {name} as {new}; rename one")
        names[name] = new, codec
    return names


@dataclass(frozen=True)
class Drafts:
    store: Store
    files: Files
    folder: str

    def write(self, how: Writing, df: DataFrame, rows: int, role: str, size: float | None) -> dict[str, str]:
        """Returns the path of each file by the name that it is to get."""
        if not traits.of(self.store.spark).handles_files:
            return self._on_this_disk(how, df, rows, role, size)
        if how.origin.files is not None:
            return self._by_input_file(how, df, rows, role)
        shaped = how.shaped(df, size)
        written = self._save(
            how,
            shaped.sortWithinPartitions(*map(columns.quoted, how.partition_by)) if how.partition_by else shaped,
            list(how.partition_by),
            "rows",
        )
        sharing.require_readable(self._read_back(how, written), rows, role)
        ending = ".parquet" if how.format == "parquet" else f".json{_ENDINGS[how.compression]}"
        named = {name.rpartition(".txt")[0] + ending: path for name, path in written.items()}
        return named or {f"part-00000{ending}": self._put("empty", self._empty(how, df))}

    def _on_this_disk(self, how: Writing, df: DataFrame, rows: int, role: str, size: float | None) -> dict[str, str]:
        """Here the rows are still in their files' order."""
        names, shaped, paths, counted = output_names(how), how.escaped(df), {}, 0
        nothing = shaped.drop(FILE, PLACE)
        if how.origin.files is None:
            shaped = shaped.coalesce(1) if size is not None and size < FILE_BYTES else shaped
            written = local_files.write(how, shaped, self.folder, list(how.partition_by), whole=False)
            paths, counted = {name: f"{self.folder}/{name}" for name in written}, sum(written.values())
            names = {} if written else {"": (f"part-00000{local_files.ending_of(how)}", how.compression)}
        for codec in {codec for _, codec in names.values()} if how.origin.files else ():
            own = {hashlib.sha256(name.encode()).hexdigest(): name for name in names if names[name][1] == codec}
            rest = shaped if len(own) == len(names) else shaped.where(F.col(FILE).isin(*own.values()))
            placed = rest.withColumn(FILE, F.sha2(F.col(FILE), 256)).drop(PLACE)
            written = local_files.write(replace(how, compression=codec), placed, self.folder, [FILE], whole=True)
            paths |= {names[own[one.partition("/")[0].partition("=")[2]]][0]: f"{self.folder}/{one}" for one in written}
            counted += sum(written.values())
        sharing.require_rows(counted, rows, role)
        for new, codec in (one for one in names.values() if one[0] not in paths):
            paths[new] = f"{self.folder}/empty/{hashlib.sha256(new.encode()).hexdigest()}"
            local_files.write_empty(replace(how, compression=codec), nothing, paths[new])
        return paths

    def _by_input_file(self, how: Writing, df: DataFrame, rows: int, role: str) -> dict[str, str]:
        names, paths, counted = output_names(how), {}, []
        codecs, folder = {codec for _, codec in names.values()}, columns.helper_name(_FOLDER)
        for codec in codecs:
            own, one = {name for name in names if names[name][1] == codec}, replace(how, compression=codec)
            rest = df if len(codecs) == 1 else df.where(F.col(FILE).isin(*own))
            placed = one.shaped(rest).withColumn(folder, F.sha2(F.col(FILE), 256))
            written = self._save(
                one, placed.repartition(folder).sortWithinPartitions(folder, PLACE), [folder], str(codec)
            )
            counted.append(self._read_back(one, written))
            by_hash = {name.partition("/")[0].partition("=")[2]: path for name, path in written.items()}
            sharing.require_rows(len(by_hash), len(written), role)
            found = {name: by_hash.get(hashlib.sha256(name.encode()).hexdigest()) for name in own}
            emptied = [names[name][0] for name, path in found.items() if path is None]
            content = self._empty(one, df) if emptied else b""
            paths.update(side_by_side(lambda name, content=content: self._put(name, content), emptied))  # type: ignore[misc]
            paths.update({names[name][0]: path for name, path in found.items() if path is not None})
        sharing.require_rows(sum(one.count() for one in counted), rows, role)
        return paths

    def _save(self, how: Writing, df: DataFrame, folders: list[str], name: str) -> dict[str, str]:
        """`df` is shaped, and sorted by `folders`. Returns the files that have rows, by their path below the folder."""
        target, df = f"{self.folder}/{name}", df.drop(FILE, PLACE)
        cells, encoder = self._body(how, df, folders)
        body = df.select(*cells, *map(columns.quoted, folders))
        if encoder is not None:
            writer = encoding_files.writer(body, encoder, folders)
        elif how.format == "jsonl":
            writer = body.write.format("text").options(compression=how.compression or "none", lineSep="\n")
        else:
            writer = how.configured(body.write)
        writer = writer.options(**sharing.writer_options(self.files, target), maxRecordsPerFile=0)
        (writer.partitionBy(*folders) if folders else writer).save(spark_path(target))
        found = self.files.walk(target).items()
        return {one: f"{target}/{one}" for one, size in found if size and not hidden.is_hidden(one.rpartition("/")[2])}

    def _body(self, how: Writing, df: DataFrame, folders: list[str]) -> tuple[list[Column], Encoder | None]:
        names = [name for name in df.columns if name not in (*folders, JSON_LINE)]
        if how.format == "jsonl":
            line = _line(names, how.origin.in_line).alias(columns.helper_name("line"))
            return [line], encoding_files.ZSTD_LINES if how.compression == "zstd" else None
        own = list(map(columns.quoted, names))
        if how.format != "parquet" or not how.origin.needs_pyarrow:
            return own, None
        return own, encoding_files.parquet(df.select(*own).schema, how.origin, how.compression)

    def _empty(self, how: Writing, df: DataFrame) -> bytes:
        """A file of the format, with no rows."""
        nothing, name = replace(how, partition_by=()).shaped(df).drop(FILE, PLACE).limit(0), columns.helper_name("none")
        encoder = self._body(how, nothing, [])[1]
        if encoder is not None:
            return b"".join(encoder.encode(iter(())))
        return b"".join(map(self.files.read, self._save(how, nothing, [], name).values()))

    def _put(self, name: str, content: bytes) -> str:
        path = f"{self.folder}/empty/{hashlib.sha256(name.encode()).hexdigest()}"
        self.files.write(path, content)
        return path

    def _read_back(self, how: Writing, written: dict[str, str]) -> DataFrame:
        paths = sorted(written.values())
        if (how.format, how.compression) != ("jsonl", "zstd") or not paths:
            return how.read_back(self.store.spark, paths)

        def count(block: Block, chunks: Iterator[bytes]) -> Batches:
            return (pa.RecordBatch.from_pydict({"line": pa.nulls(one.count(b"\n"), pa.bool_())}) for one in chunks)

        names = [path[len(self.folder) + 1 :] for path in paths]
        listing = Listing(self.folder, names, list(map(literal_path, paths)), "text", [])
        return Sources(self.store, listing, codec="zstd").texts(count, "line boolean")


def _line(names: list[str], in_line: frozenset[str] | None) -> Column:
    """The input's own line, if there is one, with the other columns spliced in before its last brace."""
    added = [columns.quoted(name) for name in names if name not in (in_line or ())]
    fields = F.to_json(F.struct(*added), JSON_OPTIONS) if added else None
    if in_line is None or fields is None:
        return F.col(JSON_LINE) if fields is None else fields
    line, blanks = F.col(JSON_LINE).cast("binary"), r"' \t\r'"
    end = F.expr(f"octet_length(trim(TRAILING {blanks} FROM {JSON_LINE}))")
    comma = F.expr(rf"if(startswith(trim(LEADING '{{ \t\r' FROM {JSON_LINE}), '}}'), '', ',')")
    middle = F.concat(comma, fields.substr(F.lit(2), F.length(fields))).cast("binary")
    return F.concat(line.substr(F.lit(1), end - 1), middle, line.substr(end + 1, F.length(line))).cast("string")
