"""Several sources as one: they must have the same kind of value and the same groups, and they get one type of id."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, IntegralType, LongType, StringType

from spark_bcs.corpus.checks import require_turns
from spark_bcs.corpus.reference import Sketched
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source
from spark_bcs.engine.base import Engine
from spark_bcs.errors import InputError
from spark_bcs.values import ids
from spark_bcs.values.columns import ColumnOrName, Compared
from spark_bcs.values.groups import GroupBy
from spark_bcs.values.ids import Renaming


def member(df: DataFrame, column: Compared, id_col: ColumnOrName, settings: Settings, group_by: GroupBy) -> Source:
    """Returns a checked source for a union that becomes one input, after which no check could tell its members."""
    source = Source(df, column, id_col, None, settings.roles, group_by, join=settings.join_columns)
    source.refuse_unfit_values()
    require_turns([source], of_each_role=False)
    source.vectors_as_arrays()
    return source


def united(sources: Mapping[str, Source], rows_of: Callable[[str, Source], DataFrame]) -> DataFrame:
    """Aligns the sources, and returns the union of their `rows_of`. Their keys are what a message calls them."""
    first_name, first = next(iter(sources.items()))
    first.expect_sketches(next(filter(None, (source.sketches for source in sources.values())), None))
    id_type = _common_type([source.id_type for source in sources.values()])
    for whose, source in sources.items():
        try:
            require_alike(source, first, first_name)
        except InputError as error:
            raise InputError(f"in {whose}: {error}") from None
        _cast_ids(source, id_type)
    return first.engine.union_by_name(*(rows_of(whose, source) for whose, source in sources.items()))


def require_alike(source: Source, other: Source, whose: str) -> None:
    source.expect_sketches(other.sketches)
    other.expect_sketches(source.sketches)
    source.require_kind(other.value_kind, whose)
    source.grouping.require_same(other.grouping, whose)


def align_with_reference(source: Source, reference: Source, *, made_ids: bool) -> None:
    """A result has both sides' ids in one column. Only beside ids that were made up may the caller's become text."""
    require_alike(source, reference, "the reference")
    own_type, made_ids = source.id_type, made_ids or not reference.has_ids
    _align_ids(source, reference.id_type, "the reference", may_be_text=made_ids or not source.has_ids)
    if not reference.has_ids and source.id_type != own_type:
        source.own_id_type = own_type
    _cast_ids(reference, source.id_type)
    reference.order = []
    if source.value_type != reference.value_type:  # a vector and an array cannot share a column
        source.vectors_as_arrays()
        reference.vectors_as_arrays()


def align_with_index(source: Source, index: Sketched, *, made_ids: bool) -> None:
    id_type = index.rows.schema["id"].dataType
    may_be_text = not source.has_ids or (made_ids and StringType() in (id_type, source.id_type))
    _align_ids(source, id_type, "the index", may_be_text=may_be_text)
    source.require_kind_of_index(index.value_kind)
    source.grouping.require_same(index.grouping, "the index")


def renamings(engine: Engine, named_ids: Mapping[str, DataFrame]) -> dict[str, Renaming]:
    """Ids stay as they are if they tell all rows apart. Otherwise each starts with its source's name."""
    kinds = [frame.schema["id"].dataType for frame in named_ids.values()]
    widened = Renaming(widened=len(set(kinds)) > 1)
    if len(set(kinds)) == 1 or _common_type(kinds) == LongType():
        every = engine.union(map(widened.applied, named_ids.values()))
        if every.groupBy("id").count().where(F.col("count") > 1).isEmpty():
            return dict.fromkeys(named_ids, widened)
    return {name: Renaming(prefix=f"{name}:") for name in named_ids}


def _common_type(kinds: Collection[DataType]) -> DataType:
    if len(set(kinds)) == 1:
        return next(iter(kinds))
    return LongType() if all(isinstance(kind, IntegralType) for kind in kinds) else StringType()


def _align_ids(source: Source, other: DataType, whose: str, *, may_be_text: bool) -> None:
    common = _common_type([source.id_type, other])
    if common == StringType() and other != source.id_type:
        if not may_be_text:
            raise InputError(
                f"the input's ids are {source.id_type.simpleString()} and those of {whose} are "
                f"{other.simpleString()}; cast one side's to the other's type"
            )
        if source.has_ids and source.id_type != common:  # they still sort as they did, and come back as they were
            source.order.append(source.id)
            source.own_id_type = source.id_type
    _cast_ids(source, common)


def _cast_ids(source: Source, kind: DataType) -> None:
    if kind != source.id_type:
        source.id = ids.as_text(source.id, source.id_type) if kind == StringType() else source.id.cast(kind)
        source.id_type = kind
