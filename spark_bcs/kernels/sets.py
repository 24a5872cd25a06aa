"""Arrow columns of texts, fields, integers, strings or vectors, turned into sets of 64-bit elements."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.errors import InputError
from spark_bcs.kernels import announce, backend, hashing
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, within_budget
from spark_bcs.kernels.text import chat, fields, unicode

# Small enough that a chunk's tokens, shingles and hash table stay in the CPU's cache.
CHUNK_BYTES = 1 << 20
_ROW_BYTES = 64
_FINGERPRINT_KEYS = hashing.stream(hashing.seed_key(0, hashing.FINGERPRINT), 2)
MAX_SHINGLE_WIDTH = 1000
# A value that is not text comes as this noncharacter and a SHA-256 in hex digits. It is one token, under any shingle.
DIGEST_MARK = "\ufdd0"
_DIGEST_BYTES = len(DIGEST_MARK.encode()) + 64
VECTOR_FIELDS = ["type", "size", "indices", "values"]


class Shingle(NamedTuple):
    unit: str
    width: int

    @classmethod
    def parse(cls, setting: object) -> Shingle:
        found = re.fullmatch(r"(text|word|char|code):([0-9]{1,9})", setting) if isinstance(setting, str) else None
        if not found or not 1 <= int(found[2]) <= MAX_SHINGLE_WIDTH:
            raise InputError(
                f'shingle is {setting!r}; give "text:N", "word:N", "char:N" or "code:N", '
                f"with N from 1 to {MAX_SHINGLE_WIDTH}"
            )
        return cls(found[1], int(found[2]))

    def __str__(self) -> str:
        return f"{self.unit}:{self.width}"


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def holds_strings(column: pa.Array) -> bool:
    return is_text(getattr(column.type, "value_type", pa.null()))


def lengths_of_texts(column: pa.Array) -> np.ndarray | None:
    """The characters in each row, or in all its fields. None for a column of sets."""
    if fields.has_fields(column.type):
        rows = fields.Fields.of(column)
        return np.diff(offsets_of(pc.utf8_length(rows.texts).fill_null(0).to_numpy())[rows.offsets])
    return pc.utf8_length(column).fill_null(0).to_numpy() if is_text(column.type) else None


def chunks(rows: Ragged) -> Iterator[Ragged]:
    """A few rows at a time."""
    cost = rows.offsets * rows.values.itemsize + np.arange(rows.rows + 1) * _ROW_BYTES
    return (rows.cut(start, stop) for start, stop in within_budget(cost, CHUNK_BYTES))


def text_sets(texts: pa.Array, shingle: Shingle) -> Iterator[Ragged]:
    return (distinct(_shingles(chunk, shingle)[0]) for chunk in chunks(Ragged.from_binary(texts)))


def set_chunks(column: pa.Array, shingle: Shingle) -> Iterator[Ragged]:
    """The sets of a text or set column, in order and a few at a time. A null is an empty set."""
    return map(distinct, bag_chunks(column, shingle))


def bag_chunks(column: pa.Array, shingle: Shingle) -> Iterator[Ragged]:
    """The same, with the repeats, and a text's shingles in their order."""
    announce(column.nbytes)
    if fields.has_fields(column.type):
        return _tagged_chunks(fields.Fields.of(column), shingle)
    if not is_text(column.type):
        _refuse_turns_as_json(column)
        return chunks(elements(column))
    return (_shingles(chunk, shingle)[0] for chunk in chunks(Ragged.from_binary(column)))


def _refuse_turns_as_json(column: pa.Array) -> None:
    if holds_strings(column) and holds_turns_as_json(column):
        raise InputError(
            "the column has a conversation's turns as JSON strings, which would be compared as a set; parse them with "
            "from_json(concat('[', array_join(messages, ','), ']'), 'array<map<string, string>>')"
        )


def holds_turns_as_json(lists: pa.Array) -> bool:
    """For lists of strings, by the first string."""
    strings = lists.flatten()
    first = strings[pc.index(strings.is_valid(), True).as_py()] if strings.null_count < len(strings) else None
    return first is not None and chat.is_turn_as_json(first.as_buffer().to_pybytes().decode(errors="replace"))


def _tagged_chunks(rows: fields.Fields, shingle: Shingle) -> Iterator[Ragged]:
    texts = Ragged.from_binary(rows.texts)
    cost = texts.offsets[rows.offsets] + np.arange(len(rows.offsets)) * _ROW_BYTES
    for start, stop in within_budget(cost, CHUNK_BYTES):
        first, last = rows.offsets[start], rows.offsets[stop]
        found = field_shingles(texts.cut(first, last), rows.tags[first:last], shingle)
        yield Ragged(found.offsets[rows.offsets[start : stop + 1] - first], found.values)


def field_shingles(texts: Ragged, tags: np.ndarray, shingle: Shingle) -> Ragged:
    """For each field, its tagged shingles in order."""
    is_equal = tags & np.uint64(fields.EQUAL) != 0
    if is_equal.any():
        others, wholes, hashes = _set_apart(texts, is_equal)
        found = _with_one_value(_shingles(others, shingle)[0], wholes, hashing.mix(hashes))
    else:
        found = _shingles(texts, shingle)[0]
    return Ragged(found.offsets, found.values & ~np.uint64(fields.TAG_MASK) | np.repeat(tags, found.lengths))


def _set_apart(texts: Ragged, is_whole: np.ndarray) -> tuple[Ragged, np.ndarray, np.ndarray]:
    """Blanks the texts that count as a whole. Also returns which of those had any bytes, and their hashes."""
    wholes = np.flatnonzero(is_whole & (texts.lengths > 0))
    others = Ragged.of(np.where(is_whole, 0, texts.lengths), texts.values[np.repeat(~is_whole, texts.lengths)])
    return others, wholes, backend().hash_strings(*texts)[wholes]


def _with_one_value(rows: Ragged, empty: np.ndarray, values: np.ndarray) -> Ragged:
    """Gives each of those empty rows its value."""
    lengths = rows.lengths
    lengths[empty] = 1
    return Ragged.of(lengths, np.insert(rows.values, rows.offsets[empty], values))


def bags_with_tokens(column: pa.Array, shingle: Shingle) -> Iterator[tuple[Ragged, np.ndarray]]:
    """With each row's number of tokens. For "char" those are its words, and for a set its elements."""
    if not is_text(column.type):
        yield from ((chunk, chunk.lengths) for chunk in set_chunks(column, shingle))
        return
    for texts in chunks(Ragged.from_binary(column)):
        found, counts = _shingles(texts, shingle)
        yield found, token_hashes(texts, "word").lengths if shingle.unit == "char" else counts


def distinct(rows: Ragged) -> Ragged:
    return Ragged(*backend().distinct(*rows))


def _shingles(texts: Ragged, shingle: Shingle) -> tuple[Ragged, np.ndarray]:
    is_digest = _are_digests(texts)
    if is_digest.any():
        others, digests, hashes = _set_apart(texts, is_digest)
        found, counts = _shingles(others, shingle)
        return _with_one_value(found, digests, hashing.mix(hashes)), counts + is_digest
    tokens = token_hashes(texts, shingle.unit)
    return windows(tokens if shingle.unit == "code" else _or_symbols(tokens, texts), shingle.width), tokens.lengths


def _are_digests(texts: Ragged) -> np.ndarray:
    found = texts.lengths == _DIGEST_BYTES
    for at, byte in enumerate(DIGEST_MARK.encode()):
        found[found] = texts.values[texts.offsets[:-1][found] + at] == byte
    return found


def token_hashes(texts: Ragged, unit: str) -> Ragged:
    """For "char", the characters."""
    kernels = backend()
    if unit == "code":
        return Ragged(*kernels.code_hashes(*texts, unicode.tables().kind))
    folded = kernels.fold_text(*texts, False, unicode.tables())
    if unit == "char":
        return Ragged(*kernels.character_hashes(*folded))
    tokens = Ragged(*kernels.word_hashes(*folded))
    if unit == "text":
        carriers, signs = kernels.sign_hashes(*folded, tokens.offsets)
        tokens.values[carriers] += signs
    return tokens


def windows(tokens: Ragged, width: int) -> Ragged:
    return Ragged(*backend().window_hashes(*tokens, hashing.multipliers(width)))


def _or_symbols(tokens: Ragged, texts: Ragged) -> Ragged:
    """A text with no token gets one, of all that is not white space."""
    kernels = backend()
    tokenless = np.flatnonzero((tokens.lengths == 0) & (texts.lengths > 0))
    if len(tokenless):
        symbols = Ragged(*kernels.fold_text(*texts.take(tokenless), True, unicode.tables()))
        visible = symbols.lengths > 0
        tokens = _with_one_value(tokens, tokenless[visible], kernels.hash_strings(*symbols)[visible])
    return tokens


def elements(column: pa.Array) -> Ragged:
    """Each row's elements, with repeats and without nulls."""
    kind = column.type
    if pa.types.is_struct(kind) and [field.name for field in kind] == VECTOR_FIELDS:
        return _non_zero_indices(column)
    if pa.types.is_null(kind):
        return Ragged(np.zeros(len(column) + 1, np.int64), np.empty(0, np.uint64))
    if not (pa.types.is_list(kind) or pa.types.is_large_list(kind)):
        raise InputError(f"a set must be an array of integers or strings, or an ML vector; found {kind}")
    offsets, flat = flatten(column)
    if flat.null_count:
        offsets = offsets_of(flat.is_valid().to_numpy(zero_copy_only=False))[offsets]
        flat = flat.drop_null()
    if is_text(flat.type):
        return Ragged(offsets, backend().hash_strings(*Ragged.from_binary(flat)))
    if not (pa.types.is_integer(flat.type) or pa.types.is_null(flat.type)):
        raise InputError(f"a set's elements must be integers or strings; found {flat.type}. Cast them first")
    return Ragged(offsets, flat.cast(pa.int64()).to_numpy().view(np.uint64))


def flatten(lists: pa.Array) -> tuple[np.ndarray, pa.Array]:
    # `flatten` respects slices and null rows; `values` does not.
    return offsets_of(pc.list_value_length(lists).fill_null(0).to_numpy()), lists.flatten()


def _non_zero_indices(vectors: pa.StructArray) -> Ragged:
    layout, _, sparse_indices, weights = vectors.flatten()
    offsets, flat = flatten(weights)
    lengths = np.diff(offsets)
    indices = ranges(np.zeros_like(lengths), lengths)
    sparse = layout.fill_null(1).to_numpy() == 0
    indices[np.repeat(sparse, lengths)] = sparse_indices.filter(pa.array(sparse)).flatten().to_numpy()
    non_zero = flat.to_numpy(zero_copy_only=False) != 0
    return Ragged(offsets_of(non_zero)[offsets], indices[non_zero].view(np.uint64))


def fingerprints(sets: Ragged) -> np.ndarray:
    """128 bits for each set, as two int64 columns. The order of the elements does not matter."""
    return backend().fingerprints(*sets, *_FINGERPRINT_KEYS).view(np.int64)
