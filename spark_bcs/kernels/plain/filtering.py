"""Adding to and asking a Bloom filter. See kernels.matching.key_filter."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.matching import key_filter


def passing(filter_words: np.ndarray, keys: np.ndarray) -> np.ndarray:
    cells, bits = key_filter.cells(keys, len(filter_words))
    return np.flatnonzero(filter_words[cells] & bits == bits)


def add_keys(filter_words: tuple[np.ndarray], keys: np.ndarray) -> None:
    np.bitwise_or.at(filter_words[0], *key_filter.cells(keys, len(filter_words[0])))
