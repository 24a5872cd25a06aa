"""Noticing that a file was replaced while a run was reading it."""

from __future__ import annotations

import posixpath
from collections.abc import Collection

from spark_bcs.engine.files.arrow import local_stamp
from spark_bcs.engine.files.operations import Files, Stamp, side_by_side
from spark_bcs.engine.files.paths import local_path
from spark_bcs.errors import InputError

_ASKED_SINGLY = 32  # for more files on a store, one listing is cheaper


class Watch:
    """Remembers the files' sizes and times. Make it before the first read."""

    def __init__(self, files: Files, paths: Collection[str]) -> None:
        self._files, self._paths = files, [path if local_path(path) else files.resolve(path) for path in paths]
        self._stamps = self._present()

    def require_unchanged(self) -> None:
        present = self._present()
        for path in self._paths:
            if present.get(path) != self._stamps.get(path):
                raise InputError(
                    f"the input changed during the run ({local_path(path) or path}), so nothing was removed; "
                    "run again once it is still, or pass snapshot=True (--snapshot yes)"
                )

    def _present(self) -> dict[str, Stamp | None]:
        files, paths = self._files, self._paths
        on_this_disk = list(filter(None, map(local_path, paths)))
        if len(on_this_disk) == len(paths):
            return dict(zip(paths, map(local_stamp, on_this_disk)))
        folder = posixpath.commonprefix(paths).rpartition("/")[0]
        if len(paths) <= _ASKED_SINGLY or folder.endswith((":", ":/")) or not folder:
            return side_by_side(lambda path: files.stamps(path).get(""), paths)
        return {f"{folder}/{name}": stamp for name, stamp in files.stamps(folder).items()}
