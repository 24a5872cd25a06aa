"""The few file operations that Spark's readers and writers do not offer."""

from __future__ import annotations

import glob
import os
import re
from typing import Any, Protocol
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.fs
from pyspark.sql import SparkSession

from spark_bcs import runtime
from spark_bcs.errors import InputError


class Files(Protocol):
    """Paths are literal, except in `expand`."""

    def resolve(self, path: str) -> str:
        """Absolute, with its scheme, and without local symbolic links."""

    def exists(self, path: str) -> bool: ...

    def names_in(self, folder: str) -> list[str]: ...

    def expand(self, pattern: str) -> list[str]:
        """What a pattern matches, or a folder that holds it all."""

    def read(self, path: str) -> bytes: ...

    def write(self, path: str, content: bytes) -> None: ...

    def rename(self, source: str, target: str) -> None:
        """Raises FileExistsError rather than replace or enter `target`."""

    def delete(self, path: str) -> None: ...

    def renames_at_once(self, path: str) -> bool:
        return re.match(r"(file|hdfs|viewfs|abfss?|ofs):", self.resolve(path)) is not None


def files_of(spark: SparkSession | None) -> Files:
    hadoop = None if spark is None else runtime.hadoop(spark)
    return _ArrowFiles() if hadoop is None else _HadoopFiles(*hadoop)


def local_path(path: str) -> str | None:
    """For a `file:` address, the path in it."""
    found = re.match(r"file:(?://)?(/.*)", path, re.DOTALL)
    return found[1] if found else None


def has_scheme(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def holds(outer: str, inner: str) -> bool:
    """For resolved paths: is `inner` the same as `outer`, or inside it?"""
    return (inner.rstrip("/") + "/").startswith(outer.rstrip("/") + "/")


def _resolved_locally(path: str) -> str:
    return "file:" + os.path.realpath(path)


class _ArrowFiles(Files):
    """For use before Spark starts, and under Spark Connect, where the client must reach the files itself."""

    def resolve(self, path: str) -> str:
        if has_scheme(path) and not local_path(path):
            return path.rstrip("/")
        return _resolved_locally(local_path(path) or path)

    def _open(self, path: str) -> tuple[Any, str]:
        path = self.resolve(path)
        if local_path(path):
            return pyarrow.fs.LocalFileSystem(), local_path(path) or ""
        try:
            return pyarrow.fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", path))
        except pa.ArrowException as error:
            raise InputError(
                f"this client cannot reach {urlsplit(path).scheme}: paths ({error}); "
                "use classic Spark, or a catalog table"
            ) from None

    def exists(self, path: str) -> bool:
        system, inner = self._open(path)
        return system.get_file_info(inner).type != pyarrow.fs.FileType.NotFound

    def names_in(self, folder: str) -> list[str]:
        system, inner = self._open(folder)
        if system.get_file_info(inner).type != pyarrow.fs.FileType.Directory:
            return []
        return sorted(info.base_name for info in system.get_file_info(pyarrow.fs.FileSelector(inner)))

    def expand(self, pattern: str) -> list[str]:
        if has_scheme(pattern) and not local_path(pattern):
            return [re.split(r"/[^/]*[*?\[{]", pattern)[0]]
        choice = re.search(r"\{([^{}]*)\}", pattern)
        if choice is None:
            return glob.glob(local_path(pattern) or pattern)
        before, after = pattern[: choice.start()], pattern[choice.end() :]
        return [match for option in choice[1].split(",") for match in self.expand(before + option + after)]

    def read(self, path: str) -> bytes:
        system, inner = self._open(path)
        with system.open_input_stream(inner, compression=None) as stream:
            return stream.read()

    def write(self, path: str, content: bytes) -> None:
        system, inner = self._open(path)
        system.create_dir(inner.rpartition("/")[0])
        with system.open_output_stream(inner, compression=None) as stream:
            stream.write(content)

    def rename(self, source: str, target: str) -> None:
        if self.exists(target):
            raise FileExistsError(target)
        system, inner = self._open(source)
        destination = self._open(target)[1]
        system.create_dir(destination.rpartition("/")[0])
        if self.renames_at_once(source) or system.get_file_info(inner).type == pyarrow.fs.FileType.File:
            try:
                system.move(inner, destination)
            except OSError:
                if self.exists(target):  # another writer came first
                    raise FileExistsError(target) from None
                raise
        else:  # object stores cannot move a folder
            pyarrow.fs.copy_files(inner, destination, source_filesystem=system, destination_filesystem=system)
            self.delete(source)

    def delete(self, path: str) -> None:
        system, inner = self._open(path)
        kind = system.get_file_info(inner).type
        if kind != pyarrow.fs.FileType.NotFound:
            (system.delete_dir if kind == pyarrow.fs.FileType.Directory else system.delete_file)(inner)


class _HadoopFiles(Files):
    """Has Spark's own default file system and credentials."""

    def __init__(self, package: Any, configuration: Any) -> None:
        self._package, self._configuration = package, configuration

    def _open(self, path: str) -> tuple[Any, Any]:
        inner = self._package.fs.Path(path if has_scheme(path) or path.startswith("/") else f"./{path}")
        system = inner.getFileSystem(self._configuration)
        # The raw system writes no checksum files, which would go stale when a user edits a report.
        return system.getRawFileSystem() if system.getUri().getScheme() == "file" else system, inner

    def resolve(self, path: str) -> str:
        system, inner = self._open(path)
        if system.getUri().getScheme() == "file":
            return _resolved_locally(local_path(path) or path)
        return system.makeQualified(inner).toString()

    def exists(self, path: str) -> bool:
        system, inner = self._open(path)
        return system.exists(inner)

    def names_in(self, folder: str) -> list[str]:
        system, inner = self._open(folder)
        if not system.isDirectory(inner):
            return []
        return sorted(status.getPath().getName() for status in system.listStatus(inner))

    def expand(self, pattern: str) -> list[str]:
        system, inner = self._open(pattern)
        return [status.getPath().toString() for status in system.globStatus(inner) or []]

    def read(self, path: str) -> bytes:
        system, inner = self._open(path)
        stream = system.open(inner)
        try:
            return bytes(self._package.io.IOUtils.readFullyToByteArray(stream))
        finally:
            stream.close()

    def write(self, path: str, content: bytes) -> None:
        system, inner = self._open(path)
        stream = system.create(inner, True)
        try:
            stream.write(bytearray(content))
        finally:
            stream.close()

    def rename(self, source: str, target: str) -> None:
        if local_path(self.resolve(source)):  # Hadoop's local rename falls back on copying into the target
            return _ArrowFiles().rename(self.resolve(source), self.resolve(target))
        system, inner = self._open(source)
        destination = self._open(target)[1]
        if system.exists(destination):
            raise FileExistsError(target)
        system.mkdirs(destination.getParent())
        if not system.rename(inner, destination):
            raise OSError(f"could not rename {source} to {target}")
        inside = self._package.fs.Path(destination, inner.getName())
        if system.exists(inside):  # Hadoop moves into a folder that another writer has just made
            system.rename(inside, inner)
            raise FileExistsError(target)

    def delete(self, path: str) -> None:
        if local_path(self.resolve(path)):
            return _ArrowFiles().delete(self.resolve(path))
        system, inner = self._open(path)
        system.delete(inner, True)
