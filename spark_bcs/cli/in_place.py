"""`dedup --in-place`. The table and OUTPUT cannot change in one step, so OUTPUT waits for the table's commit."""

from __future__ import annotations

import dataclasses
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Arguments
from spark_bcs.cli.job import Job
from spark_bcs.cli.progress import Progress
from spark_bcs.dedup.request import Outcome
from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError, WipeOutWarning
from spark_bcs.io import connectors, outputs, writing
from spark_bcs.io.corpus import Corpus
from spark_bcs.io.lake import deleting, finding
from spark_bcs.io.lake.table import Commit, LakeTable, TableChangedError
from spark_bcs.report import page

_NOT_WITH = ("mark", "output_table", "partition_by", "option", "keep_files", "new_ids", "count_col")
_WITHOUT_EFFECT = ("verbose", "overwrite", "conf", "master", "remote", "properties_file", "work_dir", "allow_wipe_out")


class FinishedEarlier(Exception):
    """The same command was killed after its commit, and all that was left to do has now been done."""

    def __init__(self, summary: list[str]) -> None:
        super().__init__()
        self.summary = summary


class UnsureCommitError(Exception):
    """The table may or may not have taken the commit."""


def check_flags(arguments: Arguments) -> None:
    if getattr(arguments, "allow_wipe_out", False) and not arguments.in_place:
        raise InputError("--allow-wipe-out is for --in-place; without that no input is changed, so leave it out")
    for name in _NOT_WITH if getattr(arguments, "in_place", False) else ():
        if getattr(arguments, name):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"--in-place deletes from the table's present version and writes no rows; leave {flag} out"
            )


def check_table(spark: SparkSession, files: Files, arguments: Arguments, progress: Progress) -> list[str]:
    """Checks the table and OUTPUT. A run of this command that was killed after its commit is completed instead.

    Returns the folders that other killed runs have left, which are to go once this run has succeeded.
    """
    table = finding.lake_table(spark, files, arguments.input, flags.reading_of(arguments).kind)
    if table is None:
        raise InputError(
            f'--in-place needs transactions, and "{arguments.input}" is no Delta or Iceberg table; '
            "leave it out, and OUTPUT/kept gets the rows that stay"
        )
    connectors.require(spark, table.format, to_change=True)
    table.require_deletable()
    superseded = []
    for left in outputs.awaited(files, arguments.output):
        note = left.note
        if note["table"] != table.name:
            raise InputError(
                f'output "{arguments.output}" awaits a run on {note["table"]}; repeat that, or name another'
            )
        commit = table.find(Commit(**note["commit"]))
        if commit is not None and _is_same_command(note["arguments"], arguments):
            left.complete()
            progress.say(
                f'note: an earlier run was stopped after its commit; its output is now in "{arguments.output}"'
            )
            if table.latest() == commit.number or not arguments.overwrite:
                raise FinishedEarlier(note["summary"] + _summary(table, commit))
        elif commit is not None and not arguments.overwrite:
            raise InputError(
                f'output "{arguments.output}" awaits a run that was stopped after it had deleted rows; '
                "repeat that command to get its list of them, or pass --overwrite"
            )
        elif left.staging is not None:
            superseded.append(left.staging)
    writing.check_output(files, arguments.output, arguments.overwrite)
    return superseded


def _is_same_command(noted: dict[str, str], arguments: Arguments) -> bool:
    """The note may be an earlier release's, which had fewer flags."""
    return noted.items() <= _described(arguments).items()


def require_ids(corpus: Corpus) -> None:
    if corpus.made_ids:
        raise InputError('--in-place deletes by id, and the table has no column "id"; name its id column with --id')
    if corpus.version is None:
        raise InputError("--in-place cannot tell this table's version; name the table itself, and not a branch of it")


def refuse_doubtful(job: Job, outcome: Outcome) -> None:
    """After the report, and before the delete. A likely wipe-out is refused, but its OUTPUT is written to be read."""
    arguments = job.arguments
    if arguments.against and job.report["removed"]:
        deleting.refuse_own_reflection(outcome.result, arguments.against)
    if any(category is WipeOutWarning for _, category in outcome.warnings) and not arguments.allow_wipe_out:
        with job.output.naming_full_disk():
            job.output.complete()
        raise InputError(
            f"{job.report['removed']:,} of {job.report['rows']:,} rows would be deleted, so the table is unchanged; "
            f"read {arguments.output}/report.html, and if they should go, pass --allow-wipe-out --overwrite"
        )


def delete(job: Job, corpus: Corpus, removals: DataFrame) -> list[str]:
    """Returns lines for the summary."""
    assert corpus.version is not None
    table, arguments, report = corpus.version.table, job.arguments, job.report
    if not report["removed"]:
        return [f"{'table':<10}unchanged"]
    summary = job.summary(rows_in=report["rows"], kept=report["kept"], removed=report["removed"])

    def record(commit: Commit) -> None:
        job.report["in_place"] = {"version": commit.number, "previous": commit.after, "undo": table.undoing(commit)}
        job.write_report("", page.render)

    def announce(commit: Commit) -> None:
        record(commit)
        about = {"table": table.name, "arguments": _described(arguments), "overwrite": arguments.overwrite}
        with job.output.naming_full_disk():
            job.output.await_commit({**about, "commit": dataclasses.asdict(commit), "summary": summary})

    try:
        with job.store.step("delete"):
            commit = deleting.delete_removals(corpus.version, corpus.id_col, removals, job.reference.tables, announce)
    except TableChangedError:
        job.output.is_awaiting = False
        raise
    except BaseException as error:
        if not job.output.is_awaiting:
            raise
        reason = str(error).strip().partition("\n")[0][:200] or "interrupted"
        raise UnsureCommitError(
            f"the commit to {table} may or may not have been made ({reason}); the same command again finishes the run"
        ) from error
    record(commit)
    return _summary(table, commit)


def _summary(table: LakeTable, commit: Commit) -> list[str]:
    return [
        f"{'table':<10}version {commit.number}, after {commit.after}; undoing it also undoes later commits",
        f"{'undo':<10}{table.undoing(commit)}",
    ]


def _described(arguments: Arguments) -> dict[str, Any]:
    return {name: repr(value) for name, value in vars(arguments).items() if name not in _WITHOUT_EFFECT}
