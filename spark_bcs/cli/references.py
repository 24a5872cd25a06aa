"""What --against names: rows, indexes, or several of each, as the pipeline's one reference."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.corpus.reference import HasSketches
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source, require_turns
from spark_bcs.engine.base import Engine
from spark_bcs.errors import InputError
from spark_bcs.index.api import SketchIndex
from spark_bcs.index.together import Together
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.lake.deleting import ReferenceTable
from spark_bcs.values import columns
from spark_bcs.values.ids import Renaming


@dataclass(frozen=True)
class Reference:
    """`column` and `id_col` are those of `rows`. With `made_ids`, the ids are text that the command has made."""

    rows: DataFrame | None = None
    index: HasSketches | None = None
    column: list[str] | None = None
    id_col: str | None = None
    made_ids: bool = False
    tables: list[ReferenceTable] = field(default_factory=list)  # the Delta and Iceberg tables among the rows


def combined(
    engine: Engine, corpora: dict[str, Corpus], indexes: dict[str, SketchIndex], settings: Settings, group_by: list[str]
) -> Reference:
    """The corpora and the indexes are given by their paths."""
    if len(corpora) + len(indexes) > 1:
        return _of_several(engine, corpora, indexes, settings, group_by)
    if not corpora:
        return Reference(index=next(iter(indexes.values()), None))
    [corpus] = corpora.values()
    tables = _tables(corpus, Renaming())
    return Reference(corpus.df, column=corpus.compared, id_col=corpus.id_col, made_ids=corpus.made_ids, tables=tables)


def _of_several(
    engine: Engine, corpora: dict[str, Corpus], indexes: dict[str, SketchIndex], settings: Settings, group_by: list[str]
) -> Reference:
    sources = {path: _source(path, corpus, settings, group_by) for path, corpus in corpora.items()}
    ids = {path: source.documents().select("id") for path, source in sources.items()}
    ids |= {path: index._sketched(settings, by_bands=True).rows.select("id") for path, index in indexes.items()}
    renamings = _renamings(engine, ids)
    index = Together(engine, [(one, renamings[path]) for path, one in indexes.items()]) if indexes else None
    made_ids = any(one.prefix for one in renamings.values()) or any(one.made_ids for one in corpora.values())
    if not sources:
        return Reference(index=index, made_ids=made_ids)

    first, frames = next(iter(sources.values())), []
    id_col, value = columns.helper_name("id"), columns.helper_name("value")
    for path, source in sources.items():
        first.require_kind(source.value_kind, f'the reference "{path}"')
        first.grouping.require_same(source.grouping, f'the reference "{path}"')
        groups = [columns.find(source.frame, name)[0].alias(name) for name in group_by]
        row_id = renamings[path].of(source.id, source.id_type)
        frames.append(source.frame.select(row_id.alias(id_col), source.value.alias(value), *groups))
    tables = [table for path, corpus in corpora.items() for table in _tables(corpus, renamings[path])]
    return Reference(engine.union(frames), index, [value], id_col, made_ids, tables)


def _source(path: str, corpus: Corpus, settings: Settings, group_by: list[str]) -> Source:
    try:
        source = Source(
            corpus.df,
            corpus.compared,
            corpus.id_col,
            roles=settings.roles,
            group_by=group_by,
            join=settings.join_columns,
        )
        source.refuse_unfit_values()
        require_turns([source], of_each_role=False)
    except InputError as error:
        raise InputError(f'in the reference "{path}": {error}') from None
    source.vectors_as_arrays()
    return source


def _renamings(engine: Engine, ids: dict[str, DataFrame]) -> dict[str, Renaming]:
    """Ids stay as they are if they tell the references' rows apart. Otherwise each starts with its reference's path."""
    kinds = [frame.schema["id"].dataType for frame in ids.values()]
    widened = Renaming(widened=len(set(kinds)) > 1)
    if len(set(kinds)) == 1 or all(isinstance(kind, IntegralType) for kind in kinds):
        every = engine.union(map(widened.applied, ids.values()))
        if every.groupBy("id").count().where(F.col("count") > 1).isEmpty():
            return dict.fromkeys(ids, widened)
    return {path: Renaming(prefix=f"{path}:") for path in ids}


def _tables(corpus: Corpus, renaming: Renaming) -> list[ReferenceTable]:
    if corpus.version is None or corpus.made_ids:
        return []
    return [ReferenceTable(corpus.version, corpus.id_col, renaming.prefix)]
