"""The few file operations that Spark's readers and writers do not offer."""

from __future__ import annotations

import fnmatch
import os
import re
from typing import Any, Protocol
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.fs
from pyspark.sql import SparkSession

from spark_bcs import runtime
from spark_bcs.errors import InputError

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Files(Protocol):
    """Paths are literal, except in `expand`."""

    def resolve(self, path: str) -> str:
        """Absolute, with its scheme, and without local symbolic links."""

    def real(self, path: str) -> str:
        """Resolved, and past the links and mount tables of other file systems too."""
        return self.resolve(path)

    def exists(self, path: str) -> bool: ...

    def is_folder(self, path: str) -> bool: ...

    def names_in(self, folder: str) -> list[str]: ...

    def walk(self, folder: str) -> dict[str, int]:
        """The size of every file under a folder, hidden or not, by its path from there. A file's own path is ""."""

    def expand(self, pattern: str) -> list[str]:
        """What a pattern matches, hidden or not."""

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


def literal_path(path: str) -> str:
    """Spark's readers take patterns; its writers take paths."""
    return "".join(f"\\{character}" if character in "\\*?[]{}" else character for character in path)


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

    def is_folder(self, path: str) -> bool:
        system, inner = self._open(path)
        return system.get_file_info(inner).type == pyarrow.fs.FileType.Directory

    def _listed(self, folder: str, recursive: bool) -> dict[str, Any]:
        system, inner = self._open(folder)
        found = (
            system.get_file_info(pyarrow.fs.FileSelector(inner, recursive=recursive)) if self.is_folder(folder) else []
        )
        return {info.path[len(inner) :].lstrip("/"): info for info in found}

    def names_in(self, folder: str) -> list[str]:
        return sorted(self._listed(folder, recursive=False))

    def walk(self, folder: str) -> dict[str, int]:
        system, inner = self._open(folder)
        itself = system.get_file_info(inner)
        if itself.is_file:
            return {"": itself.size}
        return {name: info.size for name, info in self._listed(folder, recursive=True).items() if info.is_file}

    def expand(self, pattern: str) -> list[str]:
        choice = re.search(r"\{([^{}]*)\}", pattern)
        if choice is not None:
            before, after = pattern[: choice.start()], pattern[choice.end() :]
            return [match for option in choice[1].split(",") for match in self.expand(before + option + after)]
        parent, slash, name = pattern.rstrip("/").rpartition("/")
        if not re.search(r"[*?\[]", pattern):
            return [pattern] * self.exists(pattern)
        folders = [f"{folder}/" for folder in self.expand(parent)] if re.search(r"[*?\[]", parent) else [parent + slash]
        fits = re.compile(fnmatch.translate(name.replace("[^", "[!"))).match
        return [folder + one for folder in folders for one in filter(fits, self.names_in(folder or "."))]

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

    def real(self, path: str) -> str:
        if has_scheme(path) and not re.match("file:|hdfs:|viewfs:", path):  # its driver may be missing
            return path.rstrip("/")
        system, inner = self._open(path)
        if system.getUri().getScheme() not in ("hdfs", "viewfs"):
            return self.resolve(path)
        inner, missing = system.makeQualified(inner), ""
        while not system.exists(inner):
            inner, missing = inner.getParent(), f"/{inner.getName()}{missing}"
        target = system.resolvePath(inner).toString().rstrip("/") + missing
        return _resolved_locally(local_path(target) or "/") if target.startswith("file:") else target

    def exists(self, path: str) -> bool:
        system, inner = self._open(path)
        return system.exists(inner)

    def is_folder(self, path: str) -> bool:
        system, inner = self._open(path)
        return system.isDirectory(inner)

    def names_in(self, folder: str) -> list[str]:
        system, inner = self._open(folder)
        if not system.isDirectory(inner):
            return []
        return sorted(status.getPath().getName() for status in system.listStatus(inner))

    def walk(self, folder: str) -> dict[str, int]:
        if local_path(self.resolve(folder)):  # spares several calls to the JVM for each file
            return _ArrowFiles().walk(self.resolve(folder))
        system, inner = self._open(folder)
        if not system.isDirectory(inner):
            return {"": system.getFileStatus(inner).getLen()} if system.exists(inner) else {}
        found = {}
        for status in system.listStatus(inner):
            name = status.getPath().getName()
            below = self.walk(f"{folder}/{name}") if status.isDirectory() else {"": status.getLen()}
            found.update({f"{name}/{path}".rstrip("/"): size for path, size in below.items()})
        return found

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

        def namesakes(folder: Any) -> int:
            inside = folder.suffix(f"/{inner.getName()}")
            return 1 + namesakes(inside) if system.isDirectory(folder) and system.exists(inside) else 0

        own = namesakes(inner)
        if not system.rename(inner, destination):
            raise OSError(f"could not rename {source} to {target}")
        if namesakes(destination) > own:  # Hadoop moves into a folder that another writer has just made
            system.rename(destination.suffix(f"/{inner.getName()}"), inner)
            raise FileExistsError(target)

    def delete(self, path: str) -> None:
        if local_path(self.resolve(path)):
            return _ArrowFiles().delete(self.resolve(path))
        system, inner = self._open(path)
        system.delete(inner, True)
