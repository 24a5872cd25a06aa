"""Recognising the data files of a Delta, Iceberg or Hudi table. Read as plain files, they bring deleted rows back."""

from __future__ import annotations

import re

from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError

# Each costs calls to the file system, and a table is seldom the partition of something else.
_MOST_PARTITIONS = 1000


def refuse_table_files(files: Files, path: str, root: str, names: list[str]) -> None:
    """`names` are the files that `path` names, relative to `root`."""
    root = root.rstrip("/")
    above = _parents(f"{files.real(root + '/').rstrip('/')}/")
    inside = sorted({folder for name in names for folder in _parents(name)}, key=lambda one: (one.count("/"), one))
    partitions = [folder for folder in inside if "=" in folder.rpartition("/")[2]]
    passed_over = set(partitions[_MOST_PARTITIONS:])
    for folder in [*above, *(f"{root}/{folder}" for folder in inside if folder not in passed_over)]:
        kind = _table_format(files, folder)
        if kind is not None:
            table = re.sub("^file:", "", folder)
            raise InputError(
                f'"{path}" has files of the {kind.title()} table {table}, and they also hold its deleted rows; '
                f"give that folder with --format {kind}, or table:NAME"
            )


def _parents(path: str) -> list[str]:
    found = re.match(r"[^:/]+:(//[^/]*|(?=/))", path)
    start = found.end() if found else 0
    return [path[:at] for at, character in enumerate(path) if character == "/" and at >= start and path[:at] != "file:"]


def _table_format(files: Files, folder: str) -> str | None:
    try:
        if files.is_folder(f"{folder}/_delta_log"):
            return "delta"
        if files.is_folder(f"{folder}/.hoodie"):
            return "hudi"
        names = files.names_in(f"{folder}/metadata")
    except Exception:  # a folder above the input that the user may not list
        return None
    return (
        "iceberg" if any(re.search(r"\.metadata\.json(\.gz)?$|^version-hint\.text$", name) for name in names) else None
    )
