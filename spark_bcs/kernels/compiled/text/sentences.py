"""Cutting texts into sentences."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.text.folding import decode
from spark_bcs.kernels.text.sentences import IS_SPACE, LAST_SPACE, LINE_BREAKS, STOPS, WIDE_STOPS

_MAY_END = np.isin(np.arange(256), [*LINE_BREAKS, *STOPS, *(chr(point).encode()[0] for point in WIDE_STOPS)])


@helper
def _after_space(data: np.ndarray, at: int, end: int) -> int:
    while at < end:
        point, length = decode(data, at, end)
        if point > LAST_SPACE or not IS_SPACE[point]:
            break
        at += length
    return at


@helper
def _end_of_sentence(data: np.ndarray, at: int, end: int) -> int:
    while at < end:
        if not _MAY_END[data[u64(at)]]:
            at += 1
            continue
        point, length = decode(data, at, end)
        at += length
        if point in LINE_BREAKS or point in WIDE_STOPS or (point in STOPS and _after_space(data, at, end) > at):
            return _after_space(data, at, end)
    return end


@kernel
def sentence_offsets(offsets: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Where each sentence starts, and where the last one ends. An empty text has none."""
    found, count = np.empty(len(data) // 2 + 2 * len(offsets), np.int64), 1
    found[0] = 0
    for row in range(len(offsets) - 1):
        while found[count - 1] < offsets[row + 1]:
            found[count] = _end_of_sentence(data, found[count - 1], offsets[row + 1])
            count += 1
    return found[:count]
