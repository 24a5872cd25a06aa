"""The search functions."""

from __future__ import annotations

import os
from collections.abc import Sequence

from pyspark.sql import DataFrame

from spark_bcs.corpus.reference import HasSketches
from spark_bcs.corpus.request import Request, optional_id, required_id
from spark_bcs.corpus.settings import WITHOUT_SIGNS, Settings
from spark_bcs.corpus.source import require_batch_frame
from spark_bcs.search.containment import MIN_TOKENS, THRESHOLD, Containment, find_clean, find_matches
from spark_bcs.search.items import ItemList
from spark_bcs.search.ranking import Search, find_ranking
from spark_bcs.values import columns
from spark_bcs.values.columns import ColumnOrName, Compared
from spark_bcs.values.groups import GroupBy


def rank(
    df: DataFrame | HasSketches,
    queries: DataFrame,
    column: Compared,
    *,
    k: int | None = 10,
    threshold: float | None = None,
    id_col: ColumnOrName = "id",
    query_id_col: ColumnOrName | None = None,
    verify: str = Settings.verify,
    shingle: str | None = None,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    method: str = Settings.method,
    seed: int = Settings.seed,
    num_bits: int | None = None,
    work_dir: str | os.PathLike[str] | None = None,
) -> DataFrame:
    """`query_id, id, rank, jaccard`: each query's best rows of `df`, a DataFrame or a SketchIndex.

    Ranks count from 1, ties go by id, and rows with nothing in common with the query are left out.

    Args:
        k: at most this many rows for each query; None for all that reach `threshold`.
        threshold: only rows at least this similar.
        query_id_col: the queries' id column, if it is not `id_col`.
        verify: "exact" equals brute force; "sketch" is a popcount scan, scored by `estimate_jaccard`.
        num_bits: for "sketch". By default 4 to 8 bits for each element of the longest query, 1,024 to 65,536.

    >>> bcs.rank(baskets, baskets.where("id = 2"), "items", k=3).orderBy("rank").show()
    +--------+---+----+-------+
    |query_id| id|rank|jaccard|
    +--------+---+----+-------+
    |       2|  2|   1|    1.0|
    |       2|  1|   2|    0.8|
    +--------+---+----+-------+
    """
    asking = required_id(id_col) if query_id_col is None else query_id_col
    request = Request.of_call(locals(), df=queries, against=df, id_col=asking, threshold=Settings.threshold)
    return find_ranking(Search(request, id_col, k, threshold)).result


def find_contained(
    df: DataFrame,
    items: DataFrame,
    column: Compared,
    *,
    id_col: ColumnOrName = "id",
    item_column: Compared | None = None,
    item_id_col: ColumnOrName | None = None,
    threshold: float = THRESHOLD,
    min_tokens: int = MIN_TOKENS,
    shingle: str = WITHOUT_SIGNS,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """`id, item_id, containment`: every row of `df` with every item that lies inside it. No pair is missed.

    Containment is the share of the item's shingles that the row has, however long the row is. A line of
    an item that has 20 tokens or more counts as an item too, unless over three items share it.

    Args:
        items: what to look for, such as a benchmark's questions.
        item_column, item_id_col: the items' own names. An item without an id is named by its text.
            Of several columns any one is enough, as is one long line, unless you pass `join_columns=True`.
        threshold: the least containment.
        min_tokens: an item with fewer tokens, or a set with fewer elements, is found only where it is
            a row's whole value, and gives a `ShortItemsWarning`.
        group_by: columns of both sides. An item is then looked for only in its own group.

    >>> question = "How many legs do four spiders and two ants have"
    >>> pages = spark.createDataFrame([(1, f"Quiz! {question}? Answers on Friday"), (2, "No quiz")], ["id", "text"])
    >>> bcs.find_contained(pages, spark.createDataFrame([("q7", question)], ["id", "text"]), "text").show()
    +---+-------+-----------+
    | id|item_id|containment|
    +---+-------+-----------+
    |  1|     q7|        1.0|
    +---+-------+-----------+
    """
    request = Request.of_call(locals(), id_col=required_id(id_col))
    task = Containment(request, [_item_list(request, items, item_column, item_id_col)], min_tokens)
    return find_matches(task).remembering(request)


def decontaminate(
    df: DataFrame,
    items: DataFrame,
    column: Compared,
    *,
    id_col: ColumnOrName | None = "id",
    item_column: Compared | None = None,
    item_id_col: ColumnOrName | None = None,
    threshold: float = THRESHOLD,
    min_tokens: int = MIN_TOKENS,
    shingle: str = WITHOUT_SIGNS,
    roles: Sequence[str] | None = None,
    join_columns: bool = Settings.join_columns,
    group_by: GroupBy = None,
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """The rows in which `find_contained` finds no item, with every column unchanged.

    Like `deduplicate`, it needs no ids, and its result is persisted on the executors unless you pass `snapshot=False`.

    >>> wanted = spark.createDataFrame([([2, 3, 4],)], ["items"])
    >>> bcs.decontaminate(baskets, wanted, "items", min_tokens=3).show()
    +---+------+
    | id| items|
    +---+------+
    |  3|[7, 8]|
    +---+------+
    """
    request = Request.of_call(locals(), id_col=optional_id(df, id_col))
    return find_clean(Containment(request, [_item_list(request, items, item_column, item_id_col)], min_tokens)).result


def _item_list(request: Request, items: DataFrame, column: Compared | None, id_col: ColumnOrName | None) -> ItemList:
    items = require_batch_frame(items, "items")
    if id_col is None:
        usual = [name for name in (request.id_col, "id") if isinstance(name, str)]
        id_col = next((name for name in usual if columns.has(items, name)), None)
    return ItemList(items, request.column if column is None else column, id_col)
