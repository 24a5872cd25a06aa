"""An index's manifest: whether a folder has one, and what it says."""

from __future__ import annotations

import json
import re
from typing import Any

from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError
from spark_bcs.index.contents import BATCH_KEY, STAMP
from spark_bcs.index.storage import UNFINISHED
from spark_bcs.io import journal, staging
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.values.groups import Grouping

NAME = "manifest.json"
FORMAT = "spark_bcs index"
VERSION = 2
OF_SKETCHES = 3  # the version of an index of stored sketches. It has the layout of VERSION
Manifest = dict[str, Any]


def is_index(files: Files, path: str) -> bool:
    """Where an index is built in place, this first finishes a build that was killed after its commit."""
    if staging.is_written_in_place(files, path):
        build = journal.Journal(files, files.resolve(path))
        if NAME in (build.load("plan") or {}).get("write", ()):
            build.refuse_live_runs(f'the index "{path}"')
            build.recover()
    return files.exists(f"{path}/{NAME}")


def is_vacant(files: Files, path: str) -> bool:
    """A build in place that was killed before its commit leaves files, but no index."""
    if not staging.is_written_in_place(files, path):
        return not files.exists(path) or staging.is_empty_folder(files, path)
    left_over = re.compile(rf"({UNFINISHED}|batches/{BATCH_KEY}/{STAMP})/").match
    return not files.exists(f"{path}/{NAME}") and all(
        map(left_over, journal.Journal(files, files.resolve(path)).contents())
    )


def read(files: Files, path: str) -> Manifest:
    if not is_index(files, path):
        raise InputError(f'"{path}" has no {NAME}, so it is no index; build one with SketchIndex.build')
    manifest = json.loads(files.read(f"{path}/{NAME}"))
    if manifest["format"] != FORMAT:
        raise KeyError("format")
    if manifest["version"] > OF_SKETCHES:
        raise InputError(
            f'the index "{path}" has format version {manifest["version"]}, and this spark_bcs reads up to '
            f"{OF_SKETCHES}; upgrade spark_bcs"
        )
    return manifest


def as_bytes(manifest: Manifest) -> bytes:
    return json.dumps(manifest, indent=2).encode() + b"\n"


def replace(files: Files, path: str, manifest: Manifest) -> None:
    files.replace(f"{path}/{NAME}", as_bytes(manifest))


def roles_of(manifest: Manifest) -> Manifest:
    """Only an index of conversations has the key. None stands for every turn."""
    return {"roles": manifest["roles"]} if "roles" in manifest else {}


def sketches_of(manifest: Manifest) -> SketchKind | None:
    found = manifest.get("sketches")
    return found and SketchKind(int(found["identity"], 16), found["num_bits"])


def on_sketches(kind: SketchKind | None) -> Manifest:
    if kind is None:
        return {}
    found = {"identity": f"{kind.identity:016x}", "num_bits": kind.num_bits}
    return {"version": OF_SKETCHES, "sketches": found, "store_sets": False}


def joins_columns(manifest: Manifest) -> bool:
    """The key is there only where it is false."""
    return manifest.get("join_columns", True)


def grouping_of(manifest: Manifest) -> Grouping:
    found = manifest.get("group_by", [])
    return Grouping(tuple(one["name"] for one in found), tuple(one["type"] for one in found))


def on_grouping(grouping: Grouping) -> Manifest:
    return {"group_by": [{"name": name, "type": kind} for name, kind in zip(*grouping)]} if grouping.names else {}
