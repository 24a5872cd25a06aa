"""What --against names: rows, indexes, or several of each, as the pipeline's one reference."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyspark.sql import DataFrame

from spark_bcs.corpus import union
from spark_bcs.corpus.reference import HasSketches
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source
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
    renamings = union.renamings(engine, ids)
    index = Together(engine, [(one, renamings[path]) for path, one in indexes.items()]) if indexes else None
    made_ids = any(one.prefix for one in renamings.values()) or any(one.made_ids for one in corpora.values())
    if not sources:
        return Reference(index=index, made_ids=made_ids)

    id_col, value = columns.helper_name("id"), columns.helper_name("value")
    for path, source in sources.items():
        source.rename_ids(renamings[path])

    def rows_of(_: str, source: Source) -> DataFrame:
        groups = [columns.find(source.frame, name)[0].alias(name) for name in group_by]
        return source.frame.select(source.id.alias(id_col), source.value.alias(value), *groups)

    rows = union.united({f'the reference "{path}"': source for path, source in sources.items()}, rows_of)
    tables = [table for path, corpus in corpora.items() for table in _tables(corpus, renamings[path])]
    return Reference(rows, index, [value], id_col, made_ids, tables)


def _source(path: str, corpus: Corpus, settings: Settings, group_by: list[str]) -> Source:
    try:
        return union.member(corpus.df, corpus.compared, corpus.id_col, settings, group_by)
    except InputError as error:
        raise InputError(f'in the reference "{path}": {error}') from None


def _tables(corpus: Corpus, renaming: Renaming) -> list[ReferenceTable]:
    if corpus.version is None or corpus.made_ids:
        return []
    return [ReferenceTable(corpus.version, corpus.id_col, renaming.prefix)]
