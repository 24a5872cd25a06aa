"""Graphs whose nodes are numbered from 0 in keep order."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel
from spark_bcs.kernels.graph import KEPT, REMOVED


@helper
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def component_roots(node_count: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The smallest node of each node's component."""
    parents = np.arange(node_count)
    for edge in range(len(left)):
        first, second = _root(parents, left[edge]), _root(parents, right[edge])
        parents[max(first, second)] = min(first, second)
    for node in range(node_count):
        parents[node] = parents[parents[node]]
    return parents


@kernel
def settle_in_order(initial: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Direct linkage, on edges sorted by `later`: a kept neighbour removes, an open one leaves open."""
    states = initial.copy()
    for edge in range(len(earlier)):
        neighbour = states[earlier[edge]]
        if neighbour == KEPT:
            states[later[edge]] = REMOVED
        elif neighbour != REMOVED and states[later[edge]] == KEPT:
            states[later[edge]] = neighbour
    return states
