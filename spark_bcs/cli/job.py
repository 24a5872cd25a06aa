"""What the commands share: checking paths, starting Spark, reading, and writing all or nothing."""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_bcs import runtime
from spark_bcs.cli import arguments as flags
from spark_bcs.cli import paths
from spark_bcs.cli.arguments import Arguments
from spark_bcs.cli.progress import Progress
from spark_bcs.cli.session import Spark, local_bytes
from spark_bcs.dedup.request import Outcome, Request
from spark_bcs.engine import sharing
from spark_bcs.engine.columns import Keep
from spark_bcs.engine.files import Files, files_of, has_scheme
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import Store, new_store
from spark_bcs.errors import InputError, input_error_behind
from spark_bcs.index.api import SketchIndex
from spark_bcs.io import reading, writing
from spark_bcs.io.catalog import TABLE_PREFIX
from spark_bcs.io.output_formats import Writing
from spark_bcs.io.tables import OutputTable
from spark_bcs.version import __version__

_NOTES_SHOWN = 5
_OUT_OF_MEMORY = (
    "Spark ran out of memory; raise --conf spark.driver.memory, or for long documents lower "
    "spark.sql.parquet.columnarReaderBatchSize and spark.sql.execution.arrow.maxRecordsPerBatch"
)


@dataclass
class Job:
    arguments: Arguments
    spark: SparkSession
    files: Files
    store: Store
    progress: Progress
    folder: str = ""  # becomes OUTPUT
    work_dir: str | None = None
    started: float = 0.0
    table: OutputTable | None = None
    report: dict[str, Any] = field(default_factory=dict)
    _repeatable: bool = True
    _output_checked: bool = False

    def note(self, notes: list[str]) -> None:
        for note in notes[:_NOTES_SHOWN]:
            self.progress.say(f"note: {note}")
        if len(notes) > _NOTES_SHOWN:
            self.progress.say(f"note: and {len(notes) - _NOTES_SHOWN:,} more")
        self.report["notes"] = self.report.get("notes", []) + notes

    def read(
        self, path: str | None = None, usual_column: str | None = None, is_reference: bool = False
    ) -> reading.Corpus:
        path, how = path or self.arguments.input, replace(flags.reading_of(self.arguments), usual_column=usual_column)
        corpus = reading.read_corpus(self.store, self.files, path, how, is_reference=is_reference)
        ids = "ids made for its rows" if corpus.made_ids else f'ids from "{corpus.id_col}"'
        self.progress.tell(f'column "{corpus.column}" of {path}, with {ids}')
        self.note(corpus.notes)
        if corpus.bad is not None and corpus.bad_count and self.folder:
            Writing("jsonl").writer(corpus.bad, 0).mode("append").save(f"{self.folder}.bad")
        self.report.setdefault("column", corpus.column)
        self.report.setdefault("id_column", corpus.id_col)
        self.report["bad_records"] = self.report.get("bad_records", 0) + corpus.bad_count
        return corpus

    def read_like(self, path: str, first: reading.Corpus, is_reference: bool = False) -> DataFrame:
        """A second input, with its id and value columns spelled as the first one spells them."""
        other = self.read(path, first.column, is_reference)
        self._repeatable &= other.repeatable
        renamed = other.df.withColumnRenamed(other.id_col, first.id_col)
        return renamed.withColumnRenamed(other.column, first.column)

    def open_index(self, path: str) -> SketchIndex | None:
        """If `path` is an index. It then supplies the settings that no flag gave."""
        if path.startswith(TABLE_PREFIX) or not self.files.exists(f"{path}/manifest.json"):
            return None
        index = SketchIndex.open(self.spark, path)
        for name, value in index.settings.items():
            ranking_by_k = self.arguments.command == "rank" and name == "threshold"
            if getattr(self.arguments, name, None) is None and not ranking_by_k:
                setattr(self.arguments, name, value)
        return index

    def request(self, corpus: reading.Corpus, keep: Keep = None) -> Request:
        given = vars(self.arguments)
        against = self._reference(corpus)
        steady = False if corpus.repeatable and self._repeatable else None
        return Request(
            corpus.df,
            corpus.column,
            corpus.id_col,
            flags.settings_of(self.arguments),
            keep,
            self.work_dir,
            {"yes": True, "no": False}.get(given.get("snapshot", ""), steady),
            against,
            given.get("within", True),
            on_stage=self.progress.stage,
        )

    def _reference(self, corpus: reading.Corpus) -> DataFrame | SketchIndex | None:
        path, batch = (getattr(self.arguments, name, None) for name in ("against", "batch"))
        index = self.open_index(path) if path else None
        if index is not None:
            return index if batch is None else index.without(batch)
        if batch is not None:
            raise InputError("--batch names a batch of an index; give one with --against, or leave --batch out")
        return self.read_like(path, corpus, is_reference=True) if path else None

    def record(self, request: Request, outcome: Outcome) -> None:
        self.report.update(outcome.described(request), against=getattr(self.arguments, "against", None))
        self.store.seconds.update(outcome.store.seconds)
        if "numpy" in outcome.about.get("kernels", []):
            self.progress.say(
                "warning: executors without numba used the slower NumPy kernels; `pip install numba` there"
            )

    def check_output(self, df: DataFrame) -> None:
        """Refuse rows such as these, if the output could not hold them unchanged."""
        if self.table is not None:
            self.table.check(df)
        else:
            flags.writing_of(self.arguments).checked_for(df).refuse_lossy_values(df)
        self._output_checked = True

    def write(self, df: DataFrame, rows: int, name: str = "") -> None:
        """The command's main rows: to OUTPUT/name, or to --output-table."""
        with self.store.step("write"):
            if not self._output_checked:
                self.check_output(df)
            if self.table is not None:
                self.table.prepare(df, rows)
            else:
                self.save(flags.writing_of(self.arguments).checked_for(df), df, rows, name)

    def save(self, how: Writing, df: DataFrame, rows: int, name: str, size: float | None = None) -> None:
        folder = f"{self.folder}/{name}".rstrip("/")
        how.writer(df, size).save(folder)
        sharing.require_readable(how.read_back(self.spark, folder), rows, f"{self.arguments.output}/{name}".rstrip("/"))

    def finish(self, prefix: str = "_", page: Callable[[dict[str, Any]], str] | None = None) -> dict[str, Any]:
        """Readers of a folder pass over a name that starts with an underscore. The table changes last."""
        seconds = {name: round(value, 2) for name, value in self.store.seconds.items()}
        about = {"version": __version__, "spark": self.spark.version, "command": self.arguments.command}
        self.report = {
            **about,
            "input": getattr(self.arguments, "input", None),
            **self.report,
            "stage_seconds": seconds,
        }
        self.report["seconds"] = round(time.perf_counter() - self.started, 2)
        self.files.write(f"{self.folder}/{prefix}report.json", json.dumps(self.report, indent=2).encode() + b"\n")
        if self.report.get("bad_records"):
            self.files.rename(f"{self.folder}.bad", f"{self.folder}/{prefix}bad_records")
        if page is not None:
            self.files.write(f"{self.folder}/{prefix}report.html", page(self.report).encode(errors="replace"))
        if self.table is not None:
            with self.store.step("commit table"):
                self.table.commit()
        return self.report

    def summary(self, **counts: int) -> list[str]:
        if self.report.get("bad_records"):
            counts["set aside"] = self.report["bad_records"]
        lines = [f"{name.replace('_', ' '):<10}{count:>14,}" for name, count in counts.items()]
        table = getattr(self.arguments, "output_table", None)
        output = f"{self.arguments.output}{f', and the table {table}' if table else ''}"
        return [
            *lines,
            f"{'seconds':<10}{time.perf_counter() - self.started:>14.1f}",
            f"{'output':<10}{output}",
        ]


@contextlib.contextmanager
def started_job(arguments: Arguments, progress: Progress) -> Iterator[Job]:
    started, where = time.perf_counter(), flags.where_of(arguments)
    flags.settings_of(arguments)  # all that can be refused without Spark is refused before it starts
    if hasattr(arguments, "output_format"):
        flags.writing_of(arguments)
    inputs, size = paths.input_paths(arguments), None
    if where.on_this_machine and not any(map(has_scheme, [*inputs, *paths.written_paths(arguments).values()])):
        paths.check(None, files_of(None), arguments)
        size = sum(map(local_bytes, inputs)) if inputs else None
    progress.stage("start Spark")
    session = Spark(where, size, arguments.verbose)
    try:
        with session as spark, contextlib.ExitStack() as cleanup:
            progress.watch(spark)
            yield _prepared(arguments, spark, progress, cleanup, started)
    except Exception as error:
        starved = session.ran_out_of_memory()
        cause = None if starved else input_error_behind(error) or reading.unreadable_file(error)
        if cause is None:
            if session.log:
                progress.say(f"Spark's log is in {session.log}")
            if starved:
                raise MemoryError(_OUT_OF_MEMORY) from error
            raise
        session.discard_log()
        if cause is error:
            raise
        raise cause from error
    session.discard_log()


def _prepared(
    arguments: Arguments,
    spark: SparkSession,
    progress: Progress,
    cleanup: contextlib.ExitStack,
    started: float,
) -> Job:
    files = files_of(spark)
    paths.check(spark, files, arguments)
    table = None
    if getattr(arguments, "output_table", None):  # first, so that it is undone if OUTPUT cannot be put in place
        how = flags.writing_of(arguments)
        table = OutputTable(
            spark,
            files,
            arguments.output_table,
            arguments.overwrite,
            how,
            cleanup.enter_context(contextlib.ExitStack()),
        )
    folder = scratch = ""
    if hasattr(arguments, "overwrite"):
        folder, scratch = cleanup.enter_context(writing.staged(files, arguments.output, arguments.overwrite))
        sharing.require_shared(spark, scratch, f'the folder of output "{arguments.output}"', with_client=True)
    work_dir = arguments.work_dir and files.resolve(arguments.work_dir)
    if work_dir:
        sharing.require_shared(spark, work_dir, f'the work folder "{arguments.work_dir}"', with_client=False)
    if not runtime.can_checkpoint(spark):
        work_dir = work_dir or scratch or None
    store = new_store(
        spark, Limits.of(spark), progress.stage, None if runtime.can_checkpoint(spark) else scratch or work_dir
    )
    cleanup.callback(store.release_all_but)
    job = Job(arguments, spark, files, store, progress, folder, work_dir, started, table)
    job.note(table.notes if table else [])
    return job
