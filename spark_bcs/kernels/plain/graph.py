"""Graphs whose nodes are numbered from 0."""

from __future__ import annotations

import numpy as np


def component_roots(node_count: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Hook roots onto smaller ones and flatten, until no edge joins two roots."""
    parents = np.arange(node_count)
    while len(left):
        np.minimum.at(parents, np.maximum(left, right), np.minimum(left, right))
        while (parents[parents] != parents).any():
            parents = parents[parents]
        apart = parents[left] != parents[right]
        left, right = parents[left[apart]], parents[right[apart]]
    return parents
