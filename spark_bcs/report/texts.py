"""The beginnings of the few rows that a report quotes or compares."""

from __future__ import annotations

import copy
import functools
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.dedup.source import Source
from spark_bcs.engine import ids, steps

COMPARED_CHARACTERS = 12_000


class Texts:
    """Of the rows that `pairs` name, read on first use. An index has no text, so its rows get none."""

    def __init__(self, source: Source, reference: Source | None, pairs: list[dict[str, Any]]) -> None:
        wanted = {side: {row["duplicate_of"] for row in pairs if row["in_reference"] == side} for side in (False, True)}
        self._own = source, wanted[False] | {row["id"] for row in pairs if "id" in row}
        self._theirs = reference, wanted[True] - {None}
        self._seen: list[tuple[Any, ...]] = []

    def tapping(self, source: Source) -> Source:
        tapped = copy.copy(source)
        tapped.frame = steps.tapped(source.frame, *_selected(source, self._own[1]), self._seen)
        return tapped

    @functools.cached_property
    def _found(self) -> dict[bool, dict[str, str]]:
        return {False: _beginnings(*self._own, self._seen), True: _beginnings(*self._theirs, [])}

    def kept(self, row: dict[str, Any]) -> str | None:
        return self._found[row["in_reference"]].get(str(row["duplicate_of"]))

    def removed(self, row: dict[str, Any]) -> str:
        return self._found[False].get(str(row["id"]), "")


def _selected(source: Source, wanted: set[Any]) -> tuple[Column, list[Column]]:
    """On the source's frame: which rows, and their ids and beginnings."""
    row_id, as_given = ids.shown(source.id, source.id_type), int if isinstance(source.id_type, IntegralType) else str
    is_array = source.documents().schema["value"].dataType.typeName() == "array"
    value = F.sort_array(source.value) if is_array else source.value
    shown = F.substring(value.cast("string"), 1, COMPARED_CHARACTERS).cast("binary")
    return row_id.isin(list(map(as_given, wanted))), [row_id, shown]


def _beginnings(source: Source | None, wanted: set[Any], seen: list[tuple[Any, ...]]) -> dict[str, str]:
    rows, known = list(seen), {str(row[0]) for row in seen}
    missing = {one for one in wanted if str(one) not in known}
    if source is not None and missing:
        chosen, values = _selected(source, missing)
        rows += source.frame.where(chosen).select(*values).collect()
    return {str(row[0]): bytes(row[1] or b"").decode(errors="replace") for row in rows}
