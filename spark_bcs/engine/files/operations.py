"""What every file system is asked for."""

from __future__ import annotations

import abc
import contextlib
import os
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from spark_bcs.engine.files.paths import local_path

_Answer = TypeVar("_Answer")
_REQUESTS_AT_ONCE = 16


class Stamp(NamedTuple):
    """A file's size, and a value that changes when the file is written again."""

    size: int
    version: object


class Files(abc.ABC):
    """Paths are literal: none is taken for a pattern."""

    @abc.abstractmethod
    def resolve(self, path: str) -> str:
        """Absolute, with its scheme, and without local symbolic links."""

    def real(self, path: str) -> str:
        """Resolved, and past the links and mount tables of other file systems too."""
        return self.resolve(path)

    @abc.abstractmethod
    def exists(self, path: str) -> bool: ...

    @abc.abstractmethod
    def is_folder(self, path: str) -> bool: ...

    @abc.abstractmethod
    def names_in(self, folder: str) -> list[str]: ...

    @abc.abstractmethod
    def stamps(self, folder: str) -> dict[str, Stamp]:
        """Every file under a folder, hidden or not, by its path from there. A file's own path is "".

        On an object store that is one listing, however many folders there are.
        """

    def walk(self, folder: str) -> dict[str, int]:
        """As `stamps`, with only the sizes."""
        return {name: stamp.size for name, stamp in self.stamps(folder).items()}

    @abc.abstractmethod
    def read(self, path: str) -> bytes: ...

    @abc.abstractmethod
    def tail(self, path: str, count: int) -> bytes:
        """The file's last `count` bytes, or all if it has fewer."""

    def read_if_there(self, path: str) -> bytes | None:
        try:
            return self.read(path)
        except Exception:
            if self.exists(path):
                return self.read(path)
            return None

    @abc.abstractmethod
    def write(self, path: str, content: bytes) -> None: ...

    @abc.abstractmethod
    def replace(self, path: str, content: bytes) -> None:
        """A reader finds the old file or the new one, whole."""

    @abc.abstractmethod
    def create(self, path: str, content: bytes) -> None:
        """The file appears whole. Raises FileExistsError rather than replace one.

        An object store that is written without a condition can let two writers of the same moment both succeed.
        """

    @abc.abstractmethod
    def rename(self, source: str, target: str) -> None:
        """Raises FileExistsError rather than replace or enter `target`."""

    @abc.abstractmethod
    def delete(self, path: str) -> None: ...

    @abc.abstractmethod
    def copy_permissions(self, source: str, target: str) -> None:
        """Gives `target` the mode and the group of `source`, where the file system has such things."""

    def delete_if_empty(self, folder: str) -> None:
        local = local_path(self.resolve(folder))
        if local:
            with contextlib.suppress(OSError):  # this cannot take along what another writer has just put there
                os.rmdir(local)
        elif self.is_folder(folder) and not self.names_in(folder):
            self.delete(folder)

    def missing_folders(self, path: str) -> list[str]:
        """The folders that writing inside `path` would make, from `path` outwards."""
        missing, folder = [], self.resolve(path)
        while re.search("[^:/]/", folder) and not self.exists(folder):
            missing.append(folder)
            if self.is_object_store(folder):  # its folders are only prefixes, and those above may be forbidden
                break
            folder = folder.rpartition("/")[0]
        return missing

    def make_private_folder(self, path: str) -> None:
        """On a local disk, makes a folder that only this account can enter. One that is there stays as it is."""
        local = local_path(self.resolve(path))
        if local:
            os.makedirs(local, mode=0o700, exist_ok=True)

    def is_object_store(self, path: str) -> bool:
        """There a rename is a copy, file by file, and every request takes a while."""
        return re.match(r"(file|hdfs|webhdfs|swebhdfs|viewfs|abfss?|ofs):", self.resolve(path)) is None


def side_by_side(request: Callable[[str], _Answer], paths: Iterable[str]) -> dict[str, _Answer]:
    paths = list(paths)
    if len(paths) < 3:
        return {path: request(path) for path in paths}
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return dict(zip(paths, pool.map(request, paths)))
