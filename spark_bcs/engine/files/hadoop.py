"""Files through Spark's JVM."""

from __future__ import annotations

import re
import uuid
from typing import Any

from spark_bcs.engine.files.arrow import ArrowFiles
from spark_bcs.engine.files.operations import Files, Stamp
from spark_bcs.engine.files.paths import has_drive, has_scheme, in_utf8, local_address, local_path

_STATUS = re.compile(
    r"FileStatus\{path=(.*?); isDirectory=(?:true|false)(?:; length=(\d+))?.*?; modification_time=(\d+)", re.DOTALL
)


class HadoopFiles(Files):
    """Has Spark's own default file system and credentials."""

    def __init__(self, package: Any, configuration: Any) -> None:
        self._package, self._configuration, self._path = package, configuration, package.fs.Path

    def _open(self, path: str) -> tuple[Any, Any]:
        path = local_address(path) if has_drive(path) else in_utf8(path)
        inner = self._path(path if has_scheme(path) or path.startswith("/") else f"./{path}")
        system = inner.getFileSystem(self._configuration)
        # The raw system writes no checksum files, which would go stale when a user edits a report.
        return system.getRawFileSystem() if system.getUri().getScheme() == "file" else system, inner

    def resolve(self, path: str) -> str:
        system, inner = self._open(path)
        if system.getUri().getScheme() == "file":
            return local_address(local_path(path) or path)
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
        return local_address(local_path(target) or "/") if target.startswith("file:") else target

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
        return sorted(path.rpartition("/")[2] for path in self._stamps_of(system.listStatusIterator(inner)))

    def stamps(self, folder: str) -> dict[str, Stamp]:
        if local_path(folder):
            return ArrowFiles().stamps(folder)
        root = self.resolve(folder)
        if local_path(root):
            return ArrowFiles().stamps(root)
        system, inner = self._open(folder)
        found = self._stamps_of(system.listFiles(inner, True)) if system.exists(inner) else {}
        return {path[len(root) :].lstrip("/"): stamp for path, stamp in found.items()}

    def _stamps_of(self, statuses: Any) -> dict[str, Stamp]:
        """By path. The list comes over as one text, since asking each entry takes three calls to the JVM."""

        def stamp_of(status: Any) -> Stamp:
            return Stamp(status.getLen() if status.isFile() else 0, status.getModificationTime())

        listed = self._package.util.functional.RemoteIterators.toList(statuses)
        text = listed.toString()
        found = {path: Stamp(int(size or 0), int(time)) for path, size, time in _STATUS.findall(text)}
        if len(found) == listed.size() == text.count("; isDirectory="):
            # A file system that wraps another, such as viewfs, may print other paths than its entries have.
            first = listed.get(0) if found else None
            if first is None or found.get(first.getPath().toString()) == stamp_of(first):
                return found
        return {status.getPath().toString(): stamp_of(status) for status in listed}

    def read(self, path: str) -> bytes:
        system, inner = self._open(path)
        stream = system.open(inner)
        try:
            return bytes(self._package.io.IOUtils.readFullyToByteArray(stream))
        finally:
            stream.close()

    def tail(self, path: str, count: int) -> bytes:
        if local_path(path):
            return ArrowFiles().tail(path, count)
        system, inner = self._open(path)
        start, stream = max(system.getFileStatus(inner).getLen() - count, 0), system.open(inner)
        try:
            stream.seek(start)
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

    def replace(self, path: str, content: bytes) -> None:
        if local_path(self.real(path)):
            return ArrowFiles().replace(self.real(path), content)
        if not self.real(path).startswith("hdfs:"):
            return self.write(path, content)
        draft = f"{self.real(path)}.{uuid.uuid4().hex}"
        self.write(draft, content)
        system, inner = self._open(draft)
        choices = self._package.fs.Options.Rename.values()
        choices[0] = self._package.fs.Options.Rename.OVERWRITE  # an array of the type that the method wants
        system.rename(inner, self._open(self.real(path))[1], choices)

    def create(self, path: str, content: bytes) -> None:
        if local_path(self.resolve(path)):
            return ArrowFiles().create(self.resolve(path), content)
        draft = None if self.is_object_store(path) else f"{path}.{uuid.uuid4().hex}"
        try:
            if draft is None:
                self._put_if_absent(path, content)
            else:
                self.write(draft, content)
                self.rename(draft, path)
        except Exception:
            found = self.read_if_there(path)
            if found is None:
                raise
            if found != content:  # or else the request was repeated after it had worked
                raise FileExistsError(path) from None
        finally:
            if draft is not None:
                self.delete(draft)

    def _put_if_absent(self, path: str, content: bytes) -> None:
        """From Hadoop 3.4.2 on, S3 itself checks the condition. Before that the option is ignored."""
        system, inner = self._open(path)
        builder = system.createFile(inner).recursive().overwrite(False)
        stream = builder.opt("fs.option.create.conditional.overwrite", "true").build()
        try:
            stream.write(bytearray(content))
        finally:
            stream.close()

    def rename(self, source: str, target: str) -> None:
        if local_path(self.resolve(source)):  # Hadoop's local rename falls back on copying into the target
            return ArrowFiles().rename(self.resolve(source), self.resolve(target))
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

    def copy_permissions(self, source: str, target: str) -> None:
        if local_path(self.real(source)):
            return ArrowFiles().copy_permissions(self.real(source), self.real(target))
        if self.real(source).startswith("hdfs:"):
            (system, old), new = self._open(source), self._open(target)[1]
            status = system.getFileStatus(old)
            system.setPermission(new, status.getPermission())
            if status.hasAcl():
                system.modifyAclEntries(new, system.getAclStatus(old).getEntries())
            if status.getGroup() != system.getFileStatus(new).getGroup():
                system.setOwner(new, None, status.getGroup())

    def delete(self, path: str) -> None:
        if local_path(self.resolve(path)):
            return ArrowFiles().delete(self.resolve(path))
        system, inner = self._open(path)
        system.delete(inner, True)
