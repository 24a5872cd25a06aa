"""What a run will do, foreseen from a sample of its sets."""

from __future__ import annotations

import numpy as np

from spark_bcs import theory
from spark_bcs.corpus.settings import Settings
from spark_bcs.engine.limits import Limits
from spark_bcs.kernels import graph, keys, sets, sketches
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.rows import Rarity

_MB = 1e6
_STORED_ERROR = 0.015
_BITS_AN_ELEMENT = 4  # fuller sketches share many keys by chance
_SHORTEST_STORED = 256
_ROW_BYTES = 80  # the numbers stored beside a sketch


def plan(sample: Ragged, rows: int, value_bytes: float, settings: Settings) -> list[str]:
    """`sample` is uniform and in random order; `value_bytes` is the mean size of a value."""
    sizes = sample.lengths
    lines = [f"rows          {rows:,}, of which {sample.rows:,} sampled; {np.mean(sizes == 0):.1%} blank"]
    sample = sample.take(np.flatnonzero(sizes))
    if not sample.rows:
        return [*lines, "warning: every sampled value is blank; is --column right?"]
    quantiles = np.quantile(sample.lengths, [0, 0.1, 0.5, 0.9, 1]).astype(int)
    lines.append("set sizes     least {:,}, 10% {:,}, median {:,}, 90% {:,}, most {:,}".format(*quantiles))
    lines.append(_stored_length(sample.lengths, settings.threshold))
    row_keys, scale = _keys(sample, settings), rows / len(sizes)
    lines += _describe_keys(settings, row_keys)

    everyone, each = _shuffle_bytes(sample, row_keys, rows, value_bytes, settings)
    lines.append(
        f"shuffle       about {everyone / _MB:,.1f} MB to match keys, and {each * rows / 10 / _MB:,.1f} MB "
        "for each tenth of the rows that has a near-duplicate"
    )
    return lines + _hot_buckets(sample, row_keys, scale)


def _stored_length(sizes: np.ndarray, threshold: float) -> str:
    """The num_bits to give `compress`, for a later run on the sketches."""
    usual, large = (int(one) for one in np.quantile(sizes, [0.9, 0.99], method="higher"))
    needed = max(theory.recommended_bits(large, threshold, _STORED_ERROR), _BITS_AN_ELEMENT * usual, _SHORTEST_STORED)
    num_bits = min(1 << (needed - 1).bit_length(), sketches.MAX_BITS)
    return (
        f"stored length compress with num_bits={num_bits}, for a standard error of at most "
        f"{theory.estimate_error(large, threshold, num_bits):.3f} at {threshold:g} in 99% of the rows"
    )


def _shuffle_bytes(
    sample: Ragged, row_keys: Ragged, rows: int, value_bytes: float, settings: Settings
) -> tuple[float, float]:
    """Before compression: in all to match keys, and later for each row that has a near-duplicate."""
    key_bytes = 8 * row_keys.lengths.mean()
    sketched = _ROW_BYTES + key_bytes + np.mean(settings.num_bits or sketches.fitted_bits(sample.lengths)) / 8
    if sketched * rows <= Limits.one_task_bytes:
        return 0, value_bytes * settings.exact
    # Such a row's sketch travels to its buckets, back to its page, and to its component.
    return sketched * rows, 3 * (sketched - key_bytes) + value_bytes * settings.exact


def _keys(sample: Ragged, settings: Settings) -> Ragged:
    rarity = None
    if settings.banding is None:
        cells = keys.frequency_cells(sample.values, settings.seed).view(np.int64)
        rarity = Rarity(keys.frequency_levels(np.bincount(cells, minlength=keys.FREQUENCY_CELLS)))
    return Ragged.from_binary(settings.recipe.describe(sample.to_list(), rarity)["keys"], np.uint64)


def _describe_keys(settings: Settings, row_keys: Ragged) -> list[str]:
    banding = settings.banding
    if banding is None:
        return [f"keys          prefixes, {row_keys.lengths.mean():,.0f} for each row; no pair is missed"]
    if banding == keys.BY_FINGERPRINT:
        return ["keys          the set's fingerprint; no pair is missed"]
    points = sorted({max(min(settings.threshold + step / 20, 1), 0) for step in (-6, -4, -2, -1, 0, 1, 2)})
    return [
        f"keys          {banding.bands} bands of {banding.rows}",
        "  Jaccard     " + "".join(f"{point:>9.2f}" for point in points),
        "  compared    " + "".join(f"{banding.recall_at(point):>9.2%}" for point in points),
    ]


def _hot_buckets(sample: Ragged, row_keys: Ragged, scale: float) -> list[str]:
    """Copies cost one row, so they are left out. A count below 4 could be chance."""
    originals = np.flatnonzero(graph.is_first(sets.fingerprints(sample)[0]))
    counts = np.diff(graph.groups(row_keys.take(originals).values)[1])
    hot = counts[(counts >= 4) & (counts * scale > 1000)] * scale
    if not len(hot):
        return [f"hot buckets   none seen above {max(1000, round(4 * scale)):,} rows"]
    return [f"hot buckets   {len(hot):,} above 1,000 rows, the largest about {hot.max():,.0f}"]
