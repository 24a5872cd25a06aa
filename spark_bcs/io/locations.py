"""What a run reads and writes, as real locations, and the one check that keeps the two apart."""

from __future__ import annotations

import functools
import os
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.sql import DataFrame

from spark_bcs.engine.files import Files, holds, local_path
from spark_bcs.engine.files.paths import local_address
from spark_bcs.errors import InputError

# Schemes that reach the same objects.
_SAME_STORE = {"s3a": "s3", "s3n": "s3", "abfss": "abfs", "wasb": "abfs", "wasbs": "abfs", "gcs": "gs"}
_SAME_STORE |= {"webhdfs": "hdfs", "swebhdfs": "hdfs"}

Lineage = Callable[[str], tuple[object, ...]]


@dataclass(frozen=True)
class Location:
    """`role` names it in a message. `address` is a real path with its scheme, or names a table in a catalog."""

    role: str
    address: str
    leads_there: bool = False  # a folder that only holds a link to the data, so writing inside it does no harm


def of_table(role: str, identity: str) -> Location:
    return Location(role, f"table://catalog/{identity.encode().hex()}")


def of_path(files: Files, role: str, path: str) -> Location:
    return Location(role, files.real(path))


def read_through(files: Files, role: str, path: str) -> list[Location]:
    """A file or folder that is read, with the links that lead to it and those that lead out of it."""
    real = files.real(path)
    if local_path(real) is None:
        return [Location(role, real)]
    is_plain = local_path(files.resolve(path)) is not None  # and not behind a mount table
    return read_local_file(role, (local_path(path) or path) if is_plain else str(local_path(real)))


def read_local_file(role: str, path: str) -> list[Location]:
    real = os.path.realpath(path)
    found = [Location(role, local_address(target)) for target in (real, *_link_targets(real))]
    return found + [Location(role, local_address(folder), leads_there=True) for folder in _folders_of_links(path)]


def behind(files: Files, role: str, df: DataFrame) -> list[Location]:
    """The files that Spark knows `df` to read."""
    return of_files(files, role, map(unquote, df.inputFiles()))


def of_files(files: Files, role: str, paths: Iterable[str]) -> list[Location]:
    real = functools.cache(files.real)
    found = []
    for given in paths:
        folder, _, name = given.rpartition("/")
        path = f"{real(folder or '/').rstrip('/')}/{name}"
        found.append(Location(role, path))
        if os.path.islink(local_path(path) or ""):
            found.append(of_path(files, role, path))
    return found


def _folders_of_links(path: str) -> Iterator[str]:
    path = os.path.join(os.getcwd(), path).rstrip("/")
    while os.path.dirname(path) != path:
        if os.path.islink(path):
            yield os.path.realpath(os.path.dirname(path))
        path = os.path.dirname(path)


def _link_targets(folder: str) -> set[str]:
    targets: set[str] = set()
    waiting = [folder]
    while waiting:
        try:
            entries = list(os.scandir(waiting.pop()))
        except OSError:  # a file, or a folder that Spark cannot read either
            continue
        for entry in entries:
            if not entry.is_symlink():
                if entry.is_dir():
                    waiting.append(entry.path)
            elif (target := os.path.realpath(entry.path)) not in targets:
                targets.add(target)
                waiting.append(target)
    return targets


def refuse_overlaps(read: Iterable[Location], written: Iterable[Location]) -> None:
    """Nothing that is written may be, hold or lie inside something that is read, or something else that is written."""

    @functools.cache
    def lineage(path: str) -> tuple[object, ...]:
        """The identities of a local path and its parents, which see through letter case and bind mounts."""
        parent, name = os.path.split(path)
        above = lineage(parent) if name else ()
        try:
            status = os.stat(path)
        except OSError:
            status = None
        return (
            *above,
            (status.st_dev, status.st_ino) if status and status.st_ino else (above, (name or path).casefold()),
        )

    taken = list(read)
    for one in written:
        for other in taken:
            outer, inner = _holds(one.address, other.address, lineage), _holds(other.address, one.address, lineage)
            if outer or (inner and not other.leads_there):
                relation = "lies inside" if not outer else "is" if inner and not other.leads_there else "holds"
                raise InputError(f"{one.role} {relation} {other.role}; choose a place apart from it")
        taken.append(one)


def _holds(outer: str, inner: str, lineage: Lineage) -> bool:
    first, second = local_path(outer), local_path(inner)
    if first and second:
        return holds(first, second) or lineage(first)[-1] in lineage(second)
    (scheme, host, path), (other_scheme, other_host, other_path) = _parts(outer), _parts(inner)
    # An address with no host is on the default one, which may be any.
    return scheme == other_scheme and (host == other_host or not host or not other_host) and holds(path, other_path)


def _parts(address: str) -> tuple[str, str, str]:
    found = re.match(r"([^:/]+):(?://([^/]*))?(.*)", address, re.DOTALL)
    assert found is not None
    scheme = _SAME_STORE.get(found[1].lower(), found[1].lower())
    host = re.sub(r":\d+$|\.(dfs|blob)\.core\..*", "", (found[2] or "").lower())
    return scheme, host.rpartition("@")[2] if scheme == "s3" else host, posixpath.normpath("/" + found[3].lstrip("/"))
