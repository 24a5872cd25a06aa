"""The data and experiments of Pratap, Sohony and Kulkarni (arXiv 1708.04799), section 3."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from spark_bcs import theory
from spark_bcs.evaluation import methods
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.search.searching import Scored

DIMENSION = 100_000
THRESHOLDS = tuple(tenths / 10 for tenths in range(1, 10))
FIXED_SPARSITY, FIXED_LENGTH = 200, 5000


class Grid(NamedTuple):
    lengths: tuple[int, ...]
    sparsities: tuple[int, ...]
    repeats: int


FULL = Grid((50, 100, 200, 300, 500, 1000, 2000, 5000, 10_000), (50, 200, 500, 1000, 2200, 5000, 7500, 10_000), 10)
QUICK = Grid(FULL.lengths, (50, 200, 1000, 2200, 10_000), 2)


class Trial(NamedTuple):
    """Where `queries` is `documents`, all pairs are searched, and their matches form one answer."""

    sets: Ragged
    documents: slice
    queries: slice
    dimension: int


def _as_ragged(sets: list[np.ndarray]) -> Ragged:
    return Ragged.of(np.array(list(map(len, sets))), np.concatenate(sets).astype(np.uint64))


def _random_set(random: np.random.Generator, sparsity: int) -> np.ndarray:
    return random.choice(DIMENSION, random.integers(1, sparsity + 1), replace=False)


def _extended(random: np.random.Generator, shared: np.ndarray, avoided: np.ndarray, sparsity: int) -> np.ndarray:
    """`shared`, and from 1 to (sparsity - its size) positions outside `avoided`."""
    own = random.integers(1, sparsity - len(shared) + 1) if len(shared) < sparsity else 0
    drawn = random.choice(DIMENSION, own + len(avoided), replace=False)
    return np.concatenate([shared, drawn[~np.isin(drawn, avoided)][:own]])


def all_pairs_trial(random: np.random.Generator, sparsity: int) -> Trial:
    """200 pairs with a common part, and 600 unrelated sets."""
    common = [_random_set(random, sparsity) for _ in range(200)]
    sets = [_extended(random, shared, shared, sparsity) for shared in common for _ in range(2)]
    sets += [_random_set(random, sparsity) for _ in range(600)]
    return Trial(_as_ragged(sets), slice(0, 1000), slice(0, 1000), DIMENSION)


def nearest_trial(random: np.random.Generator, sparsity: int) -> Trial:
    """One query, 249 sets that share a random part of it, and 750 unrelated sets."""
    query = _random_set(random, sparsity)
    parts = [random.permutation(query)[: random.integers(1, len(query) + 1)] for _ in range(249)]
    sets = [query, *(_extended(random, shared, query, sparsity) for shared in parts)]
    sets += [_random_set(random, sparsity) for _ in range(750)]
    return Trial(_as_ragged(sets), slice(1, 1000), slice(0, 1), DIMENSION)


def split_trial(random: np.random.Generator, sets: Ragged) -> Trial:
    """A tenth of the documents query the rest. As in the paper, a large corpus is sampled to 10,000."""
    chosen = sets.take(random.permutation(sets.rows)[:10_000])
    queries = max(chosen.rows // 10, 1)
    return Trial(chosen, slice(queries, chosen.rows), slice(0, queries), int(sets.values.max(initial=0)) + 1)


def accuracy(trial: Trial, truth: Scored, found: Scored, threshold: float) -> tuple[float, float]:
    """The Jaccard ratio of the true and found answers: over all queries, and over those with a true match.

    The first scores a query with no true and no found match as 1. The second is NaN if there are none.
    """
    true, guessed = (methods.pair_codes(side, threshold) for side in (truth, found))
    answers = trial.queries.stop - trial.queries.start
    if trial.queries == trial.documents:
        answers, (true, guessed) = 1, (codes[codes >> 32 < codes & 0xFFFFFFFF] for codes in (true, guessed))
    both = np.intersect1d(true, guessed, assume_unique=True)
    wanted, offered, right = (
        np.bincount((codes >> 32) % answers, minlength=answers) for codes in (true, guessed, both)
    )
    either = wanted + offered - right
    ratios = np.where(either > 0, right / np.maximum(either, 1), 1.0)
    return float(ratios.mean()), float(ratios[wanted > 0].mean()) if wanted.any() else np.nan


def _measure(trial: Trial, lengths: tuple[int, ...], seed: int) -> Iterator[tuple[tuple[Any, ...], list[float]]]:
    truth = methods.true_matches(trial.sets, trial.documents, trial.queries, THRESHOLDS[0])
    for length in lengths:
        for method in methods.compress_all(trial.sets, length, seed, trial.dimension):
            found = method.search(trial.documents, trial.queries, THRESHOLDS[0])
            _, searching = methods.timed(lambda: method.search(trial.documents, trial.queries, 0.5))  # noqa: B023
            scheme = "bcs" if method.name.startswith("BCS") else "minhash"
            costs = [
                method.seconds,
                searching,
                method.bits / 8,
                theory.random_bits(scheme, trial.dimension, method.length),
            ]
            for threshold in THRESHOLDS:
                yield (length, method.name, threshold), [*accuracy(trial, truth, found, threshold), *costs]


_MEASURED = ("accuracy", "accuracy_with_a_match", "compression_seconds", "search_seconds", "bytes", "random_bits")


def run(grid: Grid, corpora: dict[str, Ragged], seed: int, announce: Callable[[str], None]) -> list[dict[str, Any]]:
    """One row for each experiment, setting, method and threshold, with means over the repeats."""
    settings: list[tuple[str, int, tuple[int, ...], Callable[[np.random.Generator, Any], Trial], Any]] = []
    for name, make in (("all-pairs", all_pairs_trial), ("k-NN", nearest_trial)):
        settings.append((f"{name} by length", FIXED_SPARSITY, grid.lengths, make, FIXED_SPARSITY))
        settings += [(f"{name} by sparsity", size, (FIXED_LENGTH,), make, size) for size in grid.sparsities]
    settings += [(name, int(sets.lengths.max()), grid.lengths, split_trial, sets) for name, sets in corpora.items()]

    methods.warm_up()
    rows = []
    for experiment, sparsity, lengths, make_trial, argument in settings:
        announce(f"{experiment}, sparsity {sparsity}")
        repeats = defaultdict(list)
        for repeat in range(grid.repeats):
            trial = make_trial(np.random.default_rng([seed % 2**64, repeat]), argument)
            for key, values in _measure(trial, lengths, seed + repeat):
                repeats[key].append(values)
        for (length, method, threshold), found in repeats.items():
            means = np.ma.masked_invalid(found).mean(axis=0).tolist()
            setting = {"experiment": experiment, "length": length, "sparsity": sparsity, "method": method}
            rows.append({**setting, "threshold": threshold, **dict(zip(_MEASURED, means))})
    return rows
