"""Sets to band keys and prefixes."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.hashing import GOLDEN, LEVEL_SHIFT, ROUND_SHIFT, mix
from spark_bcs.kernels.plain.grouping import order_by_partition
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, within_budget

_UNFILLED = np.uint64(2**64 - 1)
_SLICES_AT_ONCE = 1 << 17


def band_keys(
    offsets: np.ndarray, values: np.ndarray, factors: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    filled = np.diff(offsets) > 0
    sets, keys = Ragged(np.append(offsets[:-1][filled], offsets[-1]), values), [np.empty(0, np.uint64)]
    for start, stop in within_budget(np.arange(sets.rows + 1) * factors.size, _SLICES_AT_ONCE):
        slices = _filled_slices(sets.cut(start, stop), factors.size, key)
        keys.append(mix((slices.reshape(-1, *factors.shape) * factors).sum(axis=2, dtype=np.uint64)).reshape(-1))
    return offsets_of(filled * len(factors)), np.concatenate(keys)


def _filled_slices(sets: Ragged, count: int, key: np.uint64) -> np.ndarray:
    slices, rows, number = np.full((sets.rows, count), _UNFILLED), np.arange(sets.rows), 0
    flat = slices.reshape(-1)
    while len(rows):
        # Small sets take several rounds at once, which is safe: no round beats an earlier one.
        numbers = np.arange(number, number + 1 + count * len(rows) // len(sets.values), dtype=np.uint64)[:, None]
        hashes = mix(sets.values ^ mix((numbers + np.uint64(1)) * GOLDEN + key))
        targets = ((hashes >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)).view(np.int64)
        targets += np.repeat(rows * count, sets.lengths)
        hashes &= (np.uint64(1) << ROUND_SHIFT) - np.uint64(1)
        hashes |= numbers << ROUND_SHIFT
        _lower(flat, targets.reshape(-1), hashes.reshape(-1), first=number == 0)
        number += len(numbers)
        unfinished = np.flatnonzero(slices[rows].max(axis=1) == _UNFILLED)
        if len(unfinished) < len(rows):
            rows, sets = rows[unfinished], sets.take(unfinished)
    return slices


def _lower(slices: np.ndarray, targets: np.ndarray, values: np.ndarray, first: bool) -> None:
    """np.minimum.at, which is slow before NumPy 1.25. Of several writes to one place, one wins; the rest retry."""
    if first:
        slices[targets] = values
    while len(targets):
        lower = np.flatnonzero(values < slices[targets])
        targets, values = targets[lower], values[lower]
        slices[targets] = values


def prefix_keys(
    offsets: np.ndarray, values: np.ndarray, lengths: np.ndarray, levels: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    hashes = mix(values ^ key)
    ranked = levels[hashes.view(np.int64) & len(levels) - 1].astype(np.uint64) << LEVEL_SHIFT | hashes >> np.uint64(8)
    # Sort only what may be in the prefix: a row's smallest hashes of level 0, if there are enough of them.
    sizes, owners = np.diff(offsets), Ragged(offsets, values).owners()
    small = ranked <= (np.minimum(1.5 * (lengths + 8) / np.maximum(sizes, 1), 1) * 2.0**56).astype(np.uint64)[owners]
    shortlist = np.flatnonzero(small | (np.diff(offsets_of(small)[offsets]) < lengths)[owners])
    order = shortlist[np.argsort(ranked[shortlist])]
    order = order[order_by_partition(owners[order], len(lengths))]
    return offsets_of(lengths), ranked[order[ranges(np.searchsorted(shortlist, offsets[:-1]), lengths)]]
