"""Folders that Structured Streaming writes. Only the files that its log lists count; others are a failed task's."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from urllib.parse import unquote

from spark_bcs.engine.files import Files
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.errors import InputError, is_denied

LOG = "_spark_metadata"
# The partition folders and the name. A sink records absolute paths, and its folder may have been moved since.
_INSIDE_SINK = re.compile(r"(?:^|/)((?:[^/]*=[^/]*/)*[^/]*)$")


def committed(files: Files, root: str, names: Sequence[str], *, is_whole: bool) -> list[str]:
    """Those of the files under `root` that count. If all of the folder is read, a listed file must not be missing."""
    root = root.rstrip("/")
    by_sink: dict[str, dict[str, str]] = {}
    for name in names:
        inside = _inside_sink(f"{root}/{name}")
        by_sink.setdefault(f"{root}/{name}".removesuffix(f"/{inside}"), {})[inside] = name
    # A sink's files have Spark's own names, so other folders cost no request.
    likely = [sink for sink, inner in by_sink.items() if sink == root or any("part-" in name for name in inner)]
    left_out = set()
    for sink, listed in side_by_side(lambda sink: _listed(files, sink), likely).items():
        if listed is None:
            continue
        left_out |= {name for inside, name in by_sink[sink].items() if inside not in listed}
        missing = listed - set(by_sink[sink])
        if missing and is_whole and len(sink) >= len(root):
            raise InputError(f"{min(missing)} is missing, though {sink}/{LOG} lists it; copy the whole folder")
    return [name for name in names if name not in left_out]


def _inside_sink(path: str) -> str:
    found = _INSIDE_SINK.search(path)
    assert found is not None
    return found[1]


def _listed(files: Files, sink: str) -> set[str] | None:
    """None if the folder is no sink."""
    try:
        batches = files.names_in(f"{sink}/{LOG}")
    except Exception as error:
        if is_denied(error):  # the user may have rights to the input alone
            return None
        raise
    numbers = {name: int(name.partition(".")[0]) for name in batches if re.fullmatch(r"\d+(\.compact)?", name)}
    if not batches:
        return None
    first = max((number for name, number in numbers.items() if name.endswith(".compact")), default=0)
    wanted = [name for name, number in numbers.items() if number >= first]
    listed = set()
    for name, content in side_by_side(lambda name: files.read(f"{sink}/{LOG}/{name}"), wanted).items():
        try:
            entries = map(json.loads, content.splitlines()[1:])  # after the log's version
            listed |= {_inside_sink(unquote(entry["path"])) for entry in entries}
        except (ValueError, LookupError, TypeError):
            raise InputError(f"cannot read {sink}/{LOG}/{name}: it is damaged or cut off; restore it") from None
    if len({numbers[name] for name in wanted}) <= max(numbers.values(), default=-1) - first:
        raise InputError(f"{sink}/{LOG} lacks one of its numbered files; copy the whole folder")
    return listed
