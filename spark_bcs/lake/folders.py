"""Recognising the folder of a Delta, Iceberg or Hudi table. Read as plain files, it brings deleted rows back."""

from __future__ import annotations

import re
from collections.abc import Collection

from spark_bcs.engine.files import Files, local_path
from spark_bcs.errors import InputError, is_denied

FORMATS = ("delta", "iceberg")
METADATA_FILE = r"\.metadata\.json(\.gz)?$"
_MARKS = {
    "delta": r"_delta_log/",
    "hudi": r"\.hoodie/",
    "iceberg": rf"metadata/([^/]*{METADATA_FILE}|version-hint\.text$)",
}
# Beyond a local disk each costs requests, and a table is seldom the partition of something else.
_MOST_PARTITIONS = 1000


def format_at(files: Files, path: str) -> str | None:
    """Of the table that `path` names: by its folder, or for Iceberg also by one of its metadata files."""
    if not files.is_folder(path):
        return "iceberg" if re.search(rf"/{_MARKS['iceberg']}", files.resolve(path)) and files.exists(path) else None
    return _table_format(files, path.rstrip("/"))


def refuse_table_files(files: Files, path: str, root: str, names: list[str], every: Collection[str] | None) -> None:
    """`names` are the files that `path` names, relative to `root`. `every` has all files under `root`, if known."""
    root = root.rstrip("/")
    above = _parents(f"{files.real(root + '/').rstrip('/')}/")
    asked = list(above)
    inside = sorted({folder for name in names for folder in _parents(name)}, key=lambda one: (one.count("/"), one))
    if every is None:
        partitions = [folder for folder in inside if "=" in folder.rpartition("/")[2]]
        passed_over = set() if local_path(root) else set(partitions[_MOST_PARTITIONS:])
        asked += [f"{root}/{folder}" for folder in inside if folder not in passed_over]
    else:
        marked = re.compile(f"(.+?)/({'|'.join(_MARKS.values())})").match
        tables = {found[1] for found in map(marked, every) if found}
        asked += [f"{root}/{folder}" for folder in inside if folder in tables]
    for folder in asked:
        try:
            kind = _table_format(files, folder)
        except Exception as error:
            if folder in above and is_denied(error):  # the user may have rights to the input alone
                continue
            raise
        if kind is not None:
            table, flag = (
                re.sub("^file:", "", folder),
                " with --format hudi" if kind == "hudi" else " alone, with no --format",
            )
            raise InputError(
                f'"{path}" has files of the {kind.title()} table {table}, and they also hold its deleted rows; '
                f"give that folder{flag}, or table:NAME"
            )


def _parents(path: str) -> list[str]:
    found = re.match(r"[^:/]+:(//[^/]*|(?=/))", path)
    start = found.end() if found else 0
    return [path[:at] for at, character in enumerate(path) if character == "/" and at >= start and path[:at] != "file:"]


def _table_format(files: Files, folder: str) -> str | None:
    if files.is_folder(f"{folder}/_delta_log"):
        return "delta"
    if files.is_folder(f"{folder}/.hoodie"):
        return "hudi"
    names = files.names_in(f"{folder}/metadata")
    return "iceberg" if any(re.match(_MARKS["iceberg"], f"metadata/{name}") for name in names) else None
