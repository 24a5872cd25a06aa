"""The second read of JSON: its records as typed rows."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.errors import InputError
from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.json import json_values, shapes
from spark_bcs.io.formats.json.json_lines import Lines, lines_of
from spark_bcs.io.formats.records import Block
from spark_bcs.kernels.text import chat

_TURNS = pa.list_(pa.struct([("role", pa.string()), ("content", pa.string()), (chat.WHOLE_TURN, pa.string())]))


def has_uneven_turns(shape: Any) -> bool:
    """As where some turns have a string and others a list of parts. Their column has such a list as JSON."""
    turn = shape[0] if isinstance(shape, list) and isinstance(shape[0], dict) else {}
    return any(role in turn and shapes.MIXED in shapes.nodes(turn.get(content)) for role, content in chat.TURN_FIELDS)


@dataclass(frozen=True)
class Typing:
    """A row has its line's number, the fields of `shape`, each of `chats` as plain turns, and perhaps the line."""

    shape: dict[str, Any]
    chats: list[str]
    with_lines: bool
    path: tuple[str, ...] = ()  # of --records

    @property
    def types(self) -> list[pa.DataType]:
        fields = map(shapes.arrow_type, self.shape.values())
        line = [pa.string()] if self.with_lines else []
        return [pa.int64(), *fields, *(_TURNS for _ in self.chats), *line]

    def rows(self, text: Text, block: Block, surveyed: Block | None, malformed: set[int]) -> Iterator[list[pa.Array]]:
        most = json_values.rows_at_once(self.shape)
        skipped = np.array(sorted(malformed), np.int64)
        for chunk in lines_of(text, block, self.path):
            block.bytes += len(chunk.content)
            for lines in chunk.in_pieces(most):
                is_clean = not np.diff(np.searchsorted(skipped, [lines.first, lines.first + len(lines.ends)])).any()
                try:
                    columns = (is_clean and self._quickly(lines)) or self._carefully(lines, malformed)
                except (ValueError, TypeError, AttributeError, ArithmeticError):
                    raise _changed(block) from None
                block.records += len(columns[0])
                yield columns
        if surveyed is None or (block.bytes, block.records) != (surveyed.bytes, surveyed.records):
            raise _changed(block)

    def _quickly(self, lines: Lines) -> list[pa.Array] | None:
        found = json_values.by_arrow(lines, self.shape, others="ignore") if self.shape else None
        if found is None:
            return None
        places, table = found
        fields = [arrow_types.converted(one.chunk(0), kind) for one, kind in zip(table.columns, self.types[1:])]
        return [pa.array(places + lines.first), *fields, *([lines.as_array(places)] if self.with_lines else [])]

    def _carefully(self, lines: Lines, malformed: set[int]) -> list[pa.Array]:
        good = {number: line for number, line in lines.each() if number not in malformed}
        records = list(map(json_values.trusted, good.values()))
        columns: list[list[Any]] = [list(good)]
        columns += ([shapes.fitted(one.get(name), inner) for one in records] for name, inner in self.shape.items())
        columns += ([_plain_turns(one.get(name)) for one in records] for name in self.chats)
        if self.with_lines:
            columns.append(list(good.values()))
        return list(map(pa.array, columns, self.types))


def _plain_turns(turns: Any) -> list[tuple[str | None, ...]] | None:
    if not isinstance(turns, list):
        return None
    return [(*chat.spoken(turn), json.dumps(turn)) for turn in turns if isinstance(turn, dict)]


def _changed(block: Block) -> InputError:
    return InputError(f"{block.name} changed while it was read; wait until it is complete, and run again")
