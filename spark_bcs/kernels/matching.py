"""Finding the keys that more than one row holds, from packed (key, row) entries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend, hashing
from spark_bcs.kernels.ragged import Ragged

ENTRY = np.dtype([("key", "<u8"), ("holder", "<i8")])

# A row learns which of its keys are shared from one 64-bit mask. Keys past the last slot wrap around,
# which can only make a key look shared when it is not.
KEY_SLOTS, ID_SLOT, FINGERPRINT_SLOT = 61, 61, 62
KEY_MASK = (1 << KEY_SLOTS) - 1

# holder = row << 7 | known to be shared << 6 | slot
_ROW_SHIFT, _KNOWN, _SLOT = 7, 64, 63
_FREQUENT = 32
UNCOUNTED = 2**31 - 1


class SharedKeys(NamedTuple):
    row: np.ndarray
    mask: np.ndarray
    crowd: np.ndarray  # the most rows that hold one of these keys, or UNCOUNTED


def entries(rows: np.ndarray, keys: np.ndarray, slots: np.ndarray | int) -> np.ndarray:
    packed = np.empty(len(rows), ENTRY)
    packed["key"], packed["holder"] = keys, rows << _ROW_SHIFT | slots
    return packed


def key_entries(rows: np.ndarray, keys: Ragged) -> np.ndarray:
    return entries(np.repeat(rows, keys.lengths), keys.values, keys.positions() % KEY_SLOTS)


def route(packed: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries and their parts. Equal keys meet, but no part gets all the holders of a frequent key.

    Such a key is already known to be shared, so one holder is enough to tell those in other batches.
    """
    first = backend().first_seen(packed["key"])
    frequent = np.flatnonzero(np.bincount(first, minlength=len(first))[first] >= _FREQUENT)
    targets = hashing.spread(packed["key"], parts)
    packed["holder"][frequent] |= _KNOWN
    others = frequent[first[frequent] != frequent]
    targets[others] = hashing.spread(packed["holder"][others] >> _ROW_SHIFT, parts)
    return packed, targets


def shared_keys(packed: np.ndarray) -> SharedKeys:
    first = backend().first_seen(packed["key"])
    crowd = np.bincount(first, minlength=len(first))
    crowd[first[packed["holder"] & _KNOWN != 0]] = UNCOUNTED
    crowd = crowd[first]
    shared = np.flatnonzero(crowd > 1)
    holders, crowd = packed["holder"][shared], crowd[shared]
    rows = holders >> _ROW_SHIFT
    order, offsets = groups(rows)
    return SharedKeys(
        rows[order[offsets[:-1]]],
        np.bitwise_or.reduceat(1 << (holders[order] & _SLOT), offsets[:-1]),
        np.maximum.reduceat(crowd[order], offsets[:-1]),
    )


def groups(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stable order that brings equal values together, and the offsets of the groups in it."""
    first = backend().first_seen(values.view(np.uint64))
    order = backend().order_by_part(first, len(first))
    return order, np.append(np.flatnonzero(first[order] == order), len(order))
