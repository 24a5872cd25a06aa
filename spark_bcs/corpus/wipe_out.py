"""Noticing that a run removes nearly everything, and finding the likely cause in a sample of what goes."""

from __future__ import annotations

import itertools
import re
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.source import Source
from spark_bcs.errors import WipeOutWarning

_FEWEST_REMOVED = 5  # a handful of rows proves nothing
_NEARLY_ALL = 0.9
_SAMPLE_ROWS = 200
_SAMPLED_LENGTH = 20_000
_LABEL_WORDS = 4


def nearly_all_go(rows: int, removed: int, cause: str) -> list[tuple[str, type[Warning]]]:
    """The warning, if one is due, for a job in which no kept row stands for a removed one."""
    is_due = removed >= _FEWEST_REMOVED and removed >= _NEARLY_ALL * rows
    return [(f"{removed:,} of {rows:,} rows are removed. {cause}", WipeOutWarning)] if is_due else []


def wipe_out(source: Source, removals: DataFrame, rows: int, removed: int, fate: str) -> str | None:
    """A warning, if one is due. `removals` has id, duplicate_of and in_reference. It quotes no document."""
    if removed < _FEWEST_REMOVED or 2 * (removed + 1) <= rows:
        return None
    clusters = removals.groupBy("duplicate_of", "in_reference").count()
    largest, matched = clusters.selectExpr(
        "max(count + int(not in_reference))", "sum(if(in_reference, count, 0))"
    ).collect()[0]
    if 2 * largest <= rows and removed < _NEARLY_ALL * rows:
        return None
    extent = f"{removed:,} of {rows:,} rows {fate}"
    if 2 * largest > rows:
        extent += f", and one row stands for {largest:,}"
    if 2 * largest <= rows and 2 * matched > removed:
        return (
            f"{extent}. Most match the reference, which may hold this very batch; "
            "on a retry, leave it out with index.without(name) or --batch"
        )
    return f"{extent}. {_cause(source, removals)}"


def _cause(source: Source, removals: DataFrame) -> str:
    if source.sketches:
        return f"{_SHARED_ELEMENTS}, and that the sets are not so small that their sketches are equal by chance"
    chosen = removals.select("id").orderBy(F.xxhash64("id")).limit(_SAMPLE_ROWS)
    sample = source.engine.join(source.documents(), [F.col("id")], chosen, "left_semi")
    value = F.col("value")
    sample = sample.select(source.as_one_text(value).alias("value"))
    kind = sample.schema["value"].dataType.typeName()
    if kind == "string":
        texts = sample.select(F.substring(value, 1, _SAMPLED_LENGTH).cast("binary")).collect()
        return _cause_in_texts([bytes(row[0] or b"").decode(errors="replace") for row in texts])
    if kind == "struct":
        return _SHARED_ELEMENTS
    return _cause_in_sets([row[0] or [] for row in sample.select(F.slice(value, 1, _SAMPLED_LENGTH)).collect()])


_SHARED_ELEMENTS = "The sets share most of their elements; check that this column tells the rows apart"


def _cause_in_sets(arrays: list[list[Any]]) -> str:
    distinct = {element for array in arrays for element in array} - {None}
    if distinct <= {0, 1} and any(len(array) > 2 for array in arrays):
        return (
            "The arrays hold only 0 and 1, so every row is the set {0, 1}; pass the indices of the ones instead, as in "
            "filter(transform(items, (x, i) -> if(x = 1, i, null)), i -> i is not null), or an ML vector"
        )
    if sum(map(len, arrays)) > 4 * sum(len(set(array)) for array in arrays):
        return "The arrays repeat a few values, and a set ignores order and repeats; for counts or flags, pass indices"
    return _SHARED_ELEMENTS


def _cause_in_texts(texts: list[str]) -> str:
    distinct = set(texts)
    words = {tuple(re.findall(r"\w+", text.casefold())) for text in distinct}
    if 2 * len(words) <= len({" ".join(text.casefold().split()) for text in distinct}) and len(distinct) > 2:
        return "The texts differ mostly in punctuation or symbols, which are ignored"
    short = all(len(text.split()) <= _LABEL_WORDS and len(text) <= 80 for text in distinct)
    if len(distinct) == 1:
        label = ", or the column a label" if short else ""
        return f"They all have one text: it may be a placeholder, which is better made null{label}"
    if short:
        return (
            "The column has a few short values, like a label or a placeholder; name the column that has the documents"
        )
    if 2 * max(map(texts.count, distinct), default=0) > len(texts):
        return "Most have one text, which may be a placeholder, such as an error page; make such texts null"
    ordered = sorted(distinct)
    shared = [_shared_start(one, other) for one, other in zip(ordered, ordered[1:])]
    if len(distinct) > len(texts) / 2 and shared and sorted(shared)[len(shared) // 2] > 0.5:
        return "The texts start with a shared preamble that outweighs the rest; cut it off, or raise the threshold"
    return (
        "They may share a template or preamble that outweighs the rest, or be true copies; read a few before deleting"
    )


def _shared_start(one: str, other: str) -> float:
    return sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], zip(one, other))) / max(len(one), 1)
