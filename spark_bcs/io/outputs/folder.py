"""A command's OUTPUT, which a reader finds either complete or marked as not so."""

from __future__ import annotations

import abc
import contextlib
import functools
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from spark_bcs.engine.files import Files, holds, local_path, spark_path
from spark_bcs.engine.files.lease import refuse_live_runs
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.engine.spark import sharing
from spark_bcs.engine.store import Store
from spark_bcs.errors import DiskFullError, InputError, naming_full_disk
from spark_bcs.io import journal, staging
from spark_bcs.io.finding import hidden
from spark_bcs.io.journal import MARKER, Journal
from spark_bcs.io.outputs import drafts
from spark_bcs.io.outputs.output_formats import Writing
from spark_bcs.lake import finding, folders

_AWAITED = "awaited"
SmallFiles = dict[str, bytes]


class Output(abc.ABC):
    """`small_files`, such as reports, are written at the end. `scratch` is a folder that goes with the run."""

    scratch: str

    def __init__(self, files: Files, path: str, overwrite: bool) -> None:
        self._files, self._path, self._overwrite = files, path, overwrite
        self.small_files: SmallFiles = {}
        self.versions: dict[str, int | None] = {}
        self.is_awaiting = False
        self.has_new_version = False  # of a table that was there, which `abandon` cannot undo

    def save(self, store: Store, how: Writing, df: DataFrame, rows: int, name: str, size: float | None = None) -> None:
        """To the subfolder `name`, or with "" to OUTPUT itself."""
        with self.naming_full_disk():
            if not drafts.is_needed(store.engine, how):
                return self._save(how, df, rows, name, size)
            scratch = drafts.Drafts(store, self._files, f"{self.scratch}/drafts-{name}")
            written = scratch.write(how, df, rows, self._role(name), size)
            self.move_in({f"{name}/{file}".lstrip("/"): path for file, path in written.items()})
            self._mark(name)

    def naming_full_disk(self) -> contextlib.AbstractContextManager[None]:
        return naming_full_disk(f'output "{self._path}"')

    @abc.abstractmethod
    def _save(self, how: Writing, df: DataFrame, rows: int, name: str, size: float | None) -> None: ...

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
        self.scratch = f"{self._staging.folder}/scratch"

    def _save(self, how: Writing, df: DataFrame, rows: int, name: str, size: float | None) -> None:
        folder = f"{self._staging.output}/{name}".rstrip("/")
        how.writer(df, size).save(spark_path(folder))
        sharing.require_readable(how.read_back(df.sparkSession, [folder]), rows, self._role(name))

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
        self._staging.put_in_place(self._overwrite)
        self._staging.delete()

    def abandon(self) -> None:
        self._staging.delete()

    def release(self) -> None:
        self._staging.lease.release()

    def _write_small_files(self) -> None:
        for name, content in self.small_files.items():
            self._files.write(f"{self._staging.output}/{name}", content)


class _Direct(Output):
    """Written where it is to be. On an object store a rename would copy it, and Iceberg records its files' paths."""

    def __init__(self, files: Files, path: str, overwrite: bool) -> None:
        super().__init__(files, path, overwrite)
        self._journal = Journal(files, files.resolve(path))
        self.scratch, self._has_begun = self._journal.scratch, False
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

    def _save(self, how: Writing, df: DataFrame, rows: int, name: str, size: float | None) -> None:
        folder = f"{self._journal.root}/{name}".rstrip("/")
        if how.format in folders.FORMATS:
            self._put_off.append(functools.partial(self._commit, how, how.shaped(df, size), rows, name, folder))
            return
        self._begin()
        self._journal.announce(name, can_undo=True)
        writer = how.writer(df, size).options(**sharing.writer_options(self._files, folder))
        writer.option("mapreduce.fileoutputcommitter.marksuccessfuljobs", False).mode("append").save(spark_path(folder))
        old, paths = {f"{self._journal.root}/{file}" for file in self._journal.old}, [folder]
        if any(holds(folder, path) for path in old):
            names = [file for file in self._files.walk(folder) if not any(map(hidden.is_hidden, file.split("/")))]
            paths = sorted({f"{folder}/{file}" for file in names} - old)
        sharing.require_readable(how.read_back(df.sparkSession, paths), rows, self._role(name))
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

    def _commit(self, how: Writing, df: DataFrame, rows: int, name: str, folder: str) -> None:
        self._begin()
        continues = finding.can_continue(self._files, how.format, folder)
        if continues:
            self._continued.append(name)
        self._journal.announce(name, can_undo=not continues)
        version = finding.write_folder(df, how.format, folder, how.partition_by)
        self.has_new_version |= continues
        sharing.require_readable(version.rows, rows, self._role(name))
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
    is_direct = files.is_object_store(path) or kind in folders.FORMATS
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
