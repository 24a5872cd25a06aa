"""Cutting texts into sentences."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.plain.text.folding import decode
from spark_bcs.kernels.ragged import ranges
from spark_bcs.kernels.text.sentences import IS_SPACE, LINE_BREAKS, STOPS, WIDE_STOPS

_IS_ASCII_SPACE = np.append(IS_SPACE[:128], np.zeros(128, bool))


def sentence_offsets(offsets: np.ndarray, data: np.ndarray) -> np.ndarray:
    row_start = np.zeros(len(data) + 4, bool)
    row_start[offsets] = True
    starts, points, lengths = decode(data, np.flatnonzero(data >= 0x80), row_start)
    is_space = np.append(_IS_ASCII_SPACE[data], False)
    wide_spaces = np.isin(points, np.flatnonzero(IS_SPACE))
    is_space[ranges(starts[wide_spaces], lengths[wide_spaces])] = True

    stops = np.flatnonzero(np.isin(data, STOPS)) + 1
    breaks = np.flatnonzero(np.isin(data, LINE_BREAKS)) + 1
    ends = np.concatenate([breaks, stops[is_space[stops]], (starts + lengths)[np.isin(points, WIDE_STOPS)]])
    # Each end moves on to the next byte that is no white space, or that starts a row.
    halts = ~is_space | row_start[: len(is_space)]
    after_space = np.flatnonzero(halts[1:] & is_space[:-1]) + 1
    moving = ~halts[ends]
    ends[moving] = after_space[np.searchsorted(after_space, ends[moving])]
    return np.union1d(offsets, ends)
