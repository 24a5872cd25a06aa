"""Changing what an index holds: removing rows, dropping a batch, compacting, and deleting files that nothing reads.

No file is changed, and none is deleted until readers have had time to finish with it.
"""

from __future__ import annotations

import dataclasses
import datetime
import math
import re
import time
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql.types import IntegralType

from spark_bcs.batching import FILE_BYTES
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.errors import InputError
from spark_bcs.index import segments
from spark_bcs.index.contents import BATCH_KEY, STAMP, Contents, Segment, new_stamp
from spark_bcs.index.layout import Layout
from spark_bcs.index.sets import PagedSets
from spark_bcs.index.storage import UNFINISHED, Storage
from spark_bcs.values import ids

_Answer = TypeVar("_Answer")
_ATTEMPTS = 5
_MERGED_BYTES = 4 * FILE_BYTES  # at most, since a compaction rewrites all of a segment that has a removed row
_ABANDONED_SECONDS = 7 * 24 * 3600
_LISTS_KEPT = 100
_PYTHON_TYPES: dict[str, Any] = {
    "string": str,
    "binary": (bytes, bytearray),
    "boolean": bool,
    "decimal": Decimal,
    "date": datetime.date,
    **dict.fromkeys(["float", "double"], float),
    **dict.fromkeys(["timestamp", "timestamp_ntz"], datetime.datetime),
}
_STAMPED = re.compile(rf"((?:merged|removed|{UNFINISHED}|batches/{BATCH_KEY})/{STAMP})/")


def _changed(storage: Storage, change: Callable[[Contents], tuple[Contents, _Answer]]) -> _Answer:
    for _ in range(_ATTEMPTS):
        before = storage.contents()
        after, answer = change(before)
        try:
            if after is not before:
                storage.commit_change(before, after)
            return answer
        except FileExistsError:
            for folder in after.folders() - before.folders():
                storage.files.delete(f"{storage.root}/{folder}")
    raise OSError(f'others changed the index "{storage.root}" during each of {_ATTEMPTS} attempts; try again')


def drop(storage: Storage, name: str) -> bool:
    return _changed(storage, lambda contents: without_batch(contents, name))


def without_batch(contents: Contents, name: str) -> tuple[Contents, bool]:
    """The contents after a drop, and whether they had the batch. A name that they never had is refused."""
    key = contents.key_of(name)
    if key in contents.batches:
        return dataclasses.replace(contents.without([name]), dropped=[*contents.dropped, key]), True
    if key == Contents().key_of(name):
        some = sorted(batch.name for batch in contents.batches.values())[-5:]
        raise InputError(
            f'the index has no batch "{name}"; it has {len(contents.batches):,}, such as: {", ".join(some)}'
        )
    return contents, False


def remove(storage: Storage, given: DataFrame | Iterable[Any]) -> int:
    wanted = id_frame(storage, given)

    def change(contents: Contents) -> tuple[Contents, int]:
        rows = storage.sketches(contents, f"id {storage.id_type}", with_batch=True)
        folder, stored, earlier = f"removed/{new_stamp()}", contents.stored_rows(), storage.removed(contents)
        found = rows.join(wanted, "id", "left_semi").select("batch", "id").union(earlier).hint("rebalance")
        # Stored first, and counted from there, since the ids need not read the same twice.
        files = [f"{folder}/{name}" for name in segments.saved(storage, folder, found, {})]
        after = dataclasses.replace(contents, removed=files)
        counts = dict(map(tuple, storage.removed(after).groupBy("batch").count().collect()))
        batches = {
            key: dataclasses.replace(batch, rows=stored[key] - counts.get(key, 0))
            for key, batch in contents.batches.items()
        }
        fewer = [batch.rows - batches[key].rows for key, batch in contents.batches.items()]
        if min(fewer, default=0) < 0:
            raise InputError(f'the index "{storage.root}" has lost some of its list of removed rows; restore it')
        if not sum(fewer):
            storage.files.delete(f"{storage.root}/{folder}")
            return contents, 0
        return dataclasses.replace(after, batches=batches), sum(fewer)

    return _changed(storage, change)


def id_frame(storage: Storage, given: Any) -> DataFrame:
    is_whole = storage.id_type in ("tinyint", "smallint", "int", "bigint")
    if hasattr(type(given), "sparkSession"):
        found = given.select(ids.find(given, given.columns[0] if len(given.columns) == 1 else "id").alias("id"))
        kind = found.schema[0].dataType
        if not (isinstance(kind, IntegralType) if is_whole else kind.simpleString() == storage.id_type):
            raise InputError(f"the ids are {kind.simpleString()} and the index's are {storage.id_type}; cast them")
        return found
    if isinstance(given, (str, bytes)) or not isinstance(given, Iterable):
        raise InputError(f"ids is {given!r}; give a list of ids, or a DataFrame of them")
    values = [one.item() if hasattr(one, "item") else one for one in given]
    expected = int if is_whole else _PYTHON_TYPES.get(re.split(r"\W", storage.id_type)[0], object)
    values = [expected(one) if type(one) is int and expected in (Decimal, float) else one for one in values]
    for value in values:
        is_other = not isinstance(value, expected) or (isinstance(value, bool) and expected is not bool)
        if is_other or (is_whole and not -(2**63) <= value < 2**63):
            raise InputError(f"the id {value!r} is no {storage.id_type}, as the index's are; convert it")
    return storage.spark.createDataFrame(
        [(value,) for value in values], f"id {'long' if is_whole else storage.id_type}"
    )


class Merged(NamedTuple):
    """The rows of a new segment, each with its `batch`, and about their bytes. `sets` is None if there are none."""

    sketches: DataFrame
    sketch_bytes: int
    sets: DataFrame | None
    set_bytes: int


def compact(
    storage: Storage, layout: Layout, keep_hours: float, first: Callable[[Contents], Contents] = lambda same: same
) -> None:
    """`first` may replace some segments before the others are merged. All is committed at once."""

    def change(contents: Contents) -> tuple[Contents, None]:
        after = first(contents)
        sizes = storage.files.walk(storage.root)
        for group in _groups(after, sizes):
            after = replaced(storage, after, group, _merged(storage, after.only(group), layout, sizes))
        if after is contents and not contents.removed and storage.is_listed(contents):
            return contents, None
        present = {path.rpartition("/")[0] for path in sizes}
        present |= {"/".join(folder.split("/")[:2]) for folder in present}
        retired = {folder: when for folder, when in contents.retired.items() if folder in present}
        return dataclasses.replace(after, removed=[], retired=retired), None

    _changed(storage, change)
    _tidy(storage, keep_hours * 3600)


def _groups(contents: Contents, sizes: dict[str, int]) -> list[list[Segment]]:
    """The segments that are small or have dead rows, in groups that each become one."""
    groups: list[list[Segment]] = []
    room = 0
    for segment in contents.segments:
        size = sum(sizes.get(path, 0) for path in segment.paths())
        if size < FILE_BYTES or contents.dead_rows(segment):
            if size > room or not groups:
                groups.append([])
                room = _MERGED_BYTES
            groups[-1].append(segment)
            room -= size
    return [group for group in groups if len(group) > 1 or contents.dead_rows(group[0])]


def _merged(storage: Storage, old: Contents, layout: Layout, sizes: dict[str, int]) -> Merged:
    """Rows keep their places, so sketches and sets need no join."""
    sketch_bytes = sum(sizes[f"{one.folder}/{file}"] for one in old.segments for file in one.files)
    set_bytes = sum(size for one in old.segments for *_, size in one.sets.values())
    sets = PagedSets(storage, old, grouped=bool(layout.group_columns)).with_places() if set_bytes else None
    return Merged(storage.sketches(old, layout.schema, with_batch=True), sketch_bytes, sets, set_bytes)


def replaced(storage: Storage, contents: Contents, group: list[Segment], new: Merged) -> Contents:
    """Writes a new segment, and returns the contents with it in place of `group`."""
    old, folder = contents.only(group), f"merged/{new_stamp()}"
    rows = {key: contents.batches[key].rows for one in group for key in one.rows if key in contents.batches}
    count, sets = sum(rows.values()), {}
    sketches = new.sketches.repartition(math.ceil(new.sketch_bytes / FILE_BYTES) or 1)
    files = segments.write_rows(storage, folder, sketches, count)
    if new.sets is not None:
        coded = new.sets.repartitionByRange(math.ceil(new.set_bytes / FILE_BYTES), "place")
        sets = segments.write_sets(storage, folder, coded.sortWithinPartitions("place"), count, new.set_bytes)
    digests = storage.digests(old)
    batches = {key: dataclasses.replace(contents.batches[key], digest=digests[key]) for key in rows}
    merged = {segment.folder for segment in group}
    return dataclasses.replace(
        contents,
        batches={**contents.batches, **batches},
        segments=[*(one for one in contents.segments if one.folder not in merged), Segment(folder, rows, files, sets)],
    )


def _tidy(storage: Storage, keep_seconds: float) -> None:
    """Deletes what was retired long enough ago, and what killed writers have left."""
    present, contents, now = storage.files.walk(storage.root), storage.contents(), time.time()
    stamped = {found[1]: int(found[2]) for found in map(_STAMPED.match, present) if found}
    read = [*contents.removed, *(path for segment in contents.segments for path in segment.paths())]
    used = {found[1] for found in map(_STAMPED.match, read) if found}
    unwanted = [folder for folder, when in contents.retired.items() if when + keep_seconds <= now]
    unwanted += [
        folder
        for folder, when in stamped.items()
        if folder not in used
        and when + _ABANDONED_SECONDS < now
        and contents.retired.keys().isdisjoint([folder, folder.rpartition("/")[0]])
    ]
    paths = [f"{storage.root}/{folder}" for folder in unwanted]
    side_by_side(storage.files.delete, [*paths, *map(storage.change_path, storage.changes()[:-_LISTS_KEPT])])
