"""Trimming. Each function runs its Spark jobs when called; the result is then cheap to read."""

from __future__ import annotations

import os

from pyspark.sql import DataFrame

from spark_bcs.corpus.request import Request, optional_id, required_id
from spark_bcs.corpus.source import require_batch_frame
from spark_bcs.trimming.cutting import Target, require_text
from spark_bcs.trimming.pipeline import SHINGLE, find_cuts, find_trimmed, require_long_runs
from spark_bcs.values.columns import ColumnOrName, Keep
from spark_bcs.values.groups import GroupBy


def trim(
    df: DataFrame,
    column: str,
    *,
    shingle: str = SHINGLE,
    keep: Keep = None,
    group_by: GroupBy = None,
    id_col: ColumnOrName | None = "id",
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """The rows, with the passages that `find_repeats` lists cut from `column`. A row that loses every token is dropped.

    Nothing else changes. Ids and the other options are as for `deduplicate`.

    >>> footer = "Send a mail to the list to stop these letters."
    >>> letters = spark.createDataFrame([(1, f"Hello. {footer}"), (2, f"Goodbye. {footer}")], ["id", "text"])
    >>> bcs.trim(letters, "text", shingle="text:10").orderBy("id").show()
    +---+--------------------+
    | id|                text|
    +---+--------------------+
    |  1|Hello. Send a mai...|
    |  2|           Goodbye. |
    +---+--------------------+
    """
    request = Request.of_call(locals(), id_col=optional_id(df, id_col))
    require_long_runs(request.settings)
    return find_trimmed(request, Target.of(require_batch_frame(df), column)).result


def find_repeats(
    df: DataFrame,
    column: ColumnOrName,
    *,
    shingle: str = SHINGLE,
    keep: Keep = None,
    group_by: GroupBy = None,
    id_col: ColumnOrName = "id",
    work_dir: str | os.PathLike[str] | None = None,
    snapshot: bool | None = None,
) -> DataFrame:
    """`id, start, end, copy_in`: each passage `text[start:end]` to cut, and the first row that has its start.

    A token is repeated if it lies in a run of tokens that an earlier row has too. A sentence is cut if all its tokens
    are repeated. So the first copy stays, and no cut splits a sentence.

    Args:
        column: a text.
        shingle: the kind of token and the length of a run, which is at least 10.
        keep: which rows are earlier: those with the smallest id, the "longest", or by sort Columns.
        group_by: a column or a list of them. A passage repeats only within a group.
        id_col, work_dir, snapshot: as for `find_duplicates`.

    >>> footer = "Send a mail to the list to stop these letters."
    >>> letters = spark.createDataFrame([(1, f"Hello. {footer}"), (2, f"Goodbye. {footer}")], ["id", "text"])
    >>> bcs.find_repeats(letters, "text", shingle="text:10").show()
    +---+-----+---+-------+
    | id|start|end|copy_in|
    +---+-----+---+-------+
    |  2|    9| 55|      1|
    +---+-----+---+-------+
    """
    request = Request.of_call(locals(), id_col=required_id(id_col))
    require_long_runs(request.settings)
    require_text(require_batch_frame(df), column)
    return find_cuts(request).remembering(request)
