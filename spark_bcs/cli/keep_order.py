"""What --keep means, and what decides between the rows that it leaves equal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bcs.io.finding import splits
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.names import matching_name
from spark_bcs.values import columns


def add_flag(add: Callable[..., Any]) -> None:
    add("--keep", metavar="ORDER", help="longest, or columns such as quality:desc,date (default: smallest id)")


def column_names(keep: str | None) -> list[str]:
    """Those that the order may need."""
    return [*(name for name, _ in _keys(keep)), splits.COLUMN]


def of(keep: str | None, corpus: Corpus) -> str | list[Column] | None:
    if keep in (None, "longest"):
        return keep
    order = []
    for name, direction in _keys(keep):
        column, kind = columns.find(corpus.shown, matching_name(corpus.df.columns, name) or name, "keep column")
        keys = [column]
        if kind.simpleString() == "string":  # CSV cells are strings, yet 10 must sort above 9
            keys.insert(0, F.when(column.rlike(columns.NUMBER), column).cast("double"))
        order += [key.desc_nulls_last() if direction == "desc" else key.asc_nulls_last() for key in keys]
    return order


def ties(corpus: Corpus) -> list[Column]:
    by_split = [splits.precedence(columns.quoted(splits.COLUMN))] if corpus.has_splits else []
    return [*by_split, *corpus.id_order]


def _keys(keep: str | None) -> list[tuple[str, str]]:
    """Each column with its direction."""
    items = [] if keep is None or keep == "longest" else keep.split(",")
    return [item.rpartition(":")[::2] if item.endswith((":asc", ":desc")) else (item, "asc") for item in items]
