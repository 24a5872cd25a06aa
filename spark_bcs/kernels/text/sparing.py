"""When a row has a passage of its own, which a kept row lacks. docs/usage.md has the rule.

A token is the row's *own* if it lies in no shingle that the kept row has. So a run of shingles that the kept row
lacks has as many own tokens, less `width - 1` for each end that lies inside the text, plus `width - 1`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spark_bcs.kernels.ragged import runs

PASSAGE_TOKENS = 50  # so many own tokens in a row are always a passage
# Fewer are one if they take the place of other words: that is, if the kept row has shingles that the row lacks.
REPLACED_SHINGLES = 8
FEWEST_TOKENS = 8
TOKENS_FOR_EACH_OWN = 50  # in a long text, 2% of the tokens
# A spared row is listed with the most similar of the first so many kept rows that reach the threshold.
# The most similar of all would cost a comparison with each, and a million rows can share one passage.
SIMILAR_ROWS_TRIED = 4


def is_passage(start: Any, stop: Any, field_start: Any, field_stop: Any, width: int, replaces: bool) -> Any:
    """Whether a run of shingles that the kept row lacks is a passage. It takes the places of one run, or arrays."""
    overlap = width - 1
    own_tokens = stop - start + overlap - overlap * (start > field_start) - overlap * (stop < field_stop)
    is_large_share = own_tokens * TOKENS_FOR_EACH_OWN >= field_stop - field_start + overlap
    return (own_tokens >= PASSAGE_TOKENS) | (replaces & (own_tokens >= FEWEST_TOKENS) & is_large_share)


def passage_starts(lacking: np.ndarray, field_offsets: np.ndarray, width: int) -> np.ndarray:
    """The first place of each run of `lacking` that is a passage if it replaces other words. No run leaves a field."""
    fields = np.searchsorted(field_offsets, lacking, "right") - 1
    edges = runs(lacking - np.arange(len(lacking)), fields)
    starts, fields = lacking[edges[:-1]], fields[edges[:-1]]
    stops = starts + np.diff(edges)
    return starts[is_passage(starts, stops, field_offsets[fields], field_offsets[fields + 1], width, True)]
