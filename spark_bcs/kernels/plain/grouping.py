"""Finding equal 64-bit values, by sorting."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.graph import sorted_with_places
from spark_bcs.kernels.hashing import GOLDEN, mix
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, runs, within_budget

_VALUES_AT_ONCE = 1 << 20


def _repeats(values: np.ndarray, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The index of each value that appeared before in its row, and that of its first appearance."""
    keys = values * GOLDEN
    high, places = sorted_with_places(keys if rows is None else (keys + rows.view(np.uint64)) * GOLDEN)
    tied = np.zeros(len(values) + 1, bool)
    np.equal(high[1:], high[:-1], out=tied[1:-1])
    suspects = np.flatnonzero(tied[1:] | tied[:-1])
    places = places[suspects]

    def columns() -> list[np.ndarray]:
        return [values[places]] if rows is None else [values[places], rows[places]]

    groups = runs(*columns())
    if len(groups) - 1 != np.count_nonzero(~tied[suspects]):  # different values share their high bits
        places = places[np.lexsort([places, *columns()])]
        groups = runs(*columns())
    firsts = np.repeat(places[groups[:-1]], np.diff(groups))
    return places[places != firsts], firsts[places != firsts]


def distinct(offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    repeated = np.sort(_repeats(values, Ragged(offsets, values).owners())[0])
    return offsets - np.searchsorted(repeated, offsets), np.delete(values, repeated)


def _first_seen(values: np.ndarray) -> np.ndarray:
    first = np.arange(len(values))
    repeated, earliest = _repeats(values)
    first[repeated] = earliest
    return first


def numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = _first_seen(values)
    is_new = first == np.arange(len(values))
    return np.flatnonzero(is_new), (np.cumsum(is_new) - 1)[first]


def places(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.minimum(_first_seen(np.concatenate([known, wanted]))[len(known) :], len(known))


def first_holders(offsets: np.ndarray, values: np.ndarray, order: np.ndarray, groups: np.ndarray) -> np.ndarray:
    lengths, holders = np.diff(offsets)[order], np.empty(len(values), np.int32)
    salts = mix(Ragged(groups, order).owners())  # so that equal values of two groups differ
    for low, high in within_budget(offsets_of(lengths)[groups], _VALUES_AT_ONCE):
        some = slice(groups[low], groups[high])
        indices = ranges(offsets[order[some]], lengths[some])
        firsts, numbers = numbered(values[indices] ^ np.repeat(salts[some], lengths[some]))
        holders[indices] = np.repeat(order[some], lengths[some])[firsts][numbers]
    return holders


def repeated_entries(entries: np.ndarray, shift: int) -> np.ndarray:
    shared = np.zeros(len(entries), bool)
    for indices in _repeats((entries >> shift).view(np.uint64)):
        shared[indices] = True
    return np.flatnonzero(shared)


def order_by_partition(parts: np.ndarray, partition_count: int) -> np.ndarray:
    if partition_count <= 1 << 16:
        return np.argsort(
            parts.astype(np.uint8 if partition_count <= 256 else np.uint16), kind="stable"
        )  # a radix sort
    return sorted_with_places(parts.astype(np.uint64) << np.uint64(len(parts).bit_length()))[1]


def others_than(
    known: np.ndarray, values: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    chosen = values[ranges(starts, lengths)]
    places = np.flatnonzero(~np.isin(chosen, known))
    return places, chosen[places]
