"""Grouping equal numbers, and connected components of the edges that one task holds."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import backend


def places(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` first stands in `known`; `len(known)` if it does not."""
    return backend().places(known.view(np.uint64), wanted.view(np.uint64))


def is_first(values: np.ndarray) -> np.ndarray:
    found = np.zeros(len(values), bool)
    found[backend().numbered(values.view(np.uint64))[0]] = True
    return found


def numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order of appearance, and each value's place among them."""
    firsts, numbers = backend().numbered(values.view(np.uint64))
    return values[firsts], numbers


def groups(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stable order that brings equal values together, and the offsets of the groups in it."""
    distinct, numbers = numbered(values)
    offsets = np.zeros(len(distinct) + 1, np.int64)
    np.cumsum(np.bincount(numbers, minlength=len(distinct)), out=offsets[1:])
    return backend().order_by_partition(numbers, len(distinct)), offsets


def sorted_with_places(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the keys' high bits with each index in the low ones: much faster than an argsort."""
    bits = np.uint64(len(keys).bit_length())
    packed = keys >> bits << bits
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    return packed >> bits, (packed & (np.uint64(1) << bits) - np.uint64(1)).view(np.int64)


def root_of(parents: np.ndarray, node: int) -> int:
    """Finds a node's root in a union-find forest, and halves the path to it."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


def stars(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges from each component's smallest node to all its others."""
    ends = np.concatenate([left, right])
    nodes = np.sort(numbered(ends)[0])
    numbers = places(nodes, ends)
    roots = nodes[backend().component_roots(len(nodes), numbers[: len(left)], numbers[len(left) :])]
    return roots[roots != nodes], nodes[roots != nodes]
