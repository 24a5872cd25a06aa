"""Telling a column of sketches from other binary values, by its first rows."""

from __future__ import annotations

from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.kernels import layout
from spark_bcs.kernels.stored.kinds import SketchKind

_SAMPLE_ROWS = 1000
_SIZE_BYTES = (15, 14, 13, 12)  # of the header, from the highest


class BinarySample(NamedTuple):
    sketches: SketchKind | None  # None for other values
    is_blank: bool  # then the column may hold anything


def sampled(df: DataFrame, column: Column) -> BinarySample:
    """Refuses sketches that are damaged or of several kinds.

    If the first values are not sketches, one further down is no text either, and so matches only its equals.
    """
    values = df.select(column.alias("value")).where("value is not null").limit(_SAMPLE_ROWS)
    rows = values.selectExpr(f"substring(hex(value), 1, {2 * layout.HEADER.itemsize})", "length(value)").collect()
    starts = [(bytes.fromhex(start), length) for start, length in rows]
    whole = [layout.is_sketch(*one) for one in starts]
    if not any(whole) and not _are_cut_off(starts):
        return BinarySample(None, not starts)
    if not all(whole):
        raise layout.not_a_sketch(*starts[whole.index(False)])
    first, *others = dict.fromkeys(SketchKind.of(start) for start, _ in starts)
    for other in others:
        first.require_same(other)
    return BinarySample(first, False)


def _are_cut_off(starts: list[tuple[bytes, int]]) -> bool:
    """Whether all have one kind of header. A single value can look like one by chance."""
    are_headers = len(starts) > 1 and all(layout.is_header(start) for start, _ in starts)
    return are_headers and len({SketchKind.of(start) for start, _ in starts}) == 1


def set_size(sketch: Column) -> Column:
    """The size of the set, which the header has."""
    digits = [F.substring(F.hex(sketch), 2 * place + 1, 2) for place in _SIZE_BYTES]
    return F.conv(F.concat(*digits), 16, 10).cast("long")
