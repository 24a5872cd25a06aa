"""When a row has a passage of its own, which a kept row lacks. docs/usage.md has the rule.

A token is the row's *own* if it lies in no shingle that the kept row has. So a run of shingles that the kept row
lacks has as many own tokens, less `width - 1` for each end that lies inside the text, plus `width - 1`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels.ragged import Ragged, runs

PASSAGE_TOKENS = 50  # so many own tokens in a row are always a passage
# Fewer are one if they take the place of other words: that is, if the kept row has shingles that the row lacks.
REPLACED_SHINGLES = 8
FEWEST_TOKENS = 8
TOKENS_FOR_EACH_OWN = 50  # in a long text, 2% of the tokens
# A spared row is listed with the most similar of the first so many kept rows that reach the threshold.
# The most similar of all would cost a comparison with each, and a million rows can share one passage.
SIMILAR_ROWS_TRIED = 4


class Passages(NamedTuple):
    """Runs of shingles: the place of the first, and how many there are."""

    starts: np.ndarray
    lengths: np.ndarray


def passages(lacking: np.ndarray, field_offsets: np.ndarray, width: int, *, replaces: bool) -> Passages:
    """`lacking` has the places, in order, of the shingles that the kept row lacks. No run goes beyond its field."""
    fields = np.searchsorted(field_offsets, lacking, "right") - 1
    found = Ragged(runs(lacking - np.arange(len(lacking)), fields), lacking)
    starts, fields = lacking[found.offsets[:-1]], fields[found.offsets[:-1]]
    field_starts, field_stops = field_offsets[fields], field_offsets[fields + 1]
    overlap = width - 1
    own_tokens = found.lengths + overlap
    own_tokens -= np.where(starts > field_starts, overlap, 0)
    own_tokens -= np.where(starts + found.lengths < field_stops, overlap, 0)
    is_passage = own_tokens >= PASSAGE_TOKENS
    if replaces:
        tokens = field_stops - field_starts + overlap
        is_passage |= (own_tokens >= FEWEST_TOKENS) & (own_tokens * TOKENS_FOR_EACH_OWN >= tokens)
    return Passages(starts[is_passage], found.lengths[is_passage])
