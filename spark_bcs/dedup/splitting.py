"""Splitting without leaks: a seeded hash of a cluster's first row picks the side of the whole cluster."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
import numbers
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.source import INPUT_CHANGED, Source
from spark_bcs.dedup.pipeline import find_matches
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.engine.flows import components, flow
from spark_bcs.engine.store import Stage, measure
from spark_bcs.errors import InputError, SplitWarning
from spark_bcs.functions.batches import listed
from spark_bcs.values import columns, ids
from spark_bcs.values.groups import GROUP

WEIGHTS: Mapping[str, float] = MappingProxyType({"train": 0.9, "test": 0.1})
_COLUMN_SUFFIX = ", column %04d"  # after a row's id, for one of its columns
_DRAW_BITS = 53
_LARGE_SHARE = 0.1  # of all rows: such a cluster upsets even halves


@dataclasses.dataclass(frozen=True)
class Shares:
    """By name, so that the order in which they were given changes nothing. They sum to 1."""

    wanted: dict[str, float]

    @classmethod
    def of(cls, weights: Any) -> Shares:
        if not isinstance(weights, Mapping) or not all(isinstance(name, str) and name.strip() for name in weights):
            raise InputError(f"weights is {weights!r}; give names with numbers, such as {dict(WEIGHTS)}")
        for name, weight in weights.items():
            if isinstance(weight, bool) or not isinstance(weight, numbers.Real) or not 0 <= float(weight) < math.inf:
                raise InputError(f'weights gives "{name}" {weight!r}; give a number from 0 up')
        largest = max(map(float, weights.values()), default=0)
        if not largest:
            raise InputError(f"weights is {dict(weights)!r}, which sums to nothing; give one a number above 0")
        scaled = {name: float(weights[name]) / largest for name in sorted(weights)}
        return cls({name: weight / math.fsum(scaled.values()) for name, weight in scaled.items()})

    def side_of(self, key: Column, seed: int) -> Column:
        draw = F.shiftrightunsigned(F.xxhash64(F.lit(f"split {seed % 2**64}"), key), 64 - _DRAW_BITS)
        names = [name for name, share in self.wanted.items() if share]
        ends = itertools.accumulate(self.wanted[name] for name in names[:-1])
        below = (F.when(draw < round(end * 2**_DRAW_BITS), F.lit(name)) for name, end in zip(names, ends))
        return F.coalesce(*below, F.lit(names[-1]))


def find_split(request: Request, shares: Shares, split_col: str, *, persist: bool = True) -> Outcome:
    """Gives every row its side. Without `persist`, the result reads the input again."""

    if len(listed(request.column)) == 1:  # a conversation is one text here, since a missed match is the harm
        request = dataclasses.replace(request, settings=dataclasses.replace(request.settings, join_columns=True))

    def work(run: Run) -> Outcome:
        columns.new_name(request.df, split_col, "split_col")
        matches = _followers_by_any_column(run) if run.source.has_fields else find_matches(run)[1]
        side, seed = columns.helper_name("side"), run.settings.seed
        followers = run.store.stage("split", lambda: _sides(run, matches, shares, side))
        rows = Rows.of(run.store, run.source, followers)
        result, needs = rows.marked(**{side: shares.side_of(_key(run), seed)}), rows.needs
        labels = result.select(F.col(side).alias("side"))
        result = result.withColumnRenamed(side, split_col)
        if persist:
            result, needs = rows.persisted(run.store, result, run.counts["rows"], request.snapshot)
            labels = result.select(columns.quoted(split_col).alias("side"))
        with run.store.step("count sides"):
            _describe(run, shares, matches, dict(map(tuple, labels.groupBy("side").count().collect())))
        return run.outcome(result, needs, rows=rows)

    return attempt(request.new_store, lambda store: work(Run(request, store, Goal.CLUSTERS, all_columns=True)))


def _followers_by_any_column(run: Run) -> Stage:
    """`id, duplicate_of`: each row with its cluster's first, where any two similar columns link their rows.

    The pipeline clusters the columns as rows of their own, and their links then join the rows that they came from.
    """
    source, store, texts = run.source, run.store, run.source.column_texts()
    name, group = ids.as_text(source.id, source.id_type), [] if source.group is None else [source.group.alias(GROUP)]
    cells = source.frame.select(name.alias("id"), *group, F.posexplode(F.array(*texts)).alias("column", "value"))
    cells = cells.withColumn("id", F.concat("id", F.format_string(_COLUMN_SUFFIX, "column")))
    of_cells = copy.copy(run)
    of_cells.source = Source(cells, "value", "id", group_by=GROUP if group else None)
    _, links = find_matches(of_cells)
    run.counts["rows"] //= len(texts)
    del run.counts["empty"]

    ends = [
        F.xxhash64(F.expr(f"left({end}, length({end}) - {len(_COLUMN_SUFFIX % 0)})")) for end in ("id", "duplicate_of")
    ]
    edges = links.df.select(F.least(*ends).alias("low"), F.greatest(*ends).alias("high")).where("low < high")
    stars = components.stars(store, flow.of_rows(store, components.Edges, edges), links.rows, 2 * links.rows)

    def followers() -> DataFrame:
        linked = flow.read(stars, components.Edges).rows(flow.tables, components.EDGES)
        roots = linked.select(F.explode(F.array("low", "high")).alias("node"), F.col("low").alias("root")).distinct()
        rows = source.frame.select(source.id.alias("id"), _key(run).alias("key"), F.xxhash64(name).alias("node"))
        rows = run.store.engine.join(rows, [F.col("node")], roots, "inner", fits=links.fits)
        first = F.first("id").over(Window.partitionBy("root").orderBy("key", "id"))
        return rows.select("id", first.alias("duplicate_of")).where("id != duplicate_of")

    return store.stage("link rows", followers)


def _key(run: Run) -> Column:
    """What a row's draw depends on: its id, or without ids its content."""
    source = run.source
    return _wide(run, source.id) if source.has_ids else source.order[-1]


def _wide(run: Run, row_id: Column) -> Column:
    return row_id.cast("long") if isinstance(run.source.id_type, IntegralType) else row_id


def _sides(run: Run, matches: Stage, shares: Shares, name: str) -> DataFrame:
    """Of the rows that follow their cluster's first."""
    followers, key = matches.stored, _wide(run, F.col("duplicate_of"))
    if not run.source.has_ids:
        firsts = run.source.frame.select(run.source.id.alias("duplicate_of"), _key(run).alias("key"))
        pairs, key = matches.df.select("duplicate_of", "id"), F.col("key")
        followers = run.store.engine.join(firsts, [F.col("duplicate_of")], pairs, "inner", fits=matches.fits)
    return followers.select("id", shares.side_of(key, run.settings.seed).alias(name))


def _describe(run: Run, shares: Shares, matches: Stage, reached: dict[str, int]) -> None:
    rows = run.counts["rows"]
    if sum(reached.values()) != rows:
        raise InputError(INPUT_CHANGED)
    largest = min(rows, 1 + measure(matches.df.groupBy("duplicate_of").count(), most="max(count)")["most"])
    sides = {
        name: {"rows": reached.get(name, 0), "share": reached.get(name, 0) / max(rows, 1), "wanted": share}
        for name, share in shares.wanted.items()
    }
    run.counts.update(clusters=rows - matches.rows, largest_cluster=largest)
    run.about["sides"] = sides
    asked = {name: side for name, side in sides.items() if side["wanted"]}
    shown = ", ".join(f"{name} has {side['share']:.1%} for {side['wanted']:.1%}" for name, side in asked.items())
    if len(asked) > 1 and largest > max(1, rows * min(_LARGE_SHARE, *(side["wanted"] for side in asked.values()))):
        message = (
            f"one cluster has {largest:,} of the {rows:,} rows, too many for these shares: {shown}. "
            "Deduplicate first, or raise the threshold"
        )
        if run.source.has_fields:
            message += ". Any one column links two rows, so leave out a column with few values, or join the columns"
        run.warnings.append((message, SplitWarning))
    elif rows and not all(side["rows"] for side in asked.values()):
        message = f"a side got none of the {run.counts['clusters']:,} clusters: {shown}. Try another seed"
        run.warnings.append((message, SplitWarning))
