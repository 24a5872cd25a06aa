"""The beginnings of the few rows that a report quotes or compares."""

from __future__ import annotations

import functools
import json
from collections.abc import Collection
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.corpus.source import Source
from spark_bcs.kernels.text import fields
from spark_bcs.kernels.text.fields import Field
from spark_bcs.values import ids

COMPARED_CHARACTERS = 12_000
_LONG_CHARACTERS = 1_000_000  # of a spared row, whose passage may lie anywhere, and of fields, whose JSON must be whole


class RowTexts:
    """Of the rows that `pairs` name, read on first use. An index has no text, so its rows get none."""

    def __init__(self, source: Source, reference: Source | None, pairs: list[dict[str, Any]]) -> None:
        wanted = {side: {row["duplicate_of"] for row in pairs if row["in_reference"] == side} for side in (False, True)}
        self._own = source, wanted[False] | {row["id"] for row in pairs if "id" in row}
        self._theirs = reference, wanted[True] - {None}
        self._spared = {row["id"] for row in pairs if "passage_start" in row}

    @functools.cached_property
    def _found(self) -> dict[bool, dict[str, list[Field]]]:
        return {False: _beginnings(*self._own, self._spared), True: _beginnings(*self._theirs, ())}

    def kept(self, row: dict[str, Any]) -> str | None:
        found = self._found[row["in_reference"]].get(str(row["duplicate_of"]))
        return None if found is None else _as_text(found)

    def own_fields(self, row: dict[str, Any]) -> list[Field]:
        return self._found[False].get(str(row["id"]), [])

    def own(self, row: dict[str, Any]) -> str:
        return _as_text(self.own_fields(row))


def _as_text(row: list[Field]) -> str:
    return "\n".join(f"{field.name}: {field.text}" if field.name else field.text for field in row)[:COMPARED_CHARACTERS]


def _selected(source: Source, wanted: Collection[Any], spared: Collection[Any]) -> tuple[Column, list[Column]]:
    """On the source's frame: which rows, and their ids and beginnings."""
    row_id, as_given = ids.shown(source.id, source.id_type), int if isinstance(source.id_type, IntegralType) else str
    if source.sketches:
        shown = source.as_one_text(source.value)
    elif source.has_fields:
        shown = F.substring(F.to_json(source.value), 1, _LONG_CHARACTERS)
    else:
        is_array = source.documents().schema["value"].dataType.typeName() == "array"
        text = (F.sort_array(source.value) if is_array else source.value).cast("string")
        shown = F.substring(text, 1, COMPARED_CHARACTERS)
        if spared:
            shown = F.when(row_id.isin([*map(as_given, spared)]), F.substring(text, 1, _LONG_CHARACTERS)).otherwise(
                shown
            )
    return row_id.isin(list(map(as_given, wanted))), [row_id, shown.cast("binary")]


def _beginnings(source: Source | None, wanted: set[Any], spared: Collection[Any]) -> dict[str, list[Field]]:
    if source is None or not wanted:
        return {}
    chosen, values = _selected(source, wanted, spared)
    rows = source.frame.where(chosen).select(*values).collect()
    texts = {str(row[0]): bytes(row[1] or b"").decode(errors="replace") for row in rows}
    return {
        name: fields.of_row(json.loads(text))
        if source.has_fields and len(text) < _LONG_CHARACTERS
        else [Field("", text)]
        for name, text in texts.items()
    }
