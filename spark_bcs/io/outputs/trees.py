"""The kept rows of a folder of files, as a copy of those files. This process makes it."""

from __future__ import annotations

import os
import posixpath
import shutil
import stat

from pyspark.sql import DataFrame

from spark_bcs.engine import shared_folders
from spark_bcs.engine.files import ArrowFiles, Files, local_path
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.errors import InputError
from spark_bcs.io.origin import FILE
from spark_bcs.io.outputs.folder import Output
from spark_bcs.values import columns


def copy(files: Files, output: Output, root: str, df: DataFrame, rows: int, folder: str) -> None:
    """`df` has the names of the files below `root`, and they go below `folder` in OUTPUT."""
    names = columns.to_arrow(df.select(FILE)).column(0).to_pylist()
    shared_folders.require_rows(len(set(names)), rows, folder)
    for name in names:
        if not {"", ".", ".."}.isdisjoint(name.split("/")):  # an object store allows such names
            raise InputError(f'the file "{name}" would not lie inside OUTPUT; rename it')
    drafts = {name: f"{output.scratch}/{folder}/{number}" for number, name in enumerate(names)}
    with output.naming_full_disk():
        files.make_private_folder(f"{output.scratch}/{folder}")
        for name in _folders_of(names) if local_path(root) else ():
            output.copy_folder(f"{root.rstrip('/')}/{name}", f"{folder}/{name}")
        side_by_side(lambda name: _copy_file(files, f"{root.rstrip('/')}/{name}", drafts[name]), names)
        output.move_in({f"{folder}/{name}": path for name, path in drafts.items()})


def _folders_of(names: list[str]) -> list[str]:
    """All that lead to these files, each after those above it. The top one has an empty name."""
    found = {""}
    for name in names:
        while (name := posixpath.dirname(name)) not in found:
            found.add(name)
    return sorted(found)


def _copy_file(files: Files, source: str, target: str) -> None:
    """A link gives the file that it leads to. On a local disk, the copy has the same permissions."""
    old, new = local_path(source), local_path(files.resolve(target))
    if not old or not new:
        files.write(target, files.read(source))
        return
    os.makedirs(os.path.dirname(new), exist_ok=True)
    shutil.copyfile(old, new)
    ArrowFiles().copy_permissions(source, target)
    os.chmod(new, stat.S_IMODE(os.stat(new).st_mode) & 0o777)  # never set-user-id
