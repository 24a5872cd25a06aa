"""Where in a text an item's shingles lie, or a spared row's own passage."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.kernels import sets
from spark_bcs.kernels.ragged import Ragged, offsets_of, runs
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text import fields

# What is marked or not as one: a word with the space before it, or a character of a script without spaces.
_UNSPACED = r"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u2e80-\u9fff"
_PIECES = re.compile(rf"\s*(?:[{_UNSPACED}]|[^\s{_UNSPACED}]{{1,80}})|\s+")
_WHOLE_PIECES = re.compile(rf"\s*(?:[{_UNSPACED}]|[^\s{_UNSPACED}]+)|\s+")  # these cut no token in two
_CONTEXT_PIECES = 20
_WINDOW = 1 << 20  # characters
_MOST_CHARACTERS = 3000
_LETTERS_A_WORD = 5


def marked(text: str, item: str, shingle: Shingle) -> list[list[Any]]:
    """The part of `text` that has most of the item, as pieces of [text, whether the item has it]."""
    if shingle.unit == "char":  # marked by whole words
        shingle = Shingle("word", max(round(shingle.width / _LETTERS_A_WORD), 1))
    wanted = next(sets.text_sets(pa.array([item]), shingle)).values
    starts = range(0, max(len(text), 1), _WINDOW)
    best = max(starts, key=lambda at: _shared(text[at : at + _WINDOW + 2 * len(item)], wanted, shingle))
    pieces = _PIECES.findall(text[best : best + _WINDOW + 2 * len(item)])
    tokens = sets.token_hashes(Ragged.from_binary(pa.array(pieces, pa.string())), shingle.unit)
    found = sets.windows(Ragged(tokens.offsets[[0, -1]], tokens.values), shingle.width).values
    hits, owners = np.flatnonzero(np.isin(found, wanted)), tokens.owners()
    edges, low, high = np.zeros(len(pieces) + 1, np.int64), 0, 4 * _CONTEXT_PIECES
    if len(hits):
        np.add.at(edges, owners[hits], 1)
        np.add.at(edges, owners[np.minimum(hits + shingle.width, len(owners)) - 1] + 1, -1)
        first, last = _densest(hits, found[hits], 2 * len(wanted) + shingle.width)
        low = max(owners[first] - _CONTEXT_PIECES, 0)
        high = owners[min(last + shingle.width, len(owners)) - 1] + 1 + _CONTEXT_PIECES
    covered = (np.cumsum(edges)[:-1] > 0)[low:high]
    shown = pieces[low:high][
        : np.searchsorted(offsets_of(np.array([*map(len, pieces[low:high])], int)), _MOST_CHARACTERS)
    ]
    changes = runs(covered[: len(shown)])
    result = [["".join(shown[start:stop]), bool(covered[start])] for start, stop in zip(changes, changes[1:])]
    goes_on = bool(low + len(shown) < len(pieces) or best != starts[-1])
    return [["…", False]] * bool(low or best) + result + [[" …", False]] * goes_on


def own_passage(row: list[fields.Field], shingle: Shingle, start: int, length: int) -> list[list[Any]]:
    """A run of a row's shingles as pieces of [text, whether those are its own tokens], with some context."""
    texts = Ragged.from_binary(pa.array([field.text for field in row], pa.string()))
    tags = np.array([fields.EQUAL if field.must_be_equal else 0 for field in row], np.uint64)
    offsets = sets.field_shingles(texts, tags, shingle).offsets
    if start + length > offsets[-1]:
        return []
    number = np.searchsorted(offsets, start, "right") - 1
    pieces = _WHOLE_PIECES.findall(row[number].text)
    owners = sets.token_hashes(Ragged.from_binary(pa.array(pieces, pa.string())), shingle.unit).owners()
    start, stop = start - offsets[number], start + length - offsets[number]
    low = owners[min(start + shingle.width, len(owners)) - 1] if start else 0
    high = owners[min(stop, len(owners)) - 1] + 1 if offsets[number] + stop < offsets[number + 1] else len(pieces)
    before, own = "".join(pieces[max(low - _CONTEXT_PIECES, 0) : low]), "".join(pieces[low:high])
    after = "".join(pieces[high : high + _CONTEXT_PIECES])
    if low > _CONTEXT_PIECES or len(before) > _MOST_CHARACTERS:
        before = f"…{before[-_MOST_CHARACTERS:]}"
    if high + _CONTEXT_PIECES < len(pieces) or len(after) > _MOST_CHARACTERS:
        after = f"{after[:_MOST_CHARACTERS]} …"
    if len(own) > _MOST_CHARACTERS:
        own, after = own[:_MOST_CHARACTERS], " …"
    label = f"{row[number].name}: " if row[number].name else ""
    return [[label + before, False], [own, True], [after, False]]


def _shared(text: str, wanted: np.ndarray, shingle: Shingle) -> int:
    return int(np.isin(wanted, next(sets.text_sets(pa.array([text]), shingle)).values).sum())


def _densest(places: np.ndarray, values: np.ndarray, span: int) -> tuple[int, int]:
    """The first and last of the places within one `span` that have the most distinct values."""
    order = np.argsort(values, kind="stable")
    new = np.ones(len(places), bool)
    new[order[1:]] = (values[order[1:]] != values[order[:-1]]) | (np.diff(places[order]) > span)
    ends = np.searchsorted(places, places + span)
    first = int(np.argmax(offsets_of(new)[ends] - offsets_of(new)[:-1]))
    return places[first], places[ends[first] - 1]
