"""Finding equal 64-bit values: within a set, and in a whole column."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import longest_row
from spark_bcs.kernels.hashing import GOLDEN

EMPTY = -1
_MOST_LANE_BITS = 8
_FIRST_ROOM, _GROWTH = 1 << 17, 8  # a table grows with the distinct values, so that with few it stays in the cache


@helper
def table_bits(count: int) -> int:
    """A nearly empty table mispredicts least, as long as it fits the CPU's cache."""
    slots = max(min(16 * count, 1 << 15), 2 * count)
    bits = 4
    while 1 << bits < slots:
        bits += 1
    return bits


@helper
def probe(table: np.ndarray, bits: int, values: np.ndarray, least: int, value: np.uint64) -> np.uint64:
    """The slot that holds `value`'s index, or the free one for it. An index below `least` means free."""
    slot = (value * GOLDEN) >> u64(64 - bits)
    while table[slot] >= least and values[u64(table[slot])] != value:
        slot = (slot + u64(1)) & u64((1 << bits) - 1)
    return slot


@kernel
def distinct(offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row without its repeats, in order of first appearance."""
    kept_offsets = np.zeros(len(offsets), np.int64)
    kept = np.empty(len(values), np.uint64)
    table = np.full(1 << table_bits(longest_row(offsets)), EMPTY, np.int32)
    count = 0
    for row in range(len(offsets) - 1):
        bits, row_start = table_bits(offsets[row + 1] - offsets[row]), count
        for index in range(offsets[row], offsets[row + 1]):
            value = values[u64(index)]
            slot = probe(table, bits, kept, row_start, value)  # earlier rows' entries count as free
            if table[slot] < row_start:
                table[slot], kept[u64(count)] = count, value
                count += 1
        kept_offsets[row + 1] = count
    return kept_offsets, kept[:count]


def _empty_table(count: int) -> np.ndarray:
    """Unlike numba, NumPy asks Linux for huge pages. A large table is then much cheaper to fill and to probe."""
    return np.full(1 << table_bits.py_func(count), EMPTY, np.int32)  # type: ignore[attr-defined]


@helper
def _fill(table: np.ndarray, bits: int, values: np.ndarray) -> None:
    """Of equal values, the first stays."""
    for index in range(len(values) - 1, -1, -1):
        table[probe(table, bits, values, 0, values[index])] = index


@kernel
def _number(values: np.ndarray, room: int, out: tuple[np.ndarray, ...], done: tuple[int, int]) -> tuple[int, int]:
    """Goes on from `done` values and distinct values, until there are `room` of the latter. Returns both counts."""
    table, distinct, firsts, numbers = out
    (start, count), bits = done, table_bits(room)
    _fill(table, bits, distinct[:count])
    for index in range(start, len(values)):
        slot = probe(table, bits, distinct, 0, values[index])
        if table[slot] == EMPTY:
            if count == room:
                return index, count
            table[slot], distinct[count], firsts[count] = count, values[index], index
            count += 1
        numbers[index] = table[slot]
    return len(values), count


def numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct value first stands; and each value's number, in that order of appearance."""
    distinct, firsts, numbers = (np.empty(len(values), kind) for kind in (np.uint64, np.int64, np.int64))
    done = count = 0
    room = min(len(values), _FIRST_ROOM)
    while done < len(values):
        done, count = _number(values, room, (_empty_table(room), distinct, firsts, numbers), (done, count))
        room = min(len(values), room * _GROWTH)
    return firsts[:count], numbers


@kernel
def _look_up(known: np.ndarray, wanted: np.ndarray, out: tuple[np.ndarray, np.ndarray]) -> None:
    table, found = out
    bits = table_bits(len(known))
    _fill(table, bits, known)
    for index in range(len(wanted)):
        place = table[probe(table, bits, known, 0, wanted[index])]
        found[index] = len(known) if place == EMPTY else place


def places(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` first stands in `known`; `len(known)` if it does not."""
    found = np.empty(len(wanted), np.int64)
    _look_up(known, wanted, (_empty_table(len(known)), found))
    return found


@kernel
def others_than(
    known: np.ndarray, values: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of some ranges of `values`, laid end to end: the places of those that are not `known`, and those values."""
    bits = table_bits(len(known))
    table = np.full(1 << bits, EMPTY, np.int32)
    _fill(table, bits, known)
    unknown, others = np.empty(lengths.sum(), np.int64), np.empty(lengths.sum(), np.uint64)
    place = count = 0
    for row in range(len(starts)):
        for value in values[starts[row] : starts[row] + lengths[row]]:
            if table[probe(table, bits, known, 0, value)] == EMPTY:
                unknown[count], others[count] = place, value
                count += 1
            place += 1
    return unknown[:count], others[:count]


@kernel
def first_holders(offsets: np.ndarray, values: np.ndarray, order: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each value, the first row of its group that has it. `groups` are offsets into the rows' `order`."""
    sizes, largest = np.zeros(len(groups) - 1, np.int64), 0
    for group in range(len(sizes)):
        for row in order[groups[group] : groups[group + 1]]:
            sizes[group] += offsets[row + 1] - offsets[row]
        largest = max(largest, sizes[group])
    table, holders = np.empty(1 << table_bits(largest), np.int32), np.empty(len(values), np.int32)
    for group in range(len(sizes)):
        bits = table_bits(sizes[group])
        table[: 1 << bits] = EMPTY
        for row in order[groups[group] : groups[group + 1]]:
            for index in range(offsets[row], offsets[row + 1]):
                slot = probe(table, bits, values, 0, values[u64(index)])
                if table[slot] == EMPTY:
                    table[slot], holders[u64(index)] = index, row
                else:
                    holders[u64(index)] = holders[u64(table[slot])]
    return holders


@kernel
def repeated_entries(entries: np.ndarray, shift: int) -> np.ndarray:
    """The indices of the entries whose bits from `shift` up are not unique. Those bits must look random."""
    # One table for all would miss the cache at every entry, so they are dealt into lanes by their top bits.
    lane_shift = u64(64 - min(max(table_bits(len(entries)) - 16, 1), _MOST_LANE_BITS))
    starts = np.zeros((1 << _MOST_LANE_BITS) + 1, np.int64)
    for entry in entries:
        starts[(u64(entry) >> lane_shift) + u64(1)] += 1
    longest = 0
    for lane in range(len(starts) - 1):
        longest = max(longest, starts[lane + 1])
        starts[lane + 1] += starts[lane]
    dealt, place = np.empty(len(entries), np.int64), starts.copy()
    for entry in entries:
        dealt[u64(place[u64(entry) >> lane_shift])] = entry
        place[u64(entry) >> lane_shift] += 1

    table, keys = np.empty(1 << table_bits(2 * longest), np.int32), np.empty(longest, np.uint64)
    first, holders = np.empty(longest, np.int32), np.empty(longest, np.int64)
    shared = 0
    for lane in range(len(starts) - 1):
        own = dealt[starts[lane] : starts[lane + 1]]
        bits = table_bits(2 * len(own))
        table[: 1 << bits] = EMPTY
        for index in range(len(own)):
            keys[index], holders[index] = own[index] >> shift, 0
            slot = probe(table, bits, keys, 0, keys[index])
            table[slot] = first[index] = index if table[slot] == EMPTY else table[slot]
            holders[u64(first[index])] += 1
        for index in range(len(own)):  # each entry gives way to its count
            own[index] = holders[u64(first[index])]
            shared += own[index] > 1

    indices, kept = np.empty(shared + 1, np.int64), 0
    for index in range(len(entries)):
        lane_of = u64(entries[index]) >> lane_shift
        indices[u64(kept)] = index
        kept += dealt[u64(starts[lane_of])] > 1
        starts[lane_of] += 1
    return indices[:kept]


@kernel
def order_by_partition(parts: np.ndarray, partition_count: int) -> np.ndarray:
    """A stable argsort of numbers from 0 to `partition_count` - 1."""
    place = np.zeros(partition_count + 1, np.int64)
    for part in parts:
        place[part + 1] += 1
    for part in range(partition_count):
        place[part + 1] += place[part]
    order = np.empty(len(parts), np.int64)
    for index in range(len(parts)):
        order[place[parts[index]]] = index
        place[parts[index]] += 1
    return order
