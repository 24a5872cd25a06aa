"""The kept rows of a mix as one input. Each row keeps its source, and the sources keep their order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bcs.io.finding.outputs import MixedSource
from spark_bcs.io.inputs.corpus import Corpus, ReadOptions, free_name, require_new_id_name
from spark_bcs.values import columns, ids

FOLDER = columns.helper_name("source")  # the name of a row's source, until it gets a column's name that is free
_MORE_THAN_A_SPLITS_PRECEDENCE = 1 << 20
MORE_THAN_ANY_PRECEDENCE = 1 << 40  # of any input, which may itself be a mix


def reading_for(sources: list[MixedSource], reading: ReadOptions) -> ReadOptions:
    """How the files are read, before `with_sources`."""
    own = [name for source in sources for name in (source.id_col, *source.columns)]
    return replace(
        reading,
        new_ids=None,
        usual_columns=reading.usual_columns or tuple(sources[0].columns),
        needed=None if reading.needed is None else (*reading.needed, *own),
        with_lines=reading.with_lines and not _has_several_names(sources, reading),
    )


def with_sources(corpus: Corpus, sources: list[MixedSource], reading: ReadOptions) -> Corpus:
    """`corpus` has the column FOLDER."""
    name = free_name(corpus.df.columns, "source")
    source = columns.quoted(name)
    number = F.array_position(F.array(*(F.lit(one.name) for one in sources)), source)
    corpus = replace(
        corpus,
        df=corpus.df.withColumnRenamed(FOLDER, name),
        folder_columns=[name if one == FOLDER else one for one in corpus.folder_columns],
        precedence=number * _MORE_THAN_A_SPLITS_PRECEDENCE + (0 if corpus.precedence is None else corpus.precedence),
    )
    corpus.notes.append(f'the sources of a mix are read as one corpus, in their order, with the column "{name}"')
    if not reading.columns and not reading.usual_columns and len({tuple(one.columns) for one in sources}) == 1:
        corpus.columns = sources[0].columns
    elif _has_several_names(sources, reading):
        _compare_each_own_column(corpus, sources, source)
    if reading.id_col is None and (reading.new_ids or not _has_telling_ids(corpus, sources)):
        _make_ids(corpus, sources, source, reading)
    return corpus


def _has_several_names(sources: list[MixedSource], reading: ReadOptions) -> bool:
    """Whether each source has one compared column, under names that differ, and no other is asked for."""
    named = {tuple(one.columns) for one in sources}
    is_asked = reading.columns in ((), tuple(sources[0].columns))
    return is_asked and len(named) > 1 and all(len(one) == 1 for one in named)


def _by_source(sources: list[MixedSource], source: Column, value: Callable[[MixedSource], Column]) -> Column:
    return F.coalesce(*(F.when(source == one.name, value(one)) for one in sources))


def _compare_each_own_column(corpus: Corpus, sources: list[MixedSource], source: Column) -> None:
    first, stand_in = sources[0].columns[0], columns.helper_name("compared")

    def own(one: MixedSource) -> Column:
        return columns.find(corpus.df, corpus.stand_ins.get(one.columns[0], one.columns[0]))[0]

    corpus.df = corpus.df.withColumn(stand_in, _by_source(sources, source, own)).drop(*corpus.stand_ins.values())
    corpus.columns, corpus.stand_ins, corpus.files_lacking = [first], {first: stand_in}, lambda column: []
    for name in dict.fromkeys(one.columns[0] for one in sources):
        corpus.rows_by_column[name] = source.isin([one.name for one in sources if one.columns == [name]])
    corpus.notes.append(f"each source is compared by its own column: {', '.join(corpus.rows_by_column)}")


def _has_telling_ids(corpus: Corpus, sources: list[MixedSource]) -> bool:
    if corpus.made_ids or any(one.id_col != corpus.id_col for one in sources):
        return False
    counted = corpus.df.select(columns.quoted(corpus.id_col).alias("id")).groupBy("id").count()
    return counted.where("count > 1").isEmpty()


def _make_ids(corpus: Corpus, sources: list[MixedSource], source: Column, reading: ReadOptions) -> None:
    """They are NAME:ID, as in the mix's report, and so do not depend on how its files were cut or named."""
    df = corpus.df.drop(corpus.id_col) if corpus.made_ids else corpus.df
    require_new_id_name(df.columns, reading)
    name = free_name(df.columns, reading.made_id_col)
    own = _by_source(sources, source, lambda one: ids.as_text(*columns.find(df, one.id_col, "id column")))
    corpus.df = df.select(F.concat(source, F.lit(":"), own).alias(name), "*")
    corpus.id_col, corpus.made_ids = name, True
    corpus.ties = [F.when(own.rlike(ids.WHOLE_NUMBER), ids.numeric_key(own))]
    if not reading.new_ids:
        corpus.notes.append(f'each source has its own ids, so new ones, SOURCE:ID, are made in "{name}"')
