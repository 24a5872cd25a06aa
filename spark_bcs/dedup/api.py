"""The corpus functions. Each runs its Spark jobs when called; the result is then cheap to read."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame

from spark_bcs.corpus.reference import HasSketches
from spark_bcs.corpus.request import Request, optional_id, required_id
from spark_bcs.corpus.settings import WITHOUT_SIGNS, Settings
from spark_bcs.dedup.pipeline import find_clusters, find_kept, find_pairs, find_removals
from spark_bcs.dedup.splitting import WEIGHTS, Shares, find_split
from spark_bcs.dedup.sweeping import checked_thresholds, find_sweep
from spark_bcs.values.columns import ColumnOrName, Compared, Keep
from spark_bcs.values.groups import GroupBy


def deduplicate(
    df: DataFrame,
    column: Compared,
    *,
    id_col: ColumnOrName | None = "id",
    threshold: float = Settings.threshold,
    recall: float = Settings.recall,
    verify: str = Settings.verify,
    keep: Keep = None,
    linkage: str = Settings.linkage,
    spare: bool = Settings.spare,
    measure: str = Settings.measure,
    protect: ColumnOrName | None = None,
    count_col: str | None = None,
    shingle: str | None = None,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    method: str = Settings.method,
    against: DataFrame | HasSketches | None = None,
    against_column: Compared | None = None,
    against_id_col: ColumnOrName | None = None,
    within: bool = True,
    seed: int = Settings.seed,
    num_bits: int | None = None,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """The rows that `find_duplicates` keeps, with every column unchanged.

    It needs no ids: with `id_col=None`, or no column named "id", a hash of each row's content breaks ties.
    The result is persisted on the executors and no longer reads the input, unless you pass `snapshot=False`.
    `count_col` names a new column: 1, plus the rows that were removed in this one's favour.

    >>> bcs.deduplicate(baskets, "items").orderBy("id").show()
    +---+------------+
    | id|       items|
    +---+------------+
    |  1|[1, 2, 3, 4]|
    |  3|      [7, 8]|
    +---+------------+
    """
    return find_kept(Request.of_call(locals(), id_col=optional_id(df, id_col)), count_col).result


def find_duplicates(
    df: DataFrame,
    column: Compared,
    *,
    id_col: ColumnOrName = "id",
    threshold: float = Settings.threshold,
    recall: float = Settings.recall,
    verify: str = Settings.verify,
    keep: Keep = None,
    linkage: str = Settings.linkage,
    spare: bool = Settings.spare,
    measure: str = Settings.measure,
    protect: ColumnOrName | None = None,
    shingle: str | None = None,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    method: str = Settings.method,
    against: DataFrame | HasSketches | None = None,
    against_column: Compared | None = None,
    against_id_col: ColumnOrName | None = None,
    within: bool = True,
    seed: int = Settings.seed,
    num_bits: int | None = None,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """`id, duplicate_of, jaccard`: one row for each row to remove, with the kept row that justifies it.

    Args:
        column: a text or a conversation, which is shingled; a list of such columns; or a set column as for
            `compress`. Of several columns, or of a conversation's roles, the least similar gives the score.
            Or the sketches that `compress` or `minhash` made, and then the scores are their estimates.
        id_col: unique values of any atomic type.
        threshold: rows are similar when their Jaccard is at least this.
        recall: the least chance of finding a pair that lies exactly at the threshold; 1.0 misses none.
        verify: "exact" scores on the true sets; "sketch" uses the popcount estimate and reads once.
        keep: which row stays: the smallest id; "longest"; keys such as `["quality:desc", "longest"]`; or sort Columns.
        linkage: "direct" removes a row only for a similar kept row; "transitive" keeps one row a cluster.
        spare: whether a row stays if it has a passage that the similar kept row lacks.
        measure: "containment" removes a row if a kept row has `threshold` of its shingles, however long that row is.
            Rows are then taken largest first, unless `keep` is given, and the score's column is `containment`.
        protect: a boolean column. Rows in which it is true are never removed, and come first in the keep order.
        shingle: "text:N", words with their signs; "word:N"; "char:N"; or "code:N", which keeps all but white space.
            By default "text:5", or that of the index in `against`.
        roles: the turns of a conversation that count, such as ["user"]; by default, all.
        join_columns: compare several columns, or a conversation's turns, as one text.
        group_by: a column or a list of them. Rows match only within a group, and null is a group.
        method: "minhash" runs the baseline through the same pipeline.
        against: a DataFrame or a SketchIndex. Its rows count as already kept, and the result gains `in_reference`.
        against_column, against_id_col: that DataFrame's own names. Without ids, its rows are null in `duplicate_of`.
        within: False skips matches inside `df`.
        seed: picks the hashes.
        num_bits: one sketch length for all rows, in place of 2 to 4 bits an element.
        work_dir: a folder for finished stages, from which a rerun resumes.
        snapshot: whether to copy the input first; by default, unless it is sure to read the same twice.

    >>> bcs.find_duplicates(baskets, "items").show()
    +---+------------+-------+
    | id|duplicate_of|jaccard|
    +---+------------+-------+
    |  2|           1|    0.8|
    +---+------------+-------+
    """
    request = Request.of_call(locals(), id_col=required_id(id_col))
    return find_removals(request).remembering(request)


def sweep(
    df: DataFrame,
    column: Compared,
    *,
    thresholds: Sequence[float],
    id_col: ColumnOrName | None = "id",
    recall: float = Settings.recall,
    keep: Keep = None,
    spare: bool = Settings.spare,
    measure: str = Settings.measure,
    protect: ColumnOrName | None = None,
    shingle: str | None = None,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    seed: int = Settings.seed,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """`threshold, removed, removed_bytes`: what `deduplicate` would remove at each threshold, from one run.

    `explain` draws the curve, and shows real pairs from each step. The other options are as for `deduplicate`.

    >>> bcs.sweep(baskets, "items", thresholds=[0.8, 0.9]).show()
    +---------+-------+-------------+
    |threshold|removed|removed_bytes|
    +---------+-------+-------------+
    |      0.8|      1|           40|
    |      0.9|      0|            0|
    +---------+-------+-------------+
    """
    request = Request.of_call(locals(), id_col=optional_id(df, id_col), thresholds=checked_thresholds(thresholds))
    return find_sweep(request).remembering(request)


def similar_pairs(
    df: DataFrame,
    column: Compared,
    *,
    id_col: ColumnOrName = "id",
    threshold: float = Settings.threshold,
    recall: float = Settings.recall,
    verify: str = Settings.verify,
    shingle: str | None = None,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    method: str = Settings.method,
    against: DataFrame | HasSketches | None = None,
    against_column: Compared | None = None,
    against_id_col: ColumnOrName | None = None,
    within: bool = True,
    seed: int = Settings.seed,
    num_bits: int | None = None,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """`id_a, id_b, jaccard`: each similar pair once, with `id_a < id_b`. Options as for `find_duplicates`.

    With `against`, a pair `in_reference` has the new row as `id_a` and the reference's as `id_b`.
    A cluster of n rows has n(n-1)/2 pairs; a `ManyPairsWarning` comes before a very large one is listed.

    >>> bcs.similar_pairs(baskets, "items").show()
    +----+----+-------+
    |id_a|id_b|jaccard|
    +----+----+-------+
    |   1|   2|    0.8|
    +----+----+-------+
    """
    return find_pairs(Request.of_call(locals(), id_col=required_id(id_col))).result


def cluster(
    df: DataFrame,
    column: Compared,
    *,
    id_col: ColumnOrName = "id",
    threshold: float = Settings.threshold,
    recall: float = Settings.recall,
    verify: str = Settings.verify,
    shingle: str | None = None,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    method: str = Settings.method,
    seed: int = Settings.seed,
    num_bits: int | None = None,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """`id, cluster_id` for every row: the components of the similar pairs, named by their smallest id.

    Options as for `find_duplicates`.

    >>> bcs.cluster(baskets, "items").orderBy("id").show()
    +---+----------+
    | id|cluster_id|
    +---+----------+
    |  1|         1|
    |  2|         1|
    |  3|         3|
    +---+----------+
    """
    return find_clusters(Request.of_call(locals(), id_col=required_id(id_col))).result


def split(
    df: DataFrame,
    column: Compared,
    *,
    weights: Mapping[str, float] = WEIGHTS,
    split_col: str = "split",
    id_col: ColumnOrName | None = "id",
    threshold: float = Settings.threshold,
    recall: float = Settings.recall,
    verify: str = Settings.verify,
    shingle: str | None = None,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    method: str = Settings.method,
    seed: int = Settings.seed,
    num_bits: int | None = None,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """Every row, with one of the names in `weights` in the new column `split_col`. A cluster goes whole to one side.

    With `recall=1.0`, no similar pair has a row on each side. Of several columns, any one of a row that is similar
    to any one of another links the two, unless you pass `join_columns=True`. Another `seed` gives another split.
    `explain` gives the shares reached, and a `SplitWarning` tells of a cluster that is too large for them.
    The default shingle is "word:5". Ids and the other options are as for `deduplicate`.

    >>> copies = spark.range(200).select("id", F.array(F.col("id") % 100).alias("items"))
    >>> sides = bcs.split(copies, "items", weights={"train": 3, "test": 1})
    >>> sides.select("items", "split").distinct().count()
    100
    """
    request = Request.of_call(locals(), WITHOUT_SIGNS, id_col=optional_id(df, id_col))
    return find_split(request, Shares.of(weights), split_col).remembering(request)
