"""Connected components and direct linkage on the edges that one task holds."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import backend
from spark_bcs.kernels.ragged import Ragged, runs, sorted_distinct

KEPT, REMOVED, OPEN = range(3)


def _numbered(earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes = sorted_distinct(np.concatenate([earlier, later]))
    return nodes, places(nodes, earlier), places(nodes, later)


def places(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` first stands in `known`; `len(known)` or more if it does not."""
    return backend().first_seen(np.concatenate([known, wanted]).view(np.uint64))[len(known) :]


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


def direct_removals(
    ranks: np.ndarray, originals: np.ndarray, earlier: np.ndarray, later: np.ndarray, jaccard: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For rows given by rank and original: which are removed, for which, and the score. Edges join originals."""
    by_rank = np.argsort(ranks, kind="stable")
    ordered, rows = ranks[by_rank], np.arange(len(ranks))
    originals, earlier, later = (places(ordered, side) for side in (originals[by_rank], earlier, later))
    by_later = backend().order_by_part(later, len(rows))
    kept = backend().settle_in_order(np.full(len(rows), KEPT, np.int8), earlier[by_later], later[by_later]) == KEPT

    keepers, sets = np.concatenate([earlier, later, rows]), np.concatenate([later, earlier, rows])
    scores = np.concatenate([jaccard, jaccard, np.ones(len(rows))])
    best_first = np.flatnonzero(kept[keepers])
    best_first = best_first[np.lexsort((keepers[best_first], -scores[best_first], sets[best_first]))]
    options = Ragged.of(np.bincount(sets[best_first], minlength=len(rows)), best_first).take(originals)
    owners = options.owners()
    earlier_rows = np.flatnonzero(keepers[options.values] < owners)
    best = earlier_rows[runs(owners[earlier_rows])[:-1]]
    return by_rank[owners[best]], by_rank[keepers[options.values[best]]], scores[options.values[best]]
