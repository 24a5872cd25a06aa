"""What the commands share: reading, and writing all or nothing."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from spark_bcs import kernels
from spark_bcs.cli import references
from spark_bcs.cli.options import READING_FLAGS, Options
from spark_bcs.cli.progress import Progress
from spark_bcs.cli.references import Reference
from spark_bcs.corpus import estimates
from spark_bcs.corpus.checks import check_values
from spark_bcs.corpus.request import Outcome, Request
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source
from spark_bcs.engine.base import Engine
from spark_bcs.engine.files import Files, has_scheme
from spark_bcs.engine.files.changes import Watch
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.index.api import SketchIndex
from spark_bcs.index.manifest import is_index
from spark_bcs.io.inputs import reading
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.io.origin import Origin
from spark_bcs.io.outputs.folder import Output
from spark_bcs.io.outputs.output_formats import WriteOptions
from spark_bcs.io.outputs.tables import OutputTable
from spark_bcs.lake import folders
from spark_bcs.lake.catalog import TABLE_PREFIX
from spark_bcs.names import matching_name
from spark_bcs.version import __version__

Page = Callable[[dict[str, Any]], str]
ID_COLUMNS = ("id", "duplicate_of", "id_a", "id_b", "cluster_id", "query_id")  # of the results
_NOTES_SHOWN = 5


class PartlyWrittenError(Exception):
    """The run failed after a commit that it cannot take back."""


@dataclass
class Job:
    options: Options
    files: Files
    store: Store
    progress: Progress
    _output: Output | None = None
    work_dir: str | None = None
    started: float = 0.0
    table: OutputTable | None = None
    stores: list[Store] = field(default_factory=list)  # whose new files go again if the run is refused
    report: dict[str, Any] = field(default_factory=dict)
    _repeatable: bool = True
    _output_checked: bool = False
    _bad: list[DataFrame] = field(default_factory=list)
    _id_types: list[pa.DataType | None] = field(default_factory=list)  # of each input, where Spark lacks it
    _watches: list[Watch] = field(default_factory=list)
    _of_index: dict[str, Any] = field(default_factory=dict)  # the settings of an index that has been opened
    reference: Reference = field(default_factory=Reference)

    @property
    def engine(self) -> Engine:
        return self.store.engine

    @property
    def spark(self) -> SparkSession:
        return self.store.spark

    @property
    def settings(self) -> Settings:
        return self.options.settings(**self._of_index)

    @property
    def output(self) -> Output:
        assert self._output is not None
        return self._output

    def note(self, notes: list[str]) -> None:
        for note in notes[:_NOTES_SHOWN]:
            self.progress.say(f"note: {note}")
        if len(notes) > _NOTES_SHOWN:
            self.progress.say(f"note: and {len(notes) - _NOTES_SHOWN:,} more")
        self.report["notes"] = self.report.get("notes", []) + notes

    def read(self, path: str | None = None, *, is_reference: bool = False, **changes: Any) -> Corpus:
        """`changes` are to the ReadOptions. By default, of JSON only the document and the id are parsed."""
        usual: dict[str, Any] = {"needed": (), "media": () if self._setting("join_columns") else None}
        path, how = path or self.options.input, replace(self.options.reading(), **{**usual, **changes})
        assert path is not None
        if how.needed is not None:
            how = replace(how, needed=(*how.needed, *self._group_names()))
        corpus = reading.read_corpus(self.store, self.files, path, how, is_reference=is_reference)
        ids = "ids made for its rows" if corpus.made_ids else f'ids from "{corpus.id_col}"'
        names = ", ".join(f'"{name}"' for name in corpus.columns)
        noun = "columns" if len(corpus.columns) > 1 else "column"
        self.progress.tell(f"{noun} {names} of {path}, with {ids}")
        if corpus.version is not None:
            self.progress.tell(f"version {corpus.version.number} of {corpus.version.table}")
            self.report.setdefault("tables", []).append(corpus.version.described())
        self.note(corpus.notes)
        if corpus.watch is not None and self.options.snapshot != "yes":
            self._watches.append(corpus.watch)
        if corpus.bad is not None and corpus.bad_count:
            self._bad.append(corpus.bad)
        self._id_types.append(corpus.origin.id_type(corpus.id_col))
        self.report.setdefault("column", corpus.columns if len(corpus.columns) > 1 else corpus.columns[0])
        if corpus.media:
            self.report.setdefault("media_columns", corpus.media)
        self.report.setdefault("read", []).append(self._how_read(path, corpus, is_reference))
        self.report.setdefault("id_column", corpus.id_col)
        self.report["bad_records"] = self.report.get("bad_records", 0) + corpus.bad_count
        return corpus

    def _how_read(self, path: str, corpus: Corpus, is_reference: bool) -> dict[str, Any]:
        """For `spark-bcs why`, which reads some of the rows again."""
        given = {name: vars(self.options)[name] for name in READING_FLAGS if vars(self.options)[name]}
        given.update(column=corpus.columns, id=None if corpus.made_ids else corpus.id_col)
        is_local = not has_scheme(path) and not path.startswith(TABLE_PREFIX) and path != "-"
        return {"path": os.path.abspath(path) if is_local else path, "is_reference": is_reference, "flags": given}

    def read_like(self, path: str, first: Corpus, **changes: Any) -> Corpus:
        """A second input. Unless `changes` say otherwise, it has the first one's columns."""
        other = self.read(path, usual_columns=tuple(first.columns), media=tuple(first.media), **changes)
        self._repeatable &= other.repeatable
        return other

    def open_index(self, path: str, but_for: Collection[str] = ()) -> SketchIndex | None:
        """Opens `path` if it is an index. That then supplies the settings which no flag gave, `but_for` some."""
        if path.startswith(TABLE_PREFIX) or not is_index(self.files, path):
            return None
        index = SketchIndex.open(self.spark, path)
        self._id_types.append(None)
        supplied = {name: value for name, value in index.settings.items() if name not in but_for and value is not None}
        self._of_index = {**supplied, **self._of_index}
        return index

    def _setting(self, name: str) -> Any:
        """For those that decide what is read. If no flag gives it, an index that is the reference does."""
        given = self.options.group_by if name == "group_by" else self.options.given.get(name)
        if given is None:
            given = self._of_index.get(name)
        for path in self.options.against or ():
            if given is None and not path.startswith(TABLE_PREFIX) and is_index(self.files, path):
                given = SketchIndex.open(self.spark, path).settings.get(name)
        return given

    def _group_names(self) -> list[str]:
        given = self._setting("group_by")
        if None in (given or ()):
            raise InputError("the index is grouped by an expression; give a column that has its values in --group-by")
        return given or []

    def group_by(self, corpus: Corpus) -> list[str] | None:
        return [matching_name(corpus.df.columns, name) or name for name in self._group_names()] or None

    def source(self, corpus: Corpus) -> Source:
        """For a command that needs sets or texts."""
        settings = self.settings
        source = Source(corpus.df, corpus.compared, corpus.id_col, None, settings.roles, join=settings.join_columns)
        source.refuse_sketches(self.options.command)
        check_values([source])
        return source

    def request(self, corpus: Corpus) -> Request:
        reference = self.reference = self._reference(corpus)
        has_rows = reference.rows is not None
        steady = False if corpus.repeatable and self._repeatable else None
        return Request(
            df=corpus.df,
            column=corpus.compared,
            id_col=corpus.id_col,
            settings=self.settings,
            work_dir=self.work_dir,
            snapshot={"yes": True, "no": False}.get(self.options.snapshot or "", steady),
            against=reference.rows if has_rows else reference.index,
            index_too=reference.index if has_rows else None,
            within=self.options.within,
            names_shingle="shingle" in self.options.given,
            against_column=reference.column,
            against_id_col=reference.id_col,
            group_by=self.group_by(corpus),
            made_ids=reference.made_ids or (has_rows and corpus.made_ids),
            on_stage=self.progress.stage,
        )

    def _reference(self, corpus: Corpus) -> Reference:
        paths = list(dict.fromkeys(self.options.against or ()))
        batch, columns, id_col = self.options.batch, self.options.against_column, self.options.against_id
        indexes = {path: index for path in paths if (index := self.open_index(path)) is not None}
        if (columns or id_col) and len(indexes) == len(paths):
            raise InputError(
                "--against-column and --against-id name a reference's columns; give its rows with --against"
            )
        if batch is not None and not indexes:
            raise InputError("--batch names a batch of an index; give one with --against, or leave --batch out")
        if batch is not None:
            indexes = {path: index.without(batch) for path, index in indexes.items()}
        changes: dict[str, Any] = {"id_col": id_col, "new_ids": None} if id_col else {"needs_ids": False}
        if columns:
            changes["columns"] = tuple(columns)
        corpora = {
            path: self.read_like(path, corpus, is_reference=True, **changes) for path in paths if path not in indexes
        }
        reference = references.combined(self.engine, corpora, indexes, self.settings, self.group_by(corpus) or [])
        if reference.made_ids:
            self._id_types.append(None)
        return reference

    def record(self, request: Request, outcome: Outcome) -> None:
        against = self.options.against
        self.report.update(outcome.described(request), against=against[0] if against and len(against) == 1 else against)
        self.store.seconds.update(outcome.store.seconds)
        self.stores.append(outcome.store)
        if "numpy" in outcome.about.get("kernels", []) and not kernels.may_skip_compiling():
            self.progress.say(
                "warning: executors without numba used the slower NumPy kernels; `pip install numba` there"
            )

    def writing(self, ids: Iterable[str], origin: Origin | None = None, inputs: int | None = None) -> WriteOptions:
        """For rows whose columns `ids` hold ids of the first `inputs`, or of all. `origin` is of an input's rows."""
        origin, kind = origin or Origin(), self._id_types[0] if self._id_types else None
        alike = kind is not None and all(kind == one for one in self._id_types[:inputs])
        of_ids = {name: pa.field(name, kind) for name in ids} if alike else {}
        return replace(self.options.writing(), origin=replace(origin, fields={**origin.fields, **of_ids}))

    def check_output(self, df: DataFrame) -> None:
        """Refuse rows such as these, if the output could not hold them unchanged."""
        if self.table is not None:
            self.table.check(df)
        else:
            self.options.writing().checked_for(df).refuse_lossy_values(df)
        if self.options.partition_by and not self.files.is_object_store(str(self.options.output)):
            self.options.writing().checked_for(df).refuse_long_folder_names(df)
        self._output_checked = True

    def write(self, df: DataFrame, rows: int, name: str = "", how: WriteOptions | None = None) -> None:
        """The command's main rows: to OUTPUT/name, or to --output-table."""
        with self.store.step("write"):
            if not self._output_checked:
                self.check_output(df)
            if self.table is not None:
                self.table.prepare(df, rows)
            else:
                how = how or self.writing(set(ID_COLUMNS) & set(df.columns))
                self.output.save(self.store, how.checked_for(df), df, rows, name)

    def finish(self, prefix: str = "_", page: Page | None = None) -> dict[str, Any]:
        """Readers of a folder pass over a name that starts with an underscore. Tables change last."""
        self._require_same_input()
        if self._bad:
            bad = self.store.engine.union(self._bad)
            self.output.save(
                self.store, WriteOptions("jsonl"), bad, self.report["bad_records"], f"{prefix}bad_records", 0
            )
        if self.options.output_format in folders.FORMATS:
            with self._committing():
                self.output.commit_tables()
            self.report["output_versions"] = self.output.versions
        self.write_report(prefix, page)
        if self.table is not None:
            with self._committing():
                self.table.commit()
        return self.report

    def _require_same_input(self) -> None:
        for watch in self._watches:
            watch.require_unchanged()

    @contextlib.contextmanager
    def _committing(self) -> Iterator[None]:
        """A table reads the input as it commits. Once one has a new version, a failure is no longer a refusal."""
        try:
            with self.store.step("commit table"):
                yield
            self._require_same_input()
        except InputError as error:
            if not self.output.has_new_version and not (self.table and self.table.has_new_version):
                raise
            raise PartlyWrittenError(
                f"{error}. A table has a new version already; the old one is in its history"
            ) from None

    def write_report(self, prefix: str, page: Page | None) -> None:
        seconds = {name: round(value, 2) for name, value in self.store.seconds.items()}
        about = {
            "version": __version__,
            "engine": self.engine.name,
            "spark": self.spark.version,
            "command": self.options.command,
        }
        self.report = {
            **about,
            "input": self.options.input,
            "output_format": self.options.output_format,
            **self.report,
            "stage_seconds": seconds,
        }
        self.report["seconds"] = round(time.perf_counter() - self.started, 2)
        self.output.small_files[f"{prefix}report.json"] = json.dumps(self.report, indent=2).encode() + b"\n"
        if page is not None:
            self.output.small_files[f"{prefix}report.html"] = page(self.report).encode(errors="replace")

    def summary(self, **counts: int) -> list[str]:
        if self.report.get("bad_records"):
            counts["set aside"] = self.report["bad_records"]
        lines = [f"{name.replace('_', ' '):<12}{count:>12,}" for name, count in counts.items()]
        if "sketches" in self.report:
            lines.append(f"{'scores':<10}{estimates.sentence(self.report['sketches'])}")
        table = self.options.output_table
        output = f"{self.options.output}{f', and the table {table}' if table else ''}"
        return [
            *lines,
            f"{'seconds':<10}{time.perf_counter() - self.started:>14.1f}  on {self.engine.name.title()}",
            f"{'output':<10}{output}",
            *([f"{'report':<10}{self._output.report_folder}"] if self._output and self._output.report_folder else []),
        ]
