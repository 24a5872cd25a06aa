"""Adding to and asking a Bloom filter. See kernels.matching.key_filter."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.matching.key_filter import cell


def may_have(filter_words: np.ndarray, keys: np.ndarray) -> np.ndarray:
    places, bits = cell(keys, len(filter_words))
    return filter_words[places.view(np.int64)] & bits == bits


def passing(filter_words: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return np.flatnonzero(may_have(filter_words, keys))


def add_keys(filter_words: tuple[np.ndarray], keys: np.ndarray) -> None:
    places, bits = cell(keys, len(filter_words[0]))
    np.bitwise_or.at(filter_words[0], places.view(np.int64), bits)
