"""Finding the keys that more than one row holds.

An entry is one word: 44 bits of a key's hash, a flag, the key's slot in its row, and the row's place on its
*page* of 8,192 row numbers. Two keys may agree in those bits by chance; that only costs a needless look.
A *mark* is an entry's slot and place, with a *route* in place of the hash.

Near-copies share many keys. So that they do not travel to a task for each, a small bucket's route is a hash
of its first row, and becomes the upper half of its key, which picks the task. Route 0 leaves a key as it is.
"""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import backend, graph, hashing
from spark_bcs.kernels.ragged import Ragged, runs

# A row learns which of its keys are shared from one 64-bit mask. Keys past the last slot wrap around,
# which again can only make a key look shared when it is not.
KEY_SLOTS, ID_SLOT, FINGERPRINT_SLOT = 61, 61, 62
KEY_MASK = (1 << KEY_SLOTS) - 1

PAGE_BITS = 13
_ON_PAGE = (1 << PAGE_BITS) - 1
_KNOWN_SHARED = 1 << PAGE_BITS + 6
_KEY_SHIFT = PAGE_BITS + 7
_FREQUENT = 32
_ROUTE_SHIFT = 32
_BELOW_ROUTE = (1 << _ROUTE_SHIFT) - 1
UNCOUNTED = 2**31 - 1


def slots(keys: Ragged) -> np.ndarray:
    positions = keys.positions()
    return positions % KEY_SLOTS if keys.lengths.max(initial=0) > KEY_SLOTS else positions


def entries(rows: np.ndarray, key_slots: np.ndarray, keys: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries of one page, and their parts.

    Equal keys meet, but no part gets all holders of a frequent key. Such a key is known to be shared
    already, so one holder is enough to tell those on other pages.
    """
    hashes = hashing.mix(keys).view(np.int64)
    packed = hashes >> _KEY_SHIFT << _KEY_SHIFT | key_slots << PAGE_BITS | rows & _ON_PAGE
    if parts == 1:
        return packed, np.zeros(len(packed), np.int64)
    targets = (hashes & 0xFFFFFFFF) * parts >> 32
    first = backend().first_seen(keys)
    counts = np.bincount(first)
    if counts.max(initial=0) >= _FREQUENT:
        frequent = counts[first] >= _FREQUENT
        packed |= frequent * _KNOWN_SHARED
        by_row = hashing.spread(rows, parts)
        targets = np.where(frequent & (first != np.arange(len(first))), by_row, targets)
    return packed, targets


def shared_marks(blocks: Ragged, pages: np.ndarray | None = None) -> tuple[Ragged, int]:
    """Each block's marks for the keys that are shared, and the most rows that hold one key, or UNCOUNTED.

    The marks have routes if the blocks' `pages` are given, which they may be only where no slot wraps around.
    """
    shared, crowds = backend().repeated_entries(blocks.values, _KEY_SHIFT, _KNOWN_SHARED, UNCOUNTED)
    found = Ragged(np.searchsorted(shared, blocks.offsets), blocks.values[shared])
    marks = found.values & _KNOWN_SHARED - 1
    if pages is not None:
        small = np.flatnonzero(crowds < _FREQUENT)  # so all of the key's holders are here
        marks[small] |= _routes(found.values[small] >> _KEY_SHIFT, _rows_of(found, pages)[small])
    return Ragged(found.offsets, marks), int(crowds.max(initial=0))


def _rows_of(marks: Ragged, pages: np.ndarray) -> np.ndarray:
    return np.repeat(pages << PAGE_BITS, marks.lengths) | marks.values & _ON_PAGE


def _routes(hashes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    order, offsets = groups(hashes)
    firsts = np.empty_like(rows)
    firsts[order] = np.repeat(np.minimum.reduceat(rows[order], offsets[:-1]), np.diff(offsets))
    return hashing.mix(firsts + 1).view(np.int64) & ~_BELOW_ROUTE


def apply_marks(rows: np.ndarray, keys: Ragged, marks: Ragged, pages: np.ndarray) -> tuple[np.ndarray, Ragged]:
    """For each of `rows`, a bit for each slot that is marked, and its keys with their routes.

    `marks` has a row for each of `pages`.
    """
    places = graph.places(rows, _rows_of(marks, pages))
    own = np.flatnonzero(places < len(rows))
    own = own[backend().order_by_part(places[own], len(rows))]
    places, found = places[own], marks.values[own]
    marked_slots, routes = (found & _BELOW_ROUTE) >> PAGE_BITS, found & ~_BELOW_ROUTE
    masks, starts = np.zeros(len(rows), np.int64), runs(places)[:-1]
    masks[places[starts]] = np.bitwise_or.reduceat(1 << marked_slots, starts)

    routed = np.flatnonzero((routes != 0) & (marked_slots < KEY_SLOTS))
    if len(routed):
        values, at = keys.values.view(np.int64).copy(), keys.offsets[places[routed]] + marked_slots[routed]
        values[at] = values[at] & _BELOW_ROUTE | routes[routed]
        keys = Ragged(keys.offsets, values.view(np.uint64))
    return masks, keys


def parts_of(keys: np.ndarray, parts: int) -> np.ndarray:
    return hashing.spread(keys.view(np.uint64) >> np.uint64(_ROUTE_SHIFT), parts)


def groups(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stable order that brings equal values together, and the offsets of the groups in it."""
    first = backend().first_seen(values.view(np.uint64))
    order = backend().order_by_part(first, len(first))
    return order, np.append(np.flatnonzero(first[order] == order), len(order))


def key_filter(keys: np.ndarray) -> np.ndarray:
    """A Bloom filter with a word or two for each key, and four bits of one word set by each."""
    words = np.zeros(1 << len(keys).bit_length(), np.uint64)
    np.bitwise_or.at(words, *filter_cells(keys, len(words)))
    return words


def filter_cells(keys: np.ndarray, word_count: int) -> tuple[np.ndarray, np.ndarray]:
    bits = np.zeros(len(keys), np.uint64)
    for shift in range(0, 24, 6):
        bits |= np.uint64(1) << (keys >> np.uint64(shift) & np.uint64(63))
    return (keys >> np.uint64(24)).view(np.int64) & word_count - 1, bits
