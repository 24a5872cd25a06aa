"""`dedup --in-place`. The table and OUTPUT cannot change in one step, so OUTPUT waits for the table's commit."""

from __future__ import annotations

import dataclasses
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.cli.progress import Progress
from spark_bcs.corpus.request import Outcome
from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError, WipeOutWarning
from spark_bcs.io import staging
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.io.outputs import folder
from spark_bcs.lake import connectors, deleting, finding
from spark_bcs.lake.table import Commit, LakeTable, TableChangedError
from spark_bcs.report import page

_WITHOUT_EFFECT = ("verbose", "overwrite", "conf", "master", "remote", "properties_file", "work_dir", "allow_wipe_out")


class FinishedEarlier(Exception):
    """The same command was killed after its commit, and all that was left to do has now been done."""

    def __init__(self, summary: list[str]) -> None:
        super().__init__()
        self.summary = summary


class UnsureCommitError(Exception):
    """The table may or may not have taken the commit."""


def check_table(spark: SparkSession, files: Files, options: Options, progress: Progress) -> list[str]:
    """Checks the table and OUTPUT. A run of this command that was killed after its commit is completed instead.

    Returns the folders that other killed runs have left, which are to go once this run has succeeded.
    """
    assert options.input is not None and options.output is not None
    table = finding.lake_table(spark, files, options.input, options.reading().kind)
    if table is None:
        raise InputError(
            f'--in-place needs transactions, and "{options.input}" is no Delta or Iceberg table; '
            "leave it out, and OUTPUT/kept gets the rows that stay"
        )
    connectors.require(spark, table.format, to_change=True)
    table.require_deletable()
    superseded = []
    for left in folder.awaited(files, options.output):
        note = left.note
        if note["table"] != table.name:
            raise InputError(f'output "{options.output}" awaits a run on {note["table"]}; repeat that, or name another')
        commit = table.find(Commit(**note["commit"]))
        if commit is not None and _is_same_command(note["arguments"], options):
            left.complete()
            progress.say(f'note: an earlier run was stopped after its commit; its output is now in "{options.output}"')
            if table.latest() == commit.number or not options.overwrite:
                raise FinishedEarlier(note["summary"] + _summary(table, commit))
        elif commit is not None and not options.overwrite:
            raise InputError(
                f'output "{options.output}" awaits a run that was stopped after it had deleted rows; '
                "repeat that command to get its list of them, or pass --overwrite"
            )
        elif left.staging is not None:
            superseded.append(left.staging)
    staging.check_output(files, options.output, options.overwrite)
    return superseded


def _is_same_command(noted: dict[str, str], options: Options) -> bool:
    """The note may be an earlier release's, which had fewer flags."""
    return noted.items() <= _described(options).items()


def require_ids(corpus: Corpus) -> None:
    if corpus.made_ids:
        raise InputError('--in-place deletes by id, and the table has no column "id"; name its id column with --id')
    if corpus.version is None:
        raise InputError("--in-place cannot tell this table's version; name the table itself, and not a branch of it")


def refuse_doubtful(job: Job, outcome: Outcome, *, allow_wipe_out: bool) -> None:
    """After the report, and before the delete. A likely wipe-out is refused, but its OUTPUT is written to be read."""
    options = job.options
    if options.against and job.report["removed"]:
        deleting.refuse_own_reflection(outcome.result, job.settings.measure, options.against)
    if any(category is WipeOutWarning for _, category in outcome.warnings) and not allow_wipe_out:
        with job.output.naming_full_disk():
            job.output.complete()
        raise InputError(
            f"{job.report['removed']:,} of {job.report['rows']:,} rows would be deleted, so the table is unchanged; "
            f"read {options.output}/report.html, and if they should go, pass --allow-wipe-out --overwrite"
        )


def delete(job: Job, corpus: Corpus, removals: DataFrame) -> list[str]:
    """Returns lines for the summary."""
    assert corpus.version is not None
    table, options, report = corpus.version.table, job.options, job.report
    if not report["removed"]:
        return [f"{'table':<10}unchanged"]
    summary = job.summary(rows_in=report["rows"], kept=report["kept"], removed=report["removed"])

    def record(commit: Commit) -> None:
        job.report["in_place"] = {"version": commit.number, "previous": commit.after, "undo": table.undoing(commit)}
        job.write_report("", page.render)

    def announce(commit: Commit) -> None:
        record(commit)
        about = {"table": table.name, "arguments": _described(options), "overwrite": options.overwrite}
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


def _described(options: Options) -> dict[str, Any]:
    return {name: repr(value) for name, value in vars(options).items() if name not in _WITHOUT_EFFECT}
