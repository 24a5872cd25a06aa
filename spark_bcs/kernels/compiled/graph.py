"""Graphs whose nodes are numbered from 0."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import graph
from spark_bcs.kernels.compiled.jit import helper, kernel

root_of = helper(graph.root_of)


@kernel
def component_roots(node_count: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The smallest node of each node's component."""
    parents = np.arange(node_count)
    for edge in range(len(left)):
        first, second = root_of(parents, left[edge]), root_of(parents, right[edge])
        parents[max(first, second)] = min(first, second)
    for node in range(node_count):
        parents[node] = parents[parents[node]]
    return parents
