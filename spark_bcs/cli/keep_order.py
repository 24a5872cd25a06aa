"""What --keep means, and what decides between the rows that it leaves equal."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from spark_bcs.corpus.request import Request
from spark_bcs.corpus.source import Source
from spark_bcs.io.finding import splits
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.names import matching_name
from spark_bcs.values.keep_order import LONGEST, SortKey, keys_of, split_direction


def add_flag(add: Callable[..., Any]) -> None:
    add("--keep", metavar="KEY,...", help="columns, or longest, as in quality:desc,longest (default: smallest id)")


def column_names(keep: str | None) -> list[str]:
    """Those that the order may need."""
    return [*(split_direction(key)[0] for key in _split(keep)), splits.COLUMN]


def applied(request: Request, keep: str | None, corpus: Corpus) -> Request:
    order = keep if keep in (None, LONGEST) else [key.sorted() for key in keys(keep, corpus)]
    return dataclasses.replace(request, keep=order, precedence=corpus.precedence, ties=corpus.id_order)


def keys(keep: str | None, corpus: Corpus) -> list[SortKey]:
    """A column that is named "longest" needs a direction."""
    found = []
    for key in _split(keep):
        if key == LONGEST:
            found.append(SortKey(Source(corpus.df, corpus.compared, corpus.id_col).length(), descending=True))
            continue
        given, descending = split_direction(key)
        name = matching_name(corpus.df.columns, given) or given
        categories = corpus.origin.ordered_categories(name)
        found += keys_of(corpus.shown, name, descending=bool(descending), categories=categories)
    return found


def _split(keep: str | None) -> list[str]:
    return [] if keep is None else keep.split(",")
