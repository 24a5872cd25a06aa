"""A command's INPUT as a DataFrame, with its value column and its id column."""

from __future__ import annotations

import functools
import re
from dataclasses import replace

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_bcs.engine.files import Files
from spark_bcs.engine.files.changes import Watch
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError, input_error_behind, spark_reason
from spark_bcs.io.finding import outputs, splits
from spark_bcs.io.finding.listing import COLUMNAR, Listing, list_input, with_splits
from spark_bcs.io.inputs import arrow_input, choosing, columnar_input, mixes, parsed, text_formats
from spark_bcs.io.inputs.corpus import MADE_ID, Corpus, ReadOptions, free_name, id_column
from spark_bcs.io.inputs.parsed import Parsed
from spark_bcs.io.origin import FILE, JSON_LINE, PLACE
from spark_bcs.kernels import layout
from spark_bcs.kernels.text import chat
from spark_bcs.lake import finding
from spark_bcs.lake.catalog import TABLE_PREFIX
from spark_bcs.names import matching_name
from spark_bcs.values import checks, columns, compared, conversations, ids, media

_FILES_NAMED = 10
_NOT_FOR_SPARK = re.compile(
    "Illegal Parquet type|PARQUET_TYPE_|CANNOT_MERGE|Failed (to merge|merging)|UNSUPPORTED_TIME"
)


def read_corpus(store: Store, files: Files, path: str, reading: ReadOptions, *, is_reference: bool = False) -> Corpus:
    with store.step("read"):
        corpus = read_rows(store, files, path, reading)
        if reading.id_col is None and _has_clashing_made_ids(corpus):
            new_ids = free_name(corpus.df.columns, corpus.id_col)
            note = f'ids that earlier runs made repeat in "{corpus.id_col}", so new ones are made in "{new_ids}"'
            corpus = read_rows(store, files, path, replace(reading, new_ids=new_ids))
            corpus.notes.append(note)
        shown, ruled_out = corpus.shown, {corpus.id_col, *corpus.folder_columns}
        if corpus.made_ids:  # the ids of earlier runs are no document either
            ruled_out |= {name for name in shown.columns if re.fullmatch(r"(?i)id(_\d+)?", name)}
        named = reading.columns or corpus.columns
        try:
            corpus.columns = choosing.compared_columns(shown, named, reading.usual_columns, ruled_out)
        except InputError as error:
            if corpus.format in ("csv", "tsv") and reading.dialect.has_header:
                raise InputError(f"{error}; or, if those are no names, --no-header or --header-line") from None
            raise
        for name in corpus.columns:
            _take_turns_as_json(corpus, name)
            _take_sketches_as_base64(corpus, name)
        if corpus.format == "libsvm" and "items" in corpus.columns:
            checks.refuse_dense(shown, "items", F.col("values"), F.array_min("items"), F.array_max("items") + 1)
        sides = (corpus.df if name in corpus.stand_ins else shown for name in corpus.columns)
        each = zip(sides, corpus.compared, corpus.columns)
        parts = [compared.Part(*columns.find(df, own), name) for df, own, name in each]
        if len(parts) > 1 or compared.has_text(parts[0].kind):  # a set has no fields
            wanted = () if reading.media is None and reading.columns else reading.media
            corpus.media = choosing.media_columns(shown, wanted, {*ruled_out, *corpus.columns})
        compared.value_of(parts, None, join=False)
        row_id = ids.find(shown, corpus.id_col)
        may_be_numbers = corpus.format in ("csv", "tsv") and not corpus.made_ids
        if may_be_numbers and shown.where(~row_id.rlike(ids.WHOLE_NUMBER)).isEmpty():
            corpus.id_key = ids.numeric_key(row_id)
        corpus.notes[:0] = [
            note for name in corpus.columns for note in _on_files_lacking(corpus, name, path, is_reference)
        ]
    if not named and not matching_name(list(reading.documents), corpus.columns[0]):
        corpus.notes.append(f'there is no column "text", so "{corpus.columns[0]}" is compared; --column names another')
    if corpus.media and reading.media is None:
        listed = ", ".join(f'"{name}"' for name in corpus.media)
        corpus.notes.append(f"rows are compared by their media too, in {listed}; --column leaves those out")
    return corpus


def _take_turns_as_json(corpus: Corpus, name: str) -> None:
    """If the column has a conversation's turns as JSON strings, it gets a stand-in that is a conversation."""
    if name in corpus.stand_ins:
        return
    column, kind = columns.find(corpus.shown, name)
    if kind.simpleString() == "array<string>":
        first = corpus.df.select(F.get(F.array_compact(column), 0).cast("binary").alias("turn")).dropna().first()
        if first is not None and chat.is_turn_as_json(bytes(first[0]).decode(errors="replace")):
            corpus.stand_ins[name] = columns.helper_name("compared")
            corpus.df = corpus.df.withColumn(corpus.stand_ins[name], conversations.of_json_strings(column))


def _take_sketches_as_base64(corpus: Corpus, name: str) -> None:
    """JSON and CSV hold sketches so. The column then gets a stand-in that has their bytes."""
    if name in corpus.stand_ins or name.lower() == "text":
        return
    column, kind = columns.find(corpus.shown, name)
    if columns.is_string(kind):
        column = F.trim(column)
        first = corpus.df.where(column != "").select(column.cast("binary")).first()
        if first is not None and layout.is_sketch_as_base64(bytes(first[0])):
            corpus.stand_ins[name] = columns.helper_name("compared")
            corpus.df = corpus.df.withColumn(corpus.stand_ins[name], F.unbase64(F.when(column != "", column)))


def _has_clashing_made_ids(corpus: Corpus) -> bool:
    """As when the kept rows of two runs are read together, and each input had a file of the same name."""
    if corpus.made_ids or corpus.format is None or dict(corpus.df.dtypes).get(corpus.id_col) != "string":
        return False
    given = corpus.df.select(columns.quoted(corpus.id_col).alias("id"))
    if not any(re.search(r":\d{9,}$", row["id"] or "") for row in given.head(1)):
        return False
    repeated = given.groupBy("id").count().where("count > 1")
    return not repeated.where(F.col("id").rlike(MADE_ID)).isEmpty()


def read_rows(store: Store, files: Files, path: str, reading: ReadOptions) -> Corpus:
    """With no column chosen yet."""
    table = finding.lake_table(store.spark, files, path, reading.kind)
    if table is not None or path.startswith(TABLE_PREFIX) or not reading.lists_files:
        version = finding.pinned(store, table, reading.options) if table else None
        reading = replace(reading, format=table.format) if table else reading
        df = version.rows if version else from_spark_source(store.spark, path, reading)
        corpus = Corpus(df, repeatable=version is not None, notes=[*table.notes] if table else [], version=version)
        corpus.id_col, corpus.made_ids = id_column(df.columns, reading)
        if corpus.made_ids:  # a table's rows have no place
            numbered = ids.by_content(df, corpus.id_col, f"{path.removeprefix(TABLE_PREFIX)}:")
            corpus = replace(corpus, df=parsed.persisted(store, numbered).df, repeatable=True)
        return corpus
    listing = list_input(files, path, reading.kind)
    is_whole_folder = listing.format != "files" and files.resolve(path) == listing.root.rstrip("/")
    report = outputs.report_on_rows(files, listing.root) if is_whole_folder else {}
    listing = replace(listing, is_output=bool(report))
    folders = {name.partition("/")[0] for name in listing.names}
    sources = [one for one in outputs.sources_of_mix(report) if one.name in folders]
    if not sources or len(sources) < len(folders):
        return _from_listing(store, files, path, listing, reading)
    listing = replace(listing, folder_column=mixes.FOLDER, text_columns={one.id_col for one in sources})
    corpus = _from_listing(store, files, path, listing, mixes.reading_for(sources, reading))
    return mixes.with_sources(corpus, sources, reading)


def _from_listing(store: Store, files: Files, path: str, listing: Listing, reading: ReadOptions) -> Corpus:
    as_bytes = functools.partial(listing.load, store.spark, "binaryFile")
    store.engine.require_sees(f'the input "{path}"', listing.root, listing.sizes, as_bytes)
    if reading.with_splits and listing.format != "files":
        listing = with_splits(listing)
    is_read_again = listing.format in COLUMNAR or (listing.format == "files" and reading.with_files)
    watch = Watch(files, [*map(listing.path_of, listing.names)]) if is_read_again else None
    try:
        corpus = _from_files(store, files, listing, reading)
    except InputError:
        raise
    except Exception as error:
        raise input_error_behind(error, listing.format) or error from None
    corpus.notes[:0] = listing.notes
    corpus.format, corpus.watch = listing.format, watch
    if splits.COLUMN in listing.partition_columns(F.lit("")):
        corpus.precedence = splits.precedence(columns.quoted(splits.COLUMN))
    if reading.with_files:
        corpus.origin = replace(corpus.origin, files=[*listing.names, *listing.hidden], root=listing.root)
    return corpus


def _from_files(store: Store, files: Files, listing: Listing, reading: ReadOptions) -> Corpus:
    if listing.format in COLUMNAR and listing.format in store.engine.native_formats:
        footers = columnar_input.footers_of(files, listing)
        try:
            if reading.options or not any(footer.needs_pyarrow for footer in footers):
                return columnar_input.read(store, listing, reading, footers)
        except Exception as error:
            if listing.format != "parquet" or reading.options or not _NOT_FOR_SPARK.search(str(error)):
                raise
    elif reading.options:
        raise InputError(
            f"--option does not apply to {listing.format}; use --delimiter, --quoting, --encoding or --header-line"
        )
    if listing.format in ("parquet", "arrow"):
        return _from_parsed(arrow_input.read(store, listing), listing, reading)
    fields = None
    if reading.needed is not None:
        media_names = media.NAMES if reading.media is None else reading.media
        fields = (*reading.needed, *media_names, reading.id_col or "id", reading.made_id_col)
    dialect = replace(reading.dialect, documents=reading.documents, fields=fields)
    found = text_formats.read(
        store, listing, dialect, set_aside_bad=reading.set_aside_bad, with_lines=reading.with_lines
    )
    return _from_parsed(found, listing, reading)


def _on_files_lacking(corpus: Corpus, column: str, path: str, is_reference: bool) -> list[str]:
    names = sorted(corpus.files_lacking(column))
    if not names:
        return []
    listed = ", ".join(names[:_FILES_NAMED])
    if len(names) > _FILES_NAMED:
        listed += f" and {len(names) - _FILES_NAMED:,} more"
    if is_reference:
        raise InputError(
            f'column "{column}" not found in {listed} of the reference "{path}", so nothing would match '
            "those rows; rename the column there, or leave the file out"
        )
    fate = "those rows count as blank and match nothing" if len(corpus.columns) == 1 else "it is null in those rows"
    return [f'column "{column}" not found in {listed}, so {fate}']


def from_spark_source(spark: SparkSession, path: str, reading: ReadOptions) -> DataFrame:
    reader = spark.read.options(**reading.options)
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


def _from_parsed(found: Parsed, listing: Listing, reading: ReadOptions) -> Corpus:
    # A file with no records has no columns to look for.
    expected = (*(() if reading.new_ids else [reading.id_col or "id"]), *(reading.columns or ["text"]))
    own = found.columns or {name: F.lit(None).cast("string") for name in expected}
    added = {key: value for key, value in listing.partition_columns(F.col("name")).items() if key not in own}
    id_col, made_ids = id_column([*own, *added], reading)
    if listing.format in ("csv", "tsv"):
        in_all = () if listing.folder_column else (reading.documents[0], id_col)  # a mix's sources have their own
        for name in filter(None, (matching_name(list(found.columns), one) for one in in_all)):
            if lacking := found.files_lacking(name):
                file = lacking[0]
                raise InputError(f'column "{name}" not found in {file}, which has: {", ".join(found.headers[file])}')
        if id_col in own:
            own = {**own, id_col: F.when(own[id_col] != "", own[id_col])}  # an empty cell is a missing id
    file_name = F.col("name")
    place = file_name if listing.format == "files" else ids.by_place(listing.name_in_ids(file_name), F.col("line"))
    stand_ins = {name: columns.helper_name("compared") for name in found.stand_ins}
    selected = {
        **({id_col: place} if made_ids else {}),
        **own,
        **added,
        **{stand_ins[name]: value for name, value in found.stand_ins.items()},
        **({} if found.json_line is None else {JSON_LINE: found.json_line}),
        **({FILE: F.col("name"), PLACE: F.col("line")} if reading.with_files else {}),
    }
    return Corpus(
        found.records.select(*(value.alias(name) for name, value in selected.items())),
        id_col=id_col,
        repeatable=True,
        notes=found.notes,
        bad=found.bad,
        bad_count=found.bad_count,
        folder_columns=added,
        files_lacking=lambda column: [] if column in added else found.files_lacking(column),
        made_ids=made_ids,
        stand_ins=stand_ins,
        delimiter=found.delimiter,
        origin=replace(found.origin, in_line=None if found.json_line is None else frozenset(own)),
    )
