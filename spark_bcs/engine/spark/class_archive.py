"""Java's class data sharing. A JVM that maps Spark's classes from an archive starts in half the time.

The first JVM of an installation lists the classes that it loads. As Python exits, another JVM makes the archive from
that list, in the background and once. Java itself passes over an archive that is damaged or of other jars, but dies
on one that is cut short. So the archive's size is noted once it is whole.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from spark_bcs.engine import machine

_MOST_INSTALLATIONS = 5  # each archive takes 200 MB
_MOST_SECONDS_TO_MAKE = 3600
_SIGN_OF_WORK = b"ArrowPythonRunner"  # a JVM that has not loaded this has seen little of what a run needs


@dataclass(frozen=True)
class ClassArchive:
    """That of one Java and one Spark. Its `folder` exists once a process has set out to make it."""

    java: Path
    spark_home: Path
    folder: Path

    @classmethod
    def of(cls, spark_home: Path) -> ClassArchive | None:
        """None where there is no Java, no `nice` to run it with, or no home folder."""
        java_home = os.environ.get("JAVA_HOME")
        found = shutil.which("java", path=os.path.join(java_home, "bin") if java_home else None)
        if found is None or shutil.which("nice") is None:
            return None
        try:
            java = Path(found).resolve()
            installed = [(str(path), path.stat().st_mtime_ns) for path in (java, spark_home / "jars")]
            name = hashlib.sha256(repr(installed).encode()).hexdigest()[:16]
            return cls(java, spark_home, machine.cache_folder() / "classes" / name)
        except (OSError, RuntimeError):
            return None

    def options(self, class_list: Path) -> list[str]:
        """For a JVM: to use the archive, or else to write `class_list`."""
        if self._is_whole():
            return [f"-XX:SharedArchiveFile={self.folder / 'archive'}", "-XX:+VerifySharedSpaces", "-Xlog:cds*=off"]
        return [f"-XX:DumpLoadedClassList={class_list}"]

    def make(self, class_list: Path, class_path: str) -> subprocess.Popen[bytes] | None:
        """Starts the process that makes it, if one is due. The arguments are of the JVM that got `options`."""
        with contextlib.suppress(OSError):  # no list, a cache that cannot be written, or another process was first
            classes = class_list.read_bytes().rpartition(b"\n")[0]  # that JVM may still be writing
            if _SIGN_OF_WORK in classes:
                if self._has_failed():
                    shutil.rmtree(self.folder)
                self.folder.mkdir(0o700, parents=True)
                (self.folder / "classes").write_bytes(classes + b"\n")
                self._delete_oldest()
                return self._start_dump(class_path)
        return None

    def _is_whole(self) -> bool:
        try:
            return 0 < int((self.folder / "size").read_text()) == (self.folder / "archive").stat().st_size
        except (OSError, ValueError):
            return False

    def _has_failed(self) -> bool:
        """Whether the folder has no whole archive, and none is still being made there."""
        if not self.folder.exists() or self._is_whole():
            return False
        return (self.folder / "size").exists() or time.time() - self.folder.stat().st_mtime > _MOST_SECONDS_TO_MAKE

    def _start_dump(self, class_path: str) -> subprocess.Popen[bytes]:
        """Of Spark's own jars alone. A later JVM may have others after those, such as Delta's."""
        own = itertools.takewhile(
            lambda entry: Path(entry).is_relative_to(self.spark_home), class_path.split(os.pathsep)
        )
        command = ["nice", "-n", "19", str(self.java), "-Xshare:dump", "-XX:+UseSerialGC", "-cp", os.pathsep.join(own)]
        command += ["-XX:SharedClassListFile=classes", "-XX:SharedArchiveFile=archive"]
        noting_size = ["sh", "-c", '"$@" && wc -c < archive > size', "sh", *command]
        nothing = subprocess.DEVNULL
        return subprocess.Popen(
            noting_size, cwd=self.folder, stdin=nothing, stdout=nothing, stderr=nothing, start_new_session=True
        )

    def _delete_oldest(self) -> None:
        for folder in sorted(self.folder.parent.iterdir(), key=os.path.getmtime)[:-_MOST_INSTALLATIONS]:
            shutil.rmtree(folder, ignore_errors=True)
