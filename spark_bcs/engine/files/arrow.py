"""Files through pyarrow."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import shutil
import stat
import uuid
from typing import Any

import pyarrow as pa
import pyarrow.fs

from spark_bcs.engine.files.operations import Files, Stamp
from spark_bcs.engine.files.paths import has_scheme, local_address, local_path, not_utf8
from spark_bcs.errors import InputError


@functools.cache
def _system_at(address: str) -> tuple[Any, str]:
    """Making one can take a request."""
    try:
        return pyarrow.fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", address))
    except pa.ArrowException as error:
        raise InputError(
            f"this client cannot reach {address.partition(':')[0]}: paths ({error}); "
            "use classic Spark, or a catalog table"
        ) from None


def _linked(source: str, target: str) -> bool:
    """Unlike a rename, a link never replaces a file. Some mounts have none."""
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True


def local_stamp(path: str) -> Stamp | None:
    """Of a file on this disk. A copy may bring its own time along, but not its own time of change."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Stamp(status.st_size, (status.st_mtime_ns, status.st_ctime_ns))


class ArrowFiles(Files):
    """For use before Spark starts, and under Spark Connect, where the client must reach the files itself."""

    def resolve(self, path: str) -> str:
        if has_scheme(path) and not local_path(path):
            return path.rstrip("/")
        return local_address(local_path(path) or path)

    def _open(self, path: str) -> tuple[Any, str]:
        path = self.resolve(path)
        if local_path(path):
            return pyarrow.fs.LocalFileSystem(), local_path(path) or ""
        host = re.match("[^:]+:(//[^/]*)?", path)
        assert host is not None
        system, root = _system_at(f"{host[0]}/")
        return system, root.rstrip("/") + path[host.end() :]

    def exists(self, path: str) -> bool:
        system, inner = self._open(path)
        return system.get_file_info(inner).type != pyarrow.fs.FileType.NotFound

    def is_folder(self, path: str) -> bool:
        system, inner = self._open(path)
        return system.get_file_info(inner).type == pyarrow.fs.FileType.Directory

    def _listed(self, folder: str, recursive: bool) -> dict[str, Any]:
        system, inner = self._open(folder)
        found = (
            system.get_file_info(pyarrow.fs.FileSelector(inner, recursive=recursive)) if self.is_folder(folder) else []
        )
        try:
            return {info.path[len(inner) :].lstrip("/"): info for info in found}
        except UnicodeDecodeError as error:
            raise not_utf8(os.fsdecode(error.object)) from None

    def names_in(self, folder: str) -> list[str]:
        return sorted(self._listed(folder, recursive=False))

    def stamps(self, folder: str) -> dict[str, Stamp]:
        system, inner = self._open(folder)
        itself = system.get_file_info(inner)
        if itself.is_file:
            own = local_stamp(inner) if local_path(self.resolve(folder)) else None
            return {"": own or Stamp(itself.size, (itself.mtime_ns, None))}
        found = self._listed(folder, recursive=True)
        return {name: Stamp(info.size, info.mtime_ns) for name, info in found.items() if info.is_file}

    def read(self, path: str) -> bytes:
        system, inner = self._open(path)
        with system.open_input_stream(inner, compression=None) as stream:
            return stream.read()

    def tail(self, path: str, count: int) -> bytes:
        system, inner = self._open(path)
        with system.open_input_file(inner) as file:
            file.seek(max(file.size() - count, 0))
            return file.read()

    def write(self, path: str, content: bytes) -> None:
        system, inner = self._open(path)
        if not self.is_object_store(path):
            system.create_dir(inner.rpartition("/")[0])
        with system.open_output_stream(inner, compression=None) as stream:
            stream.write(content)

    def replace(self, path: str, content: bytes) -> None:
        draft = path if self.is_object_store(path) else f"{path}.{uuid.uuid4().hex}"
        self.write(draft, content)
        if draft != path:
            if self.exists(path):
                self.copy_permissions(path, draft)
            system, inner = self._open(draft)
            system.move(inner, self._open(path)[1])

    def create(self, path: str, content: bytes) -> None:
        if self.is_object_store(path):
            if self.exists(path):
                raise FileExistsError(path)
            return self.write(path, content)
        draft, is_local = f"{path}.{uuid.uuid4().hex}", local_path(self.resolve(path))
        self.write(draft, content)
        try:
            if not is_local or not _linked(self._open(draft)[1], self._open(path)[1]):
                self.rename(draft, path)
        finally:
            self.delete(draft)

    def rename(self, source: str, target: str) -> None:
        if self.exists(target):
            raise FileExistsError(target)
        system, inner = self._open(source)
        destination = self._open(target)[1]
        system.create_dir(destination.rpartition("/")[0])
        if not self.is_object_store(source) or system.get_file_info(inner).type == pyarrow.fs.FileType.File:
            try:
                system.move(inner, destination)
            except OSError:
                if self.exists(target):  # another writer came first
                    raise FileExistsError(target) from None
                raise
        else:  # object stores cannot move a folder
            pyarrow.fs.copy_files(inner, destination, source_filesystem=system, destination_filesystem=system)
            self.delete(source)

    def copy_permissions(self, source: str, target: str) -> None:
        old, new = local_path(self.resolve(source)), local_path(self.resolve(target))
        if not old or not new:
            return
        status, times = os.stat(old), os.stat(new)
        with contextlib.suppress(OSError):  # some mounts have no modes
            shutil.copystat(old, new)  # with its access control lists
            os.utime(new, ns=(times.st_atime_ns, times.st_mtime_ns))
        if status.st_gid != times.st_gid:
            try:
                os.chown(new, -1, status.st_gid)
            except OSError:  # the rights of the old group are not for another
                with contextlib.suppress(OSError):
                    os.chmod(new, stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)

    def delete(self, path: str) -> None:
        system, inner = self._open(path)
        kind = system.get_file_info(inner).type
        if kind != pyarrow.fs.FileType.NotFound:
            (system.delete_dir if kind == pyarrow.fs.FileType.Directory else system.delete_file)(inner)
