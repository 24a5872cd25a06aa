"""Rows with *fields*: several compared columns, or a conversation's roles, its tool calls and its media.

Such a row comes as a struct of strings, one for each column, whose names tell their kinds. Its set has the shingles of
all its fields, each with its field's *tag* in the low bits. docs/format.md has the tags.
"""

from __future__ import annotations

import functools
import json
import re
import zlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.text import chat

TEXT, MEDIA = "text", "media"
# A conversation is the JSON of its turns. Its kind tells the rules that take it apart: an index keeps its own.
TURNS, FIRST_TURNS = "turns", "conversation"
_RULES = {TURNS: chat.RULES, FIRST_TURNS: chat.FIRST_RULES}
TAG_MASK = 0xFFFF
EQUAL = 1  # this bit of a tag: the field has one element, a hash of its whole text
_CELL_NAME = re.compile(rf"({TEXT}|{TURNS}|{FIRST_TURNS}|{MEDIA})_\d+")


def cell_name(kind: str, column: int) -> str:
    return f"{kind}_{column}"


def kinds_of(names: list[str]) -> list[str] | None:
    """Of the columns in a struct with these names; None if it is another struct."""
    found = [_CELL_NAME.fullmatch(name) for name in names]
    return [one[1] for one in found if one] if found and all(found) else None


def has_fields(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and kinds_of([field.name for field in kind]) is not None


@functools.lru_cache(maxsize=4096)
def tag_of(column: int, name: str, *, must_be_equal: bool) -> int:
    """`name` is that of a conversation's field, and empty for a whole column."""
    return (2 * (column + zlib.crc32(name.encode())) & TAG_MASK) | (EQUAL if must_be_equal else 0)


class Fields(NamedTuple):
    """The fields of row `i` are those from `offsets[i]` up to `offsets[i + 1]`."""

    offsets: np.ndarray
    tags: np.ndarray
    texts: pa.Array

    @classmethod
    def of(cls, rows: pa.StructArray) -> Fields:
        owners, tags, texts = [], [], []
        for column, (kind, cells) in enumerate(_cells(rows)):
            if kind in _RULES:
                each = (chat.fields(turns, _RULES[kind]) for turns in _turns(cells))
                found = [(row, *field) for row, named in enumerate(each) for field in named.items()]
                owners.append(np.array([row for row, _, _ in found], np.int64))
                own = [tag_of(column, name, must_be_equal=name in chat.EQUAL_FIELDS) for _, name, _ in found]
                tags.append(np.array(own, np.uint64))
                texts.append(_as_array([text for _, _, text in found]))
            else:
                owners.append(np.arange(len(rows)))
                tags.append(np.full(len(rows), tag_of(column, "", must_be_equal=kind == MEDIA), np.uint64))
                texts.append(cells.cast(pa.large_string()))
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        offsets = np.searchsorted(owner[order], np.arange(len(rows) + 1))
        return cls(offsets, np.concatenate(tags)[order], pa.concat_arrays(texts).take(order))


class Searched(NamedTuple):
    """Rows as containment searches them: each as one text, and with the texts that a short item may equal."""

    texts: pa.Array
    values: pa.Array  # each column, and each of a user's turns
    owners: np.ndarray  # the row of each of `values`

    @classmethod
    def of(cls, rows: pa.StructArray) -> Searched:
        texts: list[list[str]] = [[] for _ in range(len(rows))]
        values: list[tuple[int, str]] = []
        for kind, cells in _cells(rows):
            if kind in _RULES:
                for row, turns in enumerate(_turns(cells)):
                    pieces, deeper = chat.searched(turns)
                    said = "\n".join(text for _, text in pieces)
                    texts[row] += [said, *deeper]
                    values += [(row, text) for name, text in pieces if name == "user"]
                    values.append((row, said))
                continue
            for row, text in enumerate(_strings(cells)):
                texts[row].append(text)
                values.append((row, text))
        owners = np.array([row for row, _ in values], np.int64)
        return cls(_as_array(["\n".join(one) for one in texts]), _as_array([text for _, text in values]), owners)


class Field(NamedTuple):
    name: str  # empty for a whole column of text
    text: str
    must_be_equal: bool = False


def of_row(cells: dict[str, str]) -> list[Field]:
    """One row's fields, in the order that `Fields` has them."""
    found: list[Field] = []
    for kind, cell in zip(kinds_of(list(cells)) or (), cells.values()):
        if kind in _RULES:
            named = chat.fields(json.loads(cell), _RULES[kind])
            found += (Field(name, text, name in chat.EQUAL_FIELDS) for name, text in named.items())
        else:
            found.append(Field(MEDIA, cell, must_be_equal=True) if kind == MEDIA else Field("", cell))
    return found


def equal_parts(sets: Ragged) -> np.ndarray:
    """For each set, a hash of the fields that must be equal; 0 if it has none."""
    places = np.flatnonzero(sets.values & np.uint64(EQUAL))
    sums = np.append(np.uint64(0), np.cumsum(sets.values[places]))
    return np.diff(sums[np.searchsorted(places, sets.offsets)])


def _cells(rows: pa.StructArray) -> list[tuple[str, pa.Array]]:
    return list(zip(kinds_of([field.name for field in rows.type]) or (), rows.flatten()))


# A string column may hold bytes that are not UTF-8, and those still tell rows apart.


def _strings(cells: pa.Array) -> list[str]:
    return [(cell or b"").decode(errors="surrogateescape") for cell in cells.cast(pa.large_binary()).to_pylist()]


def _as_array(texts: list[str]) -> pa.Array:
    return pa.array([text.encode(errors="surrogatepass") for text in texts], pa.large_binary()).view(pa.large_string())


def _turns(cells: pa.Array) -> list[list[object]]:
    return [json.loads(cell or "[]") for cell in _strings(cells)]
