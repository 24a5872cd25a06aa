"""From spans to the runs that are repeated, and from those to cuts. A row is named by its place in keep order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import announce, backend, graph
from spark_bcs.kernels.ragged import Ragged, offsets_of, runs, within_budget

BOUNDARY = TOKEN, CHARACTER, BYTE = range(3)  # the numbers that tell a place in a text
_RUNS_AT_ONCE = 1 << 18


class Repeats(NamedTuple):
    """So many runs of a row, from the token `start` on, for each of which `first` is the first row that has it."""

    row: np.ndarray
    start: np.ndarray
    runs: np.ndarray
    first: np.ndarray


class SentenceCuts(NamedTuple):
    """In order. `owners` are places among the rows given, and `starts` and `ends` have a BOUNDARY for each cut."""

    owners: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    firsts: np.ndarray  # the first row that has the cut's start
    takes_all_tokens: np.ndarray


def repeats(anchors: np.ndarray, rows: np.ndarray, starts: np.ndarray, hashes: Ragged) -> Iterator[Repeats]:
    """Of all spans that have some anchors. Two runs are equal if both their anchors and their hashes are."""
    announce(len(hashes.values))
    by_row = np.argsort(rows)
    order, groups = graph.groups(anchors[by_row])
    holders = backend().first_holders(*hashes, by_row[order], groups)
    for low, high in within_budget(hashes.offsets, _RUNS_AT_ONCE):
        own = Ragged(hashes.offsets, holders).cut(low, high)
        firsts = rows[own.values]
        is_edge = np.zeros(len(firsts) + 1, bool)
        is_edge[runs(firsts)] = is_edge[own.offsets] = True
        edges = np.flatnonzero(is_edge)
        places, spans = edges[:-1], np.searchsorted(own.offsets, edges[:-1], "right") - 1
        found = Repeats(
            rows[low + spans], starts[low + spans] + places - own.offsets[spans], np.diff(edges), firsts[places]
        )
        is_repeat = found.first < found.row
        yield Repeats(*(values[is_repeat] for values in found))


def cuts(rows: np.ndarray, boundaries: Ragged, found: Repeats, width: int) -> SentenceCuts:
    """`found` has all repeats of `rows`, and `boundaries` is from `Texts.boundaries`."""
    places = boundaries.values.reshape(-1, len(BOUNDARY))
    of_row = Ragged(boundaries.offsets // len(BOUNDARY), places[:, TOKEN])
    totals, owners = of_row.values[of_row.offsets[1:] - 1], of_row.owners()
    bases = offsets_of(totals + 1)  # all rows' tokens on one line, with a gap after each row
    tokens = bases[owners] + of_row.values

    starts = bases[graph.places(rows, found.row)] + found.start
    order = np.argsort(starts)
    starts, stops = starts[order], (starts + found.runs + width - 1)[order]
    # Repeats that overlap or touch cover one range of tokens. For each repeat: where its range stops.
    last_of_range = np.flatnonzero(np.append(starts[1:] > stops[:-1], True))
    reach = np.repeat(stops[last_of_range], np.diff(last_of_range, prepend=-1))

    latest = np.searchsorted(starts, tokens[:-1], "right") - 1  # the last repeat to start by a sentence's first token
    is_cut = (latest >= 0) & (reach[latest] >= tokens[1:]) & (owners[:-1] == owners[1:])
    edges = np.flatnonzero(np.diff(is_cut, prepend=False, append=False))
    begins, ends = edges[::2], edges[1::2]
    takes_all = of_row.values[ends] - of_row.values[begins] == totals[owners[begins]]
    return SentenceCuts(owners[begins], places[begins], places[ends], found.first[order][latest[begins]], takes_all)
