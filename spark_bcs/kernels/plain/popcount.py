"""Comparing sketches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spark_bcs.kernels.plain.sketching import row_sums
from spark_bcs.kernels.ragged import offsets_of, ranges, within_budget
from spark_bcs.kernels.stored.screens import LARGEST_BUCKET, SAMPLE_MASK, SAMPLED_BITS

_WORDS_AT_ONCE = 1 << 16
_PAIRS_AT_ONCE = 1 << 15


def popcounts(words: np.ndarray) -> np.ndarray:
    if hasattr(np, "bitwise_count"):
        return np.bitwise_count(words)
    counts = words - (words >> np.uint64(1) & np.uint64(0x5555555555555555))
    pairs = np.uint64(0x3333333333333333)
    counts = (counts & pairs) + (counts >> np.uint64(2) & pairs)
    counts += counts >> np.uint64(4)
    counts &= np.uint64(0x0F0F0F0F0F0F0F0F)
    counts *= np.uint64(0x0101010101010101)
    return (counts >> np.uint64(56)).astype(np.uint8)


def set_bits(offsets: np.ndarray, words: np.ndarray) -> np.ndarray:
    return row_sums(offsets, popcounts(words).astype(np.int64))


def _folded(offsets: np.ndarray, words: np.ndarray, rows: np.ndarray, width: int) -> np.ndarray:
    """A matrix of these rows' sketches, each folded to `width` words."""
    folds = (offsets[rows + 1] - offsets[rows]) // width
    if (folds == 1).all():
        return words[offsets[rows][:, None] + np.arange(width)]
    pieces = words[ranges(offsets[rows], folds * width)].reshape(-1, width)
    return np.bitwise_xor.reduceat(pieces, offsets_of(folds)[:-1], axis=0)


def differing_bits(offsets: np.ndarray, words: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    lengths = [offsets[rows + 1] - offsets[rows] for rows in (left, right)]
    widths, counts = np.minimum(*lengths), np.empty(len(left), np.int64)
    for width in np.unique(widths).tolist():
        alike = np.flatnonzero(widths == width)
        for start, stop in within_budget(offsets_of(np.maximum(*lengths)[alike]), _WORDS_AT_ONCE):
            pairs = alike[start:stop]
            changed = _folded(offsets, words, left[pairs], width) ^ _folded(offsets, words, right[pairs], width)
            counts[pairs] = popcounts(changed).sum(axis=1)
    return counts


def distance_tiles(
    first: np.ndarray, second: np.ndarray, top_bits: np.uint64 | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Distances from all of `first` to a chunk of `second` at a time, with the chunk's start."""
    step = max(_PAIRS_AT_ONCE // max(len(first), 1), 1)
    by_word = np.ascontiguousarray(first.T)
    for start in range(0, len(second), step):
        chunk = second[start : start + step]
        distances = np.zeros((len(chunk), len(first)), np.int32)
        for word in range(first.shape[1]):
            changed = chunk[:, word, None] ^ by_word[word]
            if top_bits is not None:
                changed = ((changed & ~top_bits) + ~top_bits | changed) & top_bits
            distances += popcounts(changed)
        yield start, distances.T


def plausible_pairs(
    offsets: np.ndarray,
    words: np.ndarray,
    sizes: np.ndarray,
    labels: np.ndarray,
    members: np.ndarray,
    jobs: np.ndarray,
    distance_share: float,
) -> np.ndarray:
    def pairs_to_check() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        large = (jobs[:, 1] - jobs[:, 0] >= 8) & (jobs[:, 2] - jobs[:, 0] >= 128)
        for start, stop, end in jobs[large].tolist():
            rows = members[start:end]
            folded = _folded(offsets, words, rows, int((offsets[rows + 1] - offsets[rows]).min()))
            allowances = (sizes[rows] * distance_share).astype(np.int32) + 1
            for first, distances in distance_tiles(folded[: stop - start], folded):
                limits = allowances[: stop - start, None] + allowances[first : first + distances.shape[1]]
                anchor, other = np.nonzero(distances <= limits)
                yield anchor + start, other + first + start
        start, stop, end = jobs[~large].T
        anchors = ranges(start, stop - start)
        counts = np.repeat(end, stop - start) - anchors - 1
        for low, high in within_budget(offsets_of(counts), 8 * _PAIRS_AT_ONCE):
            yield np.repeat(anchors[low:high], counts[low:high]), ranges(anchors[low:high] + 1, counts[low:high])

    found = [np.empty(0, np.int64)]
    for anchor, other in pairs_to_check():
        if not len(anchor):
            continue
        left, right = members[anchor], members[other]
        total = sizes[left] + sizes[right]
        allowed = total * distance_share
        possible = (other > anchor) & ((labels[left] < 0) | (labels[left] != labels[right]))
        chosen = np.flatnonzero(possible & (abs(sizes[left] - sizes[right]) <= allowed))
        chosen = chosen[differing_bits(offsets, words, left[chosen], right[chosen]) <= allowed[chosen]]
        found.append(anchor[chosen] << 32 | other[chosen])
    return np.concatenate(found)


def passing_screens(offsets: np.ndarray, screens: np.ndarray) -> np.ndarray:
    sizes = np.diff(offsets)
    passes, stops = np.repeat(sizes > LARGEST_BUCKET, sizes), np.repeat(offsets[1:], sizes)
    own = np.flatnonzero(~passes)
    for step in range(1, sizes[sizes <= LARGEST_BUCKET].max(initial=0)):
        own = own[own + step < stops[own]]
        left, right = screens[own], screens[own + step]
        passing = own[popcounts((left ^ right) & SAMPLE_MASK) <= np.minimum(left, right) >> np.uint64(SAMPLED_BITS)]
        passes[passing] = passes[passing + step] = True
    return passes


def set_bit_places(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, places = np.nonzero(np.unpackbits(words.view(np.uint8), axis=1, bitorder="little"))
    return offsets_of(np.bincount(rows, minlength=len(words))), places.astype(np.uint64)
