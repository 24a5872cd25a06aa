"""Graphs whose nodes are numbered from 0 in keep order."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.graph import KEPT, REMOVED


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


def settle_in_order(initial: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Peel off the nodes whose fate is sure, in bulk. A long chain has no bulk, so what is left goes one by one."""
    states = initial.copy()
    while len(earlier):
        waiting = np.zeros(len(states), bool)
        waiting[later] = True
        sure = ~waiting[earlier]
        neighbours, followers = states[earlier[sure]], later[sure]
        opened = (neighbours > REMOVED) & (states[followers] == KEPT)
        states[followers[opened]] = neighbours[opened]
        states[followers[neighbours == KEPT]] = REMOVED
        left = ~sure & (states[later] != REMOVED)
        earlier, later = earlier[left], later[left]
        if len(earlier) > 0.9 * len(left):
            break
    listed = states.tolist() if len(earlier) else states
    for source, target in zip(earlier.tolist(), later.tolist()):
        if listed[source] == KEPT:
            listed[target] = REMOVED
        elif listed[source] != REMOVED and listed[target] == KEPT:
            listed[target] = listed[source]
    return np.asarray(listed, initial.dtype)
