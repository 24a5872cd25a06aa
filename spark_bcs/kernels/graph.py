"""Connected components and direct linkage on the edges that one task holds."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import backend

KEPT, REMOVED, OPEN = range(3)


def _numbered(earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, numbers = np.unique(np.concatenate([earlier, later]), return_inverse=True)
    return nodes, numbers[: len(earlier)], numbers[len(earlier) :]


def stars(earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges from each component's smallest node to all its others."""
    nodes, left, right = _numbered(earlier, later)
    roots = nodes[backend().component_roots(len(nodes), left, right)]
    return roots[roots != nodes], nodes[roots != nodes]


def settle(earlier: np.ndarray, later: np.ndarray, unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node and its state. An `unknown` node can be removed, but never counts as kept."""
    nodes, left, right = _numbered(earlier, later)
    order = backend().order_by_part(right, len(nodes))
    initial = np.where(np.isin(nodes, unknown), OPEN, KEPT).astype(np.int8)
    return nodes, backend().settle_in_order(initial, left[order], right[order])
