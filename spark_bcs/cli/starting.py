"""From a command's arguments to its job: checking paths, starting Spark, and naming the cause of a failure."""

from __future__ import annotations

import contextlib
import re
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pyspark.sql import SparkSession

from spark_bcs import kernels
from spark_bcs.cli import engines, in_place, paths
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.cli.progress import Progress
from spark_bcs.cli.session import Spark, Where, local_bytes
from spark_bcs.engine import jvm, machine, settings, shared_folders
from spark_bcs.engine.base import Engine
from spark_bcs.engine.files import ArrowFiles, Files, has_scheme, local_path
from spark_bcs.engine.folder_store import FolderStore, new_store
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store
from spark_bcs.errors import SCRATCH_WAY_OUT, DiskFullError, InputError, input_error_behind, naming_full_disk
from spark_bcs.io.outputs import folder
from spark_bcs.io.outputs.tables import OutputTable
from spark_bcs.kernels import ahead
from spark_bcs.lake import connectors, folders, jars
from spark_bcs.lake.connectors import MissingConnectorError, Platform
from spark_bcs.lake.table import TableChangedError

_OUT_OF_MEMORY = (
    "Spark ran out of memory; raise --conf spark.driver.memory, or for long documents lower "
    "spark.sql.parquet.columnarReaderBatchSize and spark.sql.execution.arrow.maxRecordsPerBatch"
)
_COMMIT_PROTOCOL = "spark.sql.sources.commitProtocolClass"
# Tasks upload to the final names, and the driver only completes those uploads.
_MAGIC_COMMITTER = {
    _COMMIT_PROTOCOL: "org.apache.spark.internal.io.cloud.PathOutputCommitProtocol",
    "spark.sql.parquet.output.committer.class": "org.apache.spark.internal.io.cloud.BindingParquetOutputCommitter",
    "fs.s3a.committer.name": "magic",
}


@contextlib.contextmanager
def started_job(options: Options, progress: Progress) -> Iterator[Job]:
    started, where = time.perf_counter(), options.where()
    options.check()
    inputs, size = options.input_paths(), None
    if where.on_this_machine and not any(map(has_scheme, [*inputs, *options.written_paths().values()])):
        paths.check(None, ArrowFiles(), options)
        size = sum(map(local_bytes, inputs)) if inputs else None
    needed = _foreseen_connectors(options, where)
    where = replace(where, on_sail=engines.takes_sail(options, where, needed, progress.say))
    starts_jvm = where.starts_jvm
    if starts_jvm and where.on_this_machine and not options.uses_catalog:
        # Delta's SQL would make an empty spark-warehouse in the current folder, or fail where it cannot.
        where = replace(where, conf={"spark.sql.warehouse.dir": Path(tempfile.gettempdir()).as_uri(), **where.conf})
    progress.stage("start Sail" if where.on_sail else "start Spark")
    with contextlib.ExitStack() as ending:
        if size is not None and size < kernels.WORTH_COMPILING and not where.submitted:
            ending.enter_context(kernels.compiling_late())
        if where.on_sail and machine.usable_cores() > 1:
            ending.enter_context(ahead.allowed())
        while True:
            try:
                with contextlib.ExitStack() as attempt:
                    spark = attempt.enter_context(
                        _explained(Spark(where, size, options.verbose, needed, progress.stage), progress)
                    )
                    job = _prepared(options, engine_of(spark), progress, attempt, started)
                    ending.push(attempt.pop_all())
                    break
            except MissingConnectorError as missing:  # what lies on a store or in a catalog, only Spark could tell
                if not starts_jvm or missing.connector in needed:
                    raise
                needed.add(missing.connector)
                jvm.end_jvm()
        progress.watch(job.engine)
        yield job


def _foreseen_connectors(options: Options, where: Where) -> set[str]:
    inputs, files = options.input_paths(), ArrowFiles()
    named = [*inputs, *options.written_paths().values(), *where.conf.values()]
    found = {*(one.kind for one in options.readings()), options.output_format}
    if any(one.kind is None for one in options.readings()):
        found |= {folders.format_at(files, path) for path in inputs if not has_scheme(path) or local_path(path)}
    found |= {
        name for name in folders.FORMATS for value in where.conf.values() if re.match(rf"(\w+\.)+{name}\.\w+\.", value)
    }
    return {name for name in folders.FORMATS if name in found} | {"s3" for path in named if re.match("s3a?://", path)}


@contextlib.contextmanager
def _explained(session: Spark, progress: Progress) -> Iterator[SparkSession]:
    platform = jars.installed_platform()
    try:
        # Whatever writes anywhere else has named its own place by now.
        with session as spark, naming_full_disk("the scratch files", SCRATCH_WAY_OUT):
            platform = Platform.of(spark)
            yield spark
    except in_place.FinishedEarlier:
        session.discard_log()
        raise
    except Exception as error:
        starved = session.ran_out_of_memory()
        cause = None if starved else _cause_of(error, platform)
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


def _cause_of(error: Exception, platform: Platform) -> Exception | None:
    if isinstance(error, (TableChangedError, DiskFullError)):
        return error
    return connectors.cause_of(error, platform) or input_error_behind(error)


def _prepared(
    options: Options,
    engine: Engine,
    progress: Progress,
    cleanup: contextlib.ExitStack,
    started: float,
) -> Job:
    spark, files, kind = engine.spark, engine.files(), options.output_format or "parquet"
    if kind in folders.FORMATS:
        connectors.require(spark, kind, to_change=kind == "delta")
    paths.check(spark, files, options)  # a jar that is missing shows here, before anything is written
    superseded = []
    if options.in_place:
        superseded = in_place.check_table(spark, files, options, progress)
    notes = _choose_committer(spark, files, options, cleanup)
    table = None
    if options.output_table:  # first, so that it is undone if OUTPUT cannot be put in place
        how, ending = options.writing(), cleanup.enter_context(contextlib.ExitStack())
        table = OutputTable(spark, files, options.output_table, options.overwrite, how, ending)
    output, scratch = None, ""
    if options.replaces_output and options.output is not None:
        output = cleanup.enter_context(folder.opened(files, options.output, options.overwrite, kind))
        scratch = output.scratch
        with output.naming_full_disk():
            shared_folders.require_shared(engine, scratch, f'the folder of output "{options.output}"', with_client=True)
    work_dir = options.work_dir and files.resolve(options.work_dir)
    stores: list[Store] = []

    def finish(kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        if error is None:
            for staging in superseded:
                files.delete(staging)
        elif isinstance(error, Exception) and isinstance(_cause_of(error, Platform.of(spark)), InputError):
            for store in reversed(stores):
                store.undo()

    cleanup.push(finish)
    if work_dir:  # now, so that a folder that cannot be used is refused before the input is read
        stores.append(FolderStore(engine, engine.limits(), progress.stage, work_dir))
        cleanup.callback(stores[0].close)
    stage_folder = None
    if not engine.can_persist:
        work_dir, stage_folder = work_dir or scratch or None, scratch or work_dir
    store = new_store(engine, engine.limits(), progress.stage, stage_folder)
    stores.append(store)
    cleanup.callback(store.free_all_but)
    job = Job(options, files, store, progress, output, work_dir=work_dir, started=started, table=table, stores=stores)
    job.note(notes + (table.notes if table else []))
    return job


def _choose_committer(spark: SparkSession, files: Files, options: Options, cleanup: contextlib.ExitStack) -> list[str]:
    """For writing to S3 through Hadoop's connector, unless the user or the platform has chosen one. Returns notes."""
    written = map(files.resolve, options.written_paths().values())
    if not any(jvm.is_s3a(spark, path) for path in written):
        return []
    if not str(spark.conf.get(_COMMIT_PROTOCOL)).endswith(".SQLHadoopMapReduceCommitProtocol"):
        return []
    if jvm.jar_of(spark, _MAGIC_COMMITTER[_COMMIT_PROTOCOL]) is None:
        package = Platform.of(spark).packages("s3")[1]
        return [f"each task copies its files once inside S3; --packages {package} would spare that"]
    cleanup.enter_context(settings.configured(spark, _MAGIC_COMMITTER))
    return []
