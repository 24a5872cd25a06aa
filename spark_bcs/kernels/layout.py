"""The stored sketch: a 16-byte header, then the bits. docs/format.md specifies it."""

from __future__ import annotations

import base64
from typing import NamedTuple

import numpy as np

from spark_bcs.errors import InputError
from spark_bcs.kernels import hashing, sketches
from spark_bcs.kernels.ragged import Ragged, ranges

VERSION = 1
HEADER = np.dtype([("identity", "<u8"), ("num_bits", "<u4"), ("size", "<u4")])
BY_HASH, BY_TABLE = 0, 1
BY_MINHASH = 64  # plus the bits of each value
_SCHEMES = {BY_HASH: "a seed", BY_TABLE: "a bucket map"}
_SCHEMES.update({BY_MINHASH + bits: f"{bits}-bit MinHash and a seed" for bits in (1, 2, 4, 8, 16, 32)})


def identity(scheme: int, fingerprint: int) -> int:
    """A header's first eight bytes: the version, the scheme, and 48 bits of the fingerprint."""
    return VERSION | scheme << 8 | (fingerprint % 2**48) << 16


def seed_identity(seed: int, scheme: int = BY_HASH) -> int:
    return identity(scheme, int(hashing.seed_key(seed, hashing.HEADER)))


def is_header(start: bytes) -> bool:
    """Whether a value's first bytes could be a sketch's header."""
    if len(start) < HEADER.itemsize or start[0] != VERSION or start[1] not in _SCHEMES:
        return False
    num_bits = int(np.frombuffer(start, HEADER, 1)["num_bits"][0])
    return 0 < num_bits <= sketches.MAX_BITS and num_bits % max(start[1] - BY_MINHASH, 1) == 0


def is_sketch(start: bytes, length: int) -> bool:
    """Whether a value of `length` bytes that starts so is a whole sketch."""
    return (
        is_header(start) and length == HEADER.itemsize + (int(np.frombuffer(start, HEADER, 1)["num_bits"][0]) + 7) // 8
    )


def is_sketch_as_base64(text: bytes) -> bool:
    try:
        value = base64.b64decode(text, validate=True)
    except ValueError:
        return False
    return is_sketch(value, len(value))


def not_a_sketch(start: bytes, length: int) -> InputError:
    return InputError(
        f"a value of {length} bytes (hex {start[:16].hex()}) is not a whole sketch; "
        "pass the result of compress(), header included"
    )


class Decoded(NamedTuple):
    identity: np.ndarray
    num_bits: np.ndarray
    size: np.ndarray
    words: Ragged


def encode(words: Ragged, sizes: np.ndarray, num_bits: int, sketch_identity: int) -> Ragged:
    header = np.empty(words.rows, HEADER)
    header["identity"], header["num_bits"], header["size"] = sketch_identity, num_bits, sizes
    bits = words.values.view(np.uint8).reshape(words.rows, (num_bits + 63) // 64 * 8)
    header_bytes = header.view(np.uint8).reshape(words.rows, HEADER.itemsize)
    return Ragged.of_matrix(np.hstack([header_bytes, bits[:, : (num_bits + 7) // 8]]))


def decode(stored: Ragged) -> Decoded:
    starts, payload = stored.offsets[:-1], stored.lengths - HEADER.itemsize
    _refuse_malformed(stored, payload < 1)
    header = stored.values[starts[:, None] + np.arange(HEADER.itemsize)].view(HEADER)[:, 0]
    num_bits = header["num_bits"].astype(np.int64)
    _refuse_malformed(stored, payload != (num_bits + 7) // 8)
    version = header["identity"] & np.uint64(255)
    if (version != VERSION).any():
        raise InputError(
            f"a sketch has format version {version[version != VERSION][0]}, and this spark_bcs reads "
            f"version {VERSION}; upgrade spark_bcs"
        )
    word_counts = (payload + 7) // 8
    words = Ragged.of(word_counts, np.zeros(word_counts.sum(), np.uint64))
    padded = words.values.view(np.uint8)
    if stored.rows and (payload == payload[0]).all():
        bits = stored.values.reshape(stored.rows, -1)[:, HEADER.itemsize :]
        padded.reshape(stored.rows, -1)[:, : payload[0]] = bits
    else:
        source = ranges(starts + HEADER.itemsize, payload)
        padded[ranges(words.offsets[:-1] * 8, payload)] = stored.values[source]
    return Decoded(header["identity"], num_bits, header["size"].astype(np.int64), words)


def without_header(stored: Ragged) -> Ragged:
    lengths = np.maximum(stored.lengths - HEADER.itemsize, 0)
    return Ragged.of(lengths, stored.values[ranges(stored.offsets[1:] - lengths, lengths)])


def _refuse_malformed(stored: Ragged, malformed: np.ndarray) -> None:
    if malformed.any():
        value = stored.take(np.flatnonzero(malformed)[:1]).values
        raise not_a_sketch(value[:16].tobytes(), len(value))


def require_comparable(left: Decoded, right: Decoded) -> None:
    mismatched = (left.num_bits != right.num_bits) | (left.identity != right.identity)
    if not mismatched.any():
        return
    row = mismatched.argmax()
    if left.num_bits[row] != right.num_bits[row]:
        raise InputError(
            f"cannot compare a sketch of {left.num_bits[row]} bits with one of {right.num_bits[row]} bits; "
            "compress both with the same num_bits"
        )
    require_origin(left.identity[row : row + 1], int(right.identity[row]))


def require_origin(identities: np.ndarray, expected: int) -> None:
    for found in identities[identities != np.uint64(expected)][:1]:
        raise InputError(
            f"cannot combine a sketch made with {origin(found)} with one made with {origin(expected)}; "
            "use the same seed or bucket map for both"
        )


def schemes(decoded: Decoded) -> np.ndarray:
    return decoded.identity.view(np.int64) >> 8 & 255


def origin(sketch_identity: int) -> str:
    value = int(sketch_identity)
    return f"{_SCHEMES.get(value >> 8 & 255, 'an unknown scheme')} (fingerprint {value >> 16:012x})"
