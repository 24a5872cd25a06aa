"""Whether a shingle suits some texts. Any other that is advised has been tried on them."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.corpus.settings import Settings
from spark_bcs.kernels import sets
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.sets import Shingle

_FINER = [Shingle("char", width) for width in (4, 6, 8, 12, 16, 24)]
_OPERATOR = r"[=+*/^{}\[\]\\]|[<>]=|[a-zA-Z_]\(|\);|\d ?- ?\d|[×÷±≤≥≠∑√]"
_OPERATORS_A_WORD = 0.1  # prose has under a tenth of this
_SHARE_OF_CODE = 1 / 3


def shingle_advice(texts: pa.Array, settings: Settings) -> list[str]:
    """`texts` are in random order."""
    shingle, threshold = settings.shingling, settings.threshold
    texts = texts.filter(pc.match_substring_regex(texts, r"\S"))
    if not len(texts):
        return []
    found, warnings = _sets(texts, shingle), []
    code = _share_of_code(texts) if shingle.unit != "code" else 0
    if code > _SHARE_OF_CODE:
        ignored = "letter case and some symbols" if shingle.unit == "text" else "symbols"
        warnings.append(
            f"warning: {code:.0%} of the texts look like code or maths, whose {ignored} {shingle} ignores; "
            "try --shingle code:5"
        )
    elif _fragile(found, shingle, threshold) > 0.5 and threshold < 1:
        warnings.append(
            f"warning: {_fragile(found, shingle, threshold):.0%} of the texts are so short that, under {shingle}, one "
            f"changed {'character' if shingle.unit == 'char' else 'word'} takes them below {threshold}; "
            + _finer(texts, settings)
        )
    unrelated = _unrelated(found, 0.5)
    if unrelated > threshold / 4:
        warnings.append(
            f"warning: under {shingle}, two texts picked at random already have Jaccard {unrelated:.2f}; "
            "use longer shingles, or strip the text that all rows share"
        )
    return warnings


def _sets(texts: pa.Array, shingle: Shingle) -> Ragged:
    return Ragged.joined(list(sets.text_sets(texts, shingle)))


def _share_of_code(texts: pa.Array) -> float:
    operators, words = (pc.count_substring_regex(texts, pattern).to_numpy() for pattern in (_OPERATOR, r"[\pL\pN]+"))
    return float(np.mean(operators > _OPERATORS_A_WORD * words))


def _fragile(found: Ragged, shingle: Shingle, threshold: float) -> float:
    """One changed token spoils `width` shingles on each side."""
    return float(np.mean((found.lengths - shingle.width) / (found.lengths + shingle.width) < threshold))


def _unrelated(found: Ragged, quantile: float) -> float:
    """The Jaccard of rows picked at random."""
    union = np.array([len(np.unique(found.cut(row, row + 2).values)) for row in range(found.rows - 1)])
    scores = (found.lengths[:-1] + found.lengths[1:]) / np.maximum(union, 1) - 1
    return float(np.quantile(scores, quantile)) if len(scores) else 0


def _finer(texts: pa.Array, settings: Settings) -> str:
    """The shortest shingle under which rows that are unlike now stay so."""
    own, threshold = settings.shingling, settings.threshold
    alike_now = _unrelated(_sets(texts, own), 0.9)
    for shingle in _FINER:
        if own.unit == "char" and shingle.width >= own.width:
            break
        if _unrelated(_sets(texts, shingle), 0.9) <= max(threshold / 8, alike_now):
            return f"try --shingle {shingle}"
    return "no finer shingle keeps unrelated texts apart, so lower the threshold"
