"""Finding the buckets: the rows that share a key.

Rows are numbered, and 8,192 numbers form a *page*. A key travels as one word, its *entry*: 49 bits of its hash, two
flags, and the row's place on its page. Two keys may agree in those bits by chance, which only adds a candidate.

What comes back to a row for each of its buckets is one word too: the bucket's name and two flags. The name is a hash of
the members, so near-copies that share many keys are left with one bucket.
"""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import backend, graph, hashing, keys
from spark_bcs.kernels.ragged import Ragged, runs

PAGE_BITS = 13
ON_PAGE = (1 << PAGE_BITS) - 1
_ENTRY_LEADS, _ENTRY_REFERENCE = 1 << PAGE_BITS, 2 << PAGE_BITS
_KEY_SHIFT = PAGE_BITS + 2

LEADS = 1  # of any two similar rows, one leads in a bucket that they share
COMPARED = 2  # the row's sketch is needed in this bucket
FLAG_BITS = 2
_ROUTE_SHIFT = 40
SAMPLE_ROWS = 64


def leading_keys(row_keys: Ragged, sizes: np.ndarray, threshold: float) -> np.ndarray:
    """For prefixes. The smaller set of a similar pair has the first shared element this early in its own."""
    counts = sizes - keys.least_overlap(sizes, 2 * threshold / (1 + threshold)) + 1
    return row_keys.positions() < np.repeat(counts, row_keys.lengths)


def entries(rows: np.ndarray, row_keys: Ragged, reference: np.ndarray, leads: np.ndarray | None) -> np.ndarray:
    packed = hashing.mix(row_keys.values).view(np.int64)
    packed &= -1 << _KEY_SHIFT
    of_row = rows & ON_PAGE | reference * _ENTRY_REFERENCE | (leads is None) * _ENTRY_LEADS
    packed |= np.repeat(of_row, row_keys.lengths)
    return packed if leads is None else packed | leads * _ENTRY_LEADS


def partitions_of_entries(packed: np.ndarray, partitions: int) -> np.ndarray:
    return (packed >> _KEY_SHIFT & 0xFFFFFFFF) * partitions >> 32


def find(
    blocks: Ragged, pages: np.ndarray, within: bool, most_compared: int, screens: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """From blocks of entries, each of one page: the row and the word of every place in a bucket that may hold a match.

    In a bucket of over `most_compared` rows, only a sample is flagged COMPARED.
    With `screens`, one for each entry, a row leaves a bucket in which its screen passes no other.
    """
    if screens is None:
        shared = backend().repeated_entries(blocks.values, _KEY_SHIFT)
    else:  # most entries are repeated by chance, and then sorting is faster than hashing
        names, order = graph.sorted_with_places((blocks.values >> _KEY_SHIFT << _KEY_SHIFT).view(np.uint64))
        shared = np.sort(order[backend().passing_screens(runs(names), screens[order])])
    found = blocks.values[shared]
    if not len(found):
        return found, found
    rows = np.repeat(pages << PAGE_BITS, np.diff(np.searchsorted(shared, blocks.offsets))) | found & ON_PAGE
    order, offsets = graph.groups(found >> _KEY_SHIFT)
    rows, found, starts = rows[order], found[order], offsets[:-1]
    leads = found >> PAGE_BITS & 1
    names = np.add.reduceat(hashing.mix(2 * rows + leads + 1), starts).view(np.int64)
    some, every = np.bitwise_or.reduceat(found, starts), np.bitwise_and.reduceat(found, starts)
    live = (some & _ENTRY_LEADS != 0) & (every & _ENTRY_REFERENCE == 0) & (within | (some & _ENTRY_REFERENCE != 0))
    live &= graph.is_first(names)

    # A bucket goes to the task of its first row, so that a sketch travels to few tasks. Large ones are spread.
    sizes = np.diff(offsets)
    large = sizes > most_compared
    routes = np.where(large, names, hashing.mix(np.minimum.reduceat(rows, starts) + 1).view(np.int64))
    words = routes >> _ROUTE_SHIFT << _ROUTE_SHIFT | names << FLAG_BITS & (1 << _ROUTE_SHIFT) - 1 | ~large * COMPARED
    chosen = np.repeat(live, sizes)
    rows, words = rows[chosen], np.repeat(words[live], sizes[live]) | leads[chosen]
    if (large & live).any():
        words |= (hashing.spread(rows + 1, np.repeat(sizes[live], sizes[live])) < SAMPLE_ROWS) * COMPARED
    return rows, words


def partitions_of(words: np.ndarray, partitions: int) -> np.ndarray:
    return (words >> _ROUTE_SHIFT & (1 << 64 - _ROUTE_SHIFT) - 1) % partitions


def by_row(owners: np.ndarray, words: np.ndarray, rows: int) -> Ragged:
    """Each row's buckets, once each. Several tasks may have found the same one."""
    found = Ragged.of(np.bincount(owners, minlength=rows), words[backend().order_by_partition(owners, rows)])
    offsets, distinct = backend().distinct(found.offsets, found.values.view(np.uint64))
    return Ragged(offsets, distinct.view(np.int64))


def copies(rows: np.ndarray, fingerprints: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose set another has too, and for each the first row with that set."""
    shared = backend().repeated_entries(fingerprints, 0)
    if not len(shared):
        return shared, shared
    order, offsets = graph.groups(fingerprints[shared] ^ hashing.mix(second[shared]).view(np.int64))
    rows = rows[shared[order]]
    return rows, np.repeat(np.minimum.reduceat(rows, offsets[:-1]), np.diff(offsets))
