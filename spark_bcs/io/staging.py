"""A folder that appears whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import uuid
from collections.abc import Iterator

from spark_bcs.engine.files import Files, holds, local_path
from spark_bcs.engine.files.lease import Lease, refuse_live_runs
from spark_bcs.engine.files.paths import local_address
from spark_bcs.errors import DiskFullError, InputError, is_denied, naming_full_disk
from spark_bcs.io import locations
from spark_bcs.io.journal import LOST_AND_FOUND, Journal
from spark_bcs.io.locations import Location


def written_by(files: Files, role: str, path: str) -> list[Location]:
    """The folder, and the old version of it that a killed run may have left."""
    if re.fullmatch("[^/]+:/+[^/]*", files.resolve(path)) and files.is_object_store(path):
        raise InputError(f"{role} is a whole bucket; name a folder in it")
    return [locations.of_path(files, role, one) for one in (path, set_aside_from(files, path)) if one]


def set_aside_from(files: Files, path: str) -> str | None:
    """Where the folder's old version lies, if a run was killed between its two renames."""
    previous = _sibling(files.resolve(path), "previous")
    try:
        return previous if files.exists(previous) else None
    except Exception as error:
        if files.is_object_store(previous) and is_denied(error):  # the user may have no rights beside the folder
            return None
        raise


def is_written_in_place(files: Files, path: str) -> bool:
    """Whether a new version cannot be built beside the folder and renamed, or only at the price of a copy."""
    if files.is_object_store(path):
        return True
    local = local_path(files.resolve(path))
    if local is None or not os.path.isdir(local):
        return False
    return _is_mount_point(local) or os.path.samefile(local, ".") or not os.access(os.path.dirname(local), os.W_OK)


def _is_mount_point(folder: str) -> bool:
    """`ismount` misses a folder that is mounted from the same disk. Linux refuses a rename out of one at once."""
    absent = uuid.uuid4().hex
    try:
        os.rename(os.path.join(folder, absent), os.path.join(os.path.dirname(folder), absent))
    except OSError as error:
        if error.errno == errno.EXDEV:
            return True
    return os.path.ismount(folder)


def is_empty_folder(files: Files, path: str) -> bool:
    return files.is_folder(path) and set(files.names_in(path)) <= {LOST_AND_FOUND}


def check_output(files: Files, path: str, overwrite: bool) -> None:
    """Refuses a folder that may not be written or replaced. It changes nothing."""
    resolved, previous = files.resolve(path), set_aside_from(files, path)
    is_there = files.exists(resolved)
    if previous and (is_there or not overwrite):
        raise InputError(
            f'"{local_path(previous) or previous}" is in the way: a killed run may have left the old "{path}" there; '
            "rename it, or delete it"
        )
    if not is_there or is_empty_folder(files, resolved):
        return
    journal = Journal(files, resolved)
    journal.refuse_live_runs(f'output "{path}"')
    if not overwrite and not journal.is_all_unfinished():
        raise InputError(f'output "{path}" already exists; pass --overwrite to replace it')
    for name, folder in (("the current folder", os.getcwd()), ("your home folder", os.path.expanduser("~"))):
        if holds(files.real(path), local_address(folder)):
            raise InputError(f'replacing output "{path}" would delete {name}; name a new folder inside it')
    refuse_live_runs(files, resolved, _files_in(files, resolved), f'a folder inside output "{path}"')


def _files_in(files: Files, resolved: str) -> list[str]:
    """Those that deleting the folder would delete, so not the ones behind a link."""
    local = local_path(resolved)
    if local is None:
        return list(files.walk(resolved))
    return [f"{os.path.relpath(folder, local)}/{name}" for folder, _, names in os.walk(local) for name in names]


def _sibling(resolved: str, suffix: str) -> str:
    parent, _, name = resolved.rpartition("/")
    return f"{parent}/.{name}.{suffix}"


class Staging:
    """A hidden folder beside `path`, in which its new version is built as `output`."""

    def __init__(self, files: Files, path: str, folder: str | None = None) -> None:
        """`folder` is one that a killed run has left."""
        self._files, self._path = files, path
        self.folder = folder or _sibling(files.resolve(path), f"unfinished-{uuid.uuid4().hex[:8]}")
        self.output = f"{self.folder}/output"
        self._made = files.missing_folders(self.folder)
        try:
            with naming_full_disk(f'"{path}"'):
                self.lease = Lease(files, self.folder)
        except Exception as error:
            if folder is None:
                with contextlib.suppress(Exception):
                    self._delete_folders()
            if isinstance(error, DiskFullError):
                raise
            raise InputError(f'cannot write beside "{path}"; choose a folder that you can write to') from error
        if files.is_folder(path):  # the new rows are never open to more accounts than the old ones
            files.copy_permissions(path, self.folder)

    def put_in_place(self, overwrite: bool) -> None:
        check_output(self._files, self._path, overwrite)
        with self.old_version_set_aside():
            self.move_in()

    @contextlib.contextmanager
    def old_version_set_aside(self) -> Iterator[None]:
        """Frees the name for `move_in`. The old version goes with this folder, or is put back if the block fails."""
        files, target = self._files, self._files.resolve(self._path)
        previous = _sibling(target, "previous")
        if files.exists(target):
            try:
                files.rename(target, previous)
            except FileExistsError:
                raise
            except BaseException:
                _merge_back(files, previous, target)
                raise
        existed = files.exists(previous)
        try:
            yield
        except FileExistsError:  # what is there now is another writer's
            raise
        except BaseException:
            files.delete(target)
            if existed:
                files.rename(previous, target)
            raise
        if existed and files.is_object_store(previous):
            files.delete(previous)
        elif existed:  # at once, since half of a deleted folder must not pass for the old version
            files.rename(previous, f"{self.folder}/previous")

    def move_in(self) -> None:
        """The new version gets the permissions of the old one, and so does each thing directly inside it."""
        files, target = self._files, self._files.resolve(self._path)
        previous = _sibling(target, "previous")
        if files.is_folder(previous) and not files.is_object_store(previous):
            for name in set(files.names_in(self.output)).intersection(files.names_in(previous)):
                old, new = f"{previous}/{name}", f"{self.output}/{name}"
                if files.exists(old) and files.is_folder(old) == files.is_folder(new):
                    files.copy_permissions(old, new)
            files.copy_permissions(previous, self.output)
        files.rename(self.output, target)

    def delete(self) -> None:
        self.lease.release()
        self._delete_folders()

    def _delete_folders(self) -> None:
        self._files.delete(self.folder)
        for folder in self._made:
            self._files.delete_if_empty(folder)


def folders_beside(files: Files, path: str) -> list[str]:
    """The staging folders of runs that are under way, or were killed."""
    parent, _, start = _sibling(files.resolve(path), "unfinished-").rpartition("/")
    return [f"{parent}/{name}" for name in files.names_in(f"{parent}/") if name.startswith(start)]


def _merge_back(files: Files, previous: str, target: str) -> None:
    """Where a rename is a copy, it can stop with some files on each side."""
    if files.exists(previous) and not files.exists(target):
        files.rename(previous, target)
    for name in filter(None, files.walk(previous)):
        if not files.exists(f"{target}/{name}"):
            files.rename(f"{previous}/{name}", f"{target}/{name}")
    files.delete(previous)


@contextlib.contextmanager
def staged(files: Files, path: str, overwrite: bool) -> Iterator[str]:
    """A folder that lies beside `path`, and takes its place on success."""
    staging = Staging(files, path)
    try:
        with naming_full_disk(f'"{path}"'):
            yield staging.output
            staging.put_in_place(overwrite)
    finally:
        staging.delete()
