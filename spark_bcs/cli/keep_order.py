"""What --keep means, and what decides between the rows that it leaves equal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bcs.dedup.source import Source
from spark_bcs.io.finding import splits
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.names import matching_name
from spark_bcs.values import columns
from spark_bcs.values.columns import LONGEST, SortKey


def add_flag(add: Callable[..., Any]) -> None:
    add("--keep", metavar="KEY,...", help="columns, or longest, as in quality:desc,longest (default: smallest id)")


def column_names(keep: str | None) -> list[str]:
    """Those that the order may need."""
    return [*(columns.split_direction(key)[0] for key in _split(keep)), splits.COLUMN]


def of(keep: str | None, corpus: Corpus) -> str | list[Column] | None:
    """As the library takes it."""
    return keep if keep in (None, LONGEST) else [key.sorted() for key in keys(keep, corpus)]


def keys(keep: str | None, corpus: Corpus) -> list[SortKey]:
    """A column that is named "longest" needs a direction."""
    found = []
    for key in _split(keep):
        if key == LONGEST:
            found.append(SortKey(Source(corpus.df, corpus.compared, corpus.id_col).length(), descending=True))
            continue
        name, descending = columns.split_direction(key)
        column, kind = columns.find(corpus.shown, matching_name(corpus.df.columns, name) or name, "keep column")
        if kind.simpleString() == "string":  # CSV cells are strings, yet 10 must sort above 9
            found.append(SortKey(F.when(column.rlike(columns.NUMBER), column).cast("double"), bool(descending)))
        found.append(SortKey(column, bool(descending)))
    return found


def ties(corpus: Corpus) -> list[Column]:
    by_split = [splits.precedence(columns.quoted(splits.COLUMN))] if corpus.has_splits else []
    return [*by_split, *corpus.id_order]


def _split(keep: str | None) -> list[str]:
    return [] if keep is None else keep.split(",")
