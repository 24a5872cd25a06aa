"""From texts to the hashes of their *runs*: each so many tokens in a row.

A run's *anchor* is the least hash among the shorter runs inside it. So equal runs have equal anchors, and neighbouring
runs mostly do. The runs in a row that have one anchor are a *span*, and travel together.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.kernels import announce, backend, hashing, sets
from spark_bcs.kernels.ragged import Ragged, offsets_of
from spark_bcs.kernels.sets import Shingle

_MOST_CHOICES = 32  # for a run's anchor. A span then has about 16 runs
_BASE = int(hashing.GOLDEN)
_LEAST_POWERS = 1 << 19  # enough for any chunk but that of one long text


class Spans(NamedTuple):
    """`starts` count along all rows' tokens."""

    rows: np.ndarray
    anchors: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    def where(self, chosen: np.ndarray) -> Spans:
        return Spans(*(values[chosen] for values in self))


@dataclass(frozen=True)
class Texts:
    """A few texts, cut into sentences. `tokens` has a row for each sentence, and `firsts` each text's first."""

    sentences: Ragged
    tokens: Ragged
    firsts: np.ndarray
    width: int  # of a run

    @classmethod
    def in_chunks(cls, column: pa.Array, shingle: Shingle) -> Iterator[Texts]:
        announce(column.nbytes)
        for texts in sets.chunks(Ragged.from_binary(column)):
            sentences = Ragged(backend().sentence_offsets(*texts), texts.values)
            firsts = np.searchsorted(sentences.offsets, texts.offsets)
            yield cls(sentences, sets.token_hashes(sentences, shingle.unit), firsts, shingle.width)

    @property
    def rows(self) -> int:
        return len(self.firsts) - 1

    @property
    def token_offsets(self) -> np.ndarray:
        return self.tokens.offsets[self.firsts]

    def spans(self, groups: np.ndarray | None) -> Spans:
        """With the hash of each text's group, an anchor is one only within that."""
        choices, offsets = min(_MOST_CHOICES, 2 * self.width // 3), self.token_offsets
        minima = _sliding_minima(self._hashes(self.width - choices + 1), choices)
        stops = np.maximum(offsets[1:] - self.width + 1, offsets[:-1])  # no run reaches into the next text
        is_edge = np.zeros(len(self.tokens.values) + 1, bool)
        is_edge[1 : len(minima)] = minima[1:] != minima[:-1]
        is_edge[offsets] = is_edge[stops] = True
        edges = np.flatnonzero(is_edge)
        rows = np.searchsorted(offsets, edges[:-1], "right") - 1
        whole = edges[:-1] < stops[rows]
        rows, starts = rows[whole], edges[:-1][whole]
        anchors = minima[starts] if groups is None else minima[starts] ^ groups[rows]
        return Spans(rows, hashing.mix(anchors), starts, np.diff(edges)[whole])

    def run_hashes(self, spans: Spans) -> Ragged:
        hashes = self._hashes(self.width)
        edges = np.stack([spans.starts, spans.starts + spans.lengths], axis=1).reshape(-1)
        lengths = np.diff(edges, prepend=0, append=len(hashes))  # of a gap and a span, in turn
        return Ragged.of(spans.lengths, hashes[np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)])

    def boundaries(self, rows: np.ndarray) -> Ragged:
        """For these texts: where each sentence with a token starts, and then the text's end. See `cuts.BOUNDARY`."""
        characters = offsets_of(pc.utf8_length(self.sentences.to_binary().view(pa.string())).to_numpy())
        places = np.stack([self.tokens.offsets, characters, self.sentences.offsets], axis=1)
        filled = np.flatnonzero(self.tokens.lengths)
        starts = Ragged(np.searchsorted(filled, self.firsts), filled).take(rows)
        picked = Ragged.of(starts.lengths + 1, np.insert(starts.values, starts.offsets[1:], self.firsts[rows + 1]))
        own = places[picked.values] - np.repeat(places[self.firsts[rows]], picked.lengths, axis=0)
        return Ragged(3 * picked.offsets, own.astype(np.int32).reshape(-1))

    @functools.cached_property
    def _sums(self) -> np.ndarray:
        """Of the tokens before each place, each times the base to the power of its own place."""
        tokens, sums = self.tokens.values, np.zeros(len(self.tokens.values) + 1, np.uint64)
        np.cumsum(tokens * _powers(_BASE, len(tokens)), out=sums[1:])
        return sums

    def _hashes(self, width: int) -> np.ndarray:
        """A polynomial hash of each `width` tokens in a row, at a cost that does not grow with `width`."""
        hashes = self._sums[width:] - self._sums[:-width]
        hashes *= _powers(pow(_BASE, -1, 2**64), len(hashes))
        return hashes


def _powers(base: int, count: int) -> np.ndarray:
    return _usual_powers(base)[:count] if count <= _LEAST_POWERS else np.cumprod(np.full(count, base, np.uint64))


@functools.cache
def _usual_powers(base: int) -> np.ndarray:
    return np.cumprod(np.full(_LEAST_POWERS, base, np.uint64))


def _sliding_minima(values: np.ndarray, width: int) -> np.ndarray:
    covered = 1
    while covered < width:
        step = min(covered, width - covered)
        values, covered = np.minimum(values[:-step], values[step:]), covered + step
    return values
