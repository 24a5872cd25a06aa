"""A command's OUTPUT, which a reader finds either complete or marked as not so."""

from __future__ import annotations

import abc
import contextlib
import functools
import json
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from spark_bcs.engine import shared_folders
from spark_bcs.engine.files import ArrowFiles, Files, holds, local_path, spark_path
from spark_bcs.engine.files.lease import refuse_live_runs
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.engine.store import Store
from spark_bcs.errors import DiskFullError, InputError, naming_full_disk
from spark_bcs.io import journal, staging
from spark_bcs.io.finding import hidden, outputs
from spark_bcs.io.journal import MARKER, Journal
from spark_bcs.io.outputs import drafts
from spark_bcs.io.outputs.output_formats import WriteOptions
from spark_bcs.lake import finding, folders

_AWAITED = "awaited"
SmallFiles = dict[str, bytes]


class Output(abc.ABC):
    """`small_files`, such as reports, are written at the end. `scratch` is a folder that goes with the run.

    The files of OUTPUT gather in `root`. If `report_folder` is set, the reports go there in the end.
    """

    scratch: str
    root: str
    report_folder: str | None = None

    def __init__(self, files: Files, path: str, overwrite: bool) -> None:
        self._files, self._path, self._overwrite = files, path, overwrite
        self.small_files: SmallFiles = {}
        self.versions: dict[str, int | None] = {}
        self.is_awaiting = False
        self.has_new_version = False  # of a table that was there, which `abandon` cannot undo

    def save(
        self, store: Store, how: WriteOptions, df: DataFrame, rows: int, name: str, size: float | None = None
    ) -> None:
        """To the subfolder `name`, or with "" to OUTPUT itself."""
        with self.naming_full_disk():
            if not drafts.is_needed(store.engine, how, rows):
                return self._save(how, df, rows, name, size)
            scratch = drafts.Drafts(store, self._files, f"{self.scratch}/drafts-{name}")
            written = scratch.write(how, df, rows, self._role(name), size)
            self.move_in({f"{name}/{file}".lstrip("/"): path for file, path in written.items()})
            self._mark(name)

    def copy_folder(self, source: str, name: str) -> None:
        """Makes an empty subfolder that is open to the same accounts as the local folder `source`, and to its owner."""
        target = local_path(f"{self.root}/{name}")
        if target is not None:
            os.makedirs(target, exist_ok=True)
            ArrowFiles().copy_permissions(source, target)
            os.chmod(target, stat.S_IMODE(os.stat(target).st_mode) | stat.S_IRWXU)

    def naming_full_disk(self) -> contextlib.AbstractContextManager[None]:
        return naming_full_disk(f'output "{self._path}"')

    @abc.abstractmethod
    def _save(self, how: WriteOptions, df: DataFrame, rows: int, name: str, size: float | None) -> None: ...

    @abc.abstractmethod
    def move_in(self, paths: dict[str, str]) -> None:
        """Each path's file, which lies in `scratch`, gets its key as its name in OUTPUT."""

    @abc.abstractmethod
    def _mark(self, name: str) -> None:
        """Gives that subfolder the marker that Spark's writer would."""

    def commit_tables(self) -> None:  # noqa: B027
        """Those that `save` has put off."""

    @abc.abstractmethod
    def await_commit(self, note: dict[str, Any]) -> None:
        """The output is whole, and is to appear if some other commit is made. `awaited` finds it after a crash."""

    @abc.abstractmethod
    def complete(self) -> None: ...

    @abc.abstractmethod
    def abandon(self) -> None: ...

    @abc.abstractmethod
    def release(self) -> None:
        """This run is over, whatever it leaves behind."""

    def _role(self, name: str) -> str:
        return f"{self._path}/{name}".rstrip("/")


class _Renamed(Output):
    """Built in a hidden folder beside OUTPUT."""

    def __init__(self, files: Files, path: str, overwrite: bool, folder: str | None = None) -> None:
        super().__init__(files, path, overwrite)
        self._staging = staging.Staging(files, path, folder)
        self.scratch, self.root = f"{self._staging.folder}/scratch", self._staging.output

    def save(
        self, store: Store, how: WriteOptions, df: DataFrame, rows: int, name: str, size: float | None = None
    ) -> None:
        if not name:
            resolved = self._files.resolve(self._path)
            self.report_folder = outputs.report_folder(local_path(resolved) or resolved)
        super().save(store, how, df, rows, name, size)

    def _save(self, how: WriteOptions, df: DataFrame, rows: int, name: str, size: float | None) -> None:
        folder = f"{self._staging.output}/{name}".rstrip("/")
        how.writer(df, size).save(spark_path(folder))
        shared_folders.require_readable(how.read_back(df.sparkSession, [folder]), rows, self._role(name))

    def move_in(self, paths: dict[str, str]) -> None:
        side_by_side(lambda new: self._files.rename(paths[new], f"{self._staging.output}/{new}"), paths)

    def _mark(self, name: str) -> None:
        self.small_files[f"{name}/{MARKER}".lstrip("/")] = b""

    def await_commit(self, note: dict[str, Any]) -> None:
        staging.check_output(self._files, self._path, self._overwrite)
        self._write_small_files()
        self._files.write(f"{self._staging.folder}/{_AWAITED}.json", json.dumps(note).encode())
        self.is_awaiting = True

    def complete(self) -> None:
        self._write_small_files()
        _delete_checksum_files(self.root)
        if self.report_folder is None:
            self._staging.put_in_place(self._overwrite)
        else:
            self._put_in_place_with_reports(self._files.resolve(self.report_folder))
        self._staging.delete()

    def _put_in_place_with_reports(self, beside: str) -> None:
        """Of what that folder holds, only an earlier run's reports are replaced."""
        files, waiting = self._files, f"{self._staging.folder}/reports"
        new = [name for name in outputs.REPORT_NAMES if files.exists(f"{self.root}/{name}")]
        for name in new:
            files.rename(f"{self.root}/{name}", f"{waiting}/{name}")
        self._staging.put_in_place(self._overwrite)
        if not files.exists(beside):
            files.copy_permissions(self._path, waiting)
            files.rename(waiting, beside)
            return
        for name in outputs.REPORT_NAMES:
            files.delete(f"{beside}/{name}")
        for name in new:
            files.rename(f"{waiting}/{name}", f"{beside}/{name}")

    def abandon(self) -> None:
        self._staging.delete()

    def release(self) -> None:
        self._staging.lease.release()

    def _write_small_files(self) -> None:
        for name, content in self.small_files.items():
            self._files.write(f"{self._staging.output}/{name}", content)


class _Direct(Output):
    """Written where it is to be. Iceberg records its files' paths, and see `staging.is_written_in_place`."""

    def __init__(self, files: Files, path: str, overwrite: bool) -> None:
        super().__init__(files, path, overwrite)
        self._journal = Journal(files, files.resolve(path))
        self.scratch, self.root, self._has_begun = self._journal.scratch, self._journal.root, False
        self._marked: list[str] = []
        self._continued: list[str] = []
        self._moves: dict[str, str] = {}
        self._put_off: list[Callable[[], None]] = []
        _require_plain_folder(files, path)
        try:
            with self.naming_full_disk():
                self._journal.claim(f'output "{path}"')
        except DiskFullError:
            raise
        except OSError as error:
            raise InputError(f'cannot write in "{path}"; choose a folder that you can write to') from error

    def _begin(self) -> None:
        """As late as can be, so that a run that is refused leaves even a killed run's files as they are."""
        if not self._has_begun:
            self._journal.recover()
            self._journal.begin()
            self._has_begun = True

    def _save(self, how: WriteOptions, df: DataFrame, rows: int, name: str, size: float | None) -> None:
        folder = f"{self._journal.root}/{name}".rstrip("/")
        if how.format in folders.FORMATS:
            self._put_off.append(functools.partial(self._commit, how, how.shaped(df, size), rows, name, folder))
            return
        self._begin()
        self._journal.announce(name, can_undo=True)
        writer = how.writer(df, size).options(**shared_folders.writer_options(self._files, folder))
        writer.option("mapreduce.fileoutputcommitter.marksuccessfuljobs", False).mode("append").save(spark_path(folder))
        old, paths = {f"{self._journal.root}/{file}" for file in self._journal.old}, [folder]
        if any(holds(folder, path) for path in old):
            names = [file for file in self._files.walk(folder) if not any(map(hidden.is_hidden, file.split("/")))]
            paths = sorted({f"{folder}/{file}" for file in names} - old)
        shared_folders.require_readable(how.read_back(df.sparkSession, paths), rows, self._role(name))
        self._mark(name)

    def move_in(self, paths: dict[str, str]) -> None:
        """An old file may have the same name, so the move waits until the new data is whole."""
        self._moves.update({new: path[len(self._journal.root) + 1 :] for new, path in paths.items()})

    def _mark(self, name: str) -> None:
        if name:
            self._marked.append(name)

    def commit_tables(self) -> None:
        while self._put_off:  # the main rows, which were saved first, change last
            with self.naming_full_disk():
                self._put_off.pop()()

    def _commit(self, how: WriteOptions, df: DataFrame, rows: int, name: str, folder: str) -> None:
        self._begin()
        continues = finding.can_continue(self._files, how.format, folder)
        if continues:
            self._continued.append(name)
        self._journal.announce(name, can_undo=not continues)
        version = finding.write_folder(df, how.format, folder, how.partition_by)
        self.has_new_version |= continues
        shared_folders.require_readable(version.rows, rows, self._role(name))
        self.versions[name] = version.number

    def _plan(self) -> journal.Plan:
        self._begin()
        markers = {f"{name}/{MARKER}": b"" for name in self._marked}
        return self._journal.plan({**markers, **self.small_files, MARKER: b""}, self._continued, self._moves)

    def await_commit(self, note: dict[str, Any]) -> None:
        self._journal.store(_AWAITED, {"note": note, "plan": self._plan()})
        self.is_awaiting = True

    def complete(self) -> None:
        self._journal.finish(self._plan())

    def abandon(self) -> None:
        self._journal.abandon()

    def release(self) -> None:
        self._journal.release()


def _delete_checksum_files(root: str) -> None:
    """Hadoop leaves one beside each file on a local disk, and Polars cannot read a folder that has them."""
    for folder, _, names in os.walk(local_path(root) or ""):
        for name in {f".{one}.crc" for one in names}.intersection(names):
            os.remove(os.path.join(folder, name))


def _require_plain_folder(files: Files, path: str) -> None:
    """Old files are deleted one by one, which must not lead out of the folder."""
    if files.exists(path) and not files.is_folder(path):
        raise InputError(f'output "{path}" is a file; delete it, or name a folder')
    for folder, inner, names in os.walk(local_path(files.resolve(path)) or ""):
        links = list(filter(os.path.islink, (os.path.join(folder, name) for name in (*inner, *names))))
        if links:
            raise InputError(f'output "{path}" holds the link {links[0]}; remove that first')


@contextlib.contextmanager
def opened(files: Files, path: str, overwrite: bool, kind: str) -> Iterator[Output]:
    """Complete if the block succeeds. Otherwise it is as before, unless it awaits a commit that may have been made."""
    is_direct = staging.is_written_in_place(files, path) or kind in folders.FORMATS
    output = (_Direct if is_direct else _Renamed)(files, path, overwrite)
    try:
        yield output
        with output.naming_full_disk():
            output.complete()
    except BaseException:
        if not output.is_awaiting:
            with contextlib.suppress(Exception):  # the first error is the one to show, and the next run tidies up
                output.abandon()
        with contextlib.suppress(Exception):
            output.release()
        raise
    output.release()


@dataclass(frozen=True)
class Awaited:
    """An output that a killed run has left waiting for a commit."""

    note: dict[str, Any]
    complete: Callable[[], None]
    staging: str | None = None  # its folder, unless it lies in OUTPUT itself, where the next write tidies up


def awaited(files: Files, path: str) -> Iterator[Awaited]:
    role, direct = f'output "{path}"', Journal(files, files.resolve(path))
    direct.refuse_live_runs(role)
    left = direct.load(_AWAITED)
    if left is not None and direct.load("old") is not None:
        yield Awaited(left["note"], functools.partial(direct.finish, direct.load("plan") or left["plan"]))

    def complete(folder: str, overwrite: bool) -> None:
        staging.check_output(files, path, overwrite)
        _Renamed(files, path, overwrite, folder).complete()

    for folder in [] if files.is_object_store(path) else staging.folders_beside(files, path):
        refuse_live_runs(files, folder, files.names_in(folder), role)
        note = journal.load_json(files, f"{folder}/{_AWAITED}.json")
        if note is not None and files.exists(f"{folder}/output"):
            yield Awaited(note, functools.partial(complete, folder, note["overwrite"]), folder)
