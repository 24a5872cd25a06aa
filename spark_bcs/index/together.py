"""Several indexes as one reference."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from pyspark.sql import DataFrame

from spark_bcs.corpus.reference import HasSketches, Sketched, StoredSets
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import by_first_rules
from spark_bcs.engine.base import Engine
from spark_bcs.errors import InputError
from spark_bcs.values.ids import Renaming


class Together(HasSketches):
    def __init__(self, engine: Engine, indexes: Sequence[tuple[HasSketches, Renaming]]) -> None:
        """Each index comes with the renaming that keeps its ids apart from the others'."""
        self._indexes, self.engine = indexes, engine

    @property
    def _built_with(self) -> Settings:
        return self._indexes[0][0]._built_with

    def _sketched(self, settings: Settings, *, by_bands: bool) -> Sketched:
        each = [index._sketched(settings, by_bands=by_bands) for index, _ in self._indexes]
        if len({one.value_kind for one in each}) > 1:  # the two rules differ in few parts, and then only miss a match
            each = [dataclasses.replace(one, value_kind=by_first_rules(one.value_kind)) for one in each]
        first = each[0]
        for (index, _), one in zip(self._indexes, each):
            one.grouping.require_same(first.grouping, "another index")
            if (one.settings, one.value_kind, one.roles) != (first.settings, first.value_kind, first.roles):
                raise InputError(
                    f"{index} was built with another threshold, recall, roles or kind of value than "
                    f"{self._indexes[0][0]}; build both alike, or run once against each"
                )
            if one.sets is None and not settings.sketches:
                raise InputError(f"{index} has no sets, so it cannot be scored beside another reference; give it alone")
        renamings = [renaming for _, renaming in self._indexes]
        rows = self.engine.union(renaming.applied(one.rows.drop("place")) for one, renaming in zip(each, renamings))
        sets = _AllSets(self.engine, [(one.sets, renaming) for one, renaming in zip(each, renamings) if one.sets])
        identity = repr([(one.identity, renaming) for one, renaming in zip(each, renamings)])
        return dataclasses.replace(first, rows=rows, sets=first.sets and sets, identity=identity)


class _AllSets(StoredSets):
    def __init__(self, engine: Engine, parts: Sequence[tuple[StoredSets, Renaming]]) -> None:
        self.engine, self._parts = engine, parts

    def every(self) -> DataFrame:
        return self.engine.union_by_name(*(renaming.applied(sets.every()) for sets, renaming in self._parts))
