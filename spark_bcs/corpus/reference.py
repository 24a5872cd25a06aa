"""A reference that has been sketched already, such as an index."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_bcs.corpus.settings import Settings
from spark_bcs.errors import EstimateWarning
from spark_bcs.kernels import elias_fano, sets
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.values.groups import Grouping

NO_SETS = (
    "the index has no sets, so scores against it are estimates, and a match may lie below the threshold; "
    "build it again with store_sets=True for exact ones"
)


class StoredSets(abc.ABC):
    """Rows of id, and either `elements` or `coded` (see kernels.elias_fano)."""

    most_places = 0  # for `at`

    @abc.abstractmethod
    def every(self) -> DataFrame: ...

    def at(self, places: np.ndarray) -> DataFrame:
        """At least the sets in those places."""
        return self.every()


@dataclass(frozen=True)
class Sketched:
    """`rows` has id, size, fingerprint, fingerprint_2, sketch and keys, and perhaps a group's hash and `place`."""

    rows: DataFrame
    settings: Settings
    value_kind: str
    sets: StoredSets | None
    identity: str
    roles: dict[str, list[str] | None]  # as in the manifest: empty unless the rows are conversations
    grouping: Grouping

    @property
    def warnings(self) -> list[tuple[str, type[Warning]]]:
        return [] if self.sets or self.settings.sketches else [(NO_SETS, EstimateWarning)]


class HasSketches(abc.ABC):
    @abc.abstractmethod
    def _sketched(self, settings: Settings, *, by_bands: bool) -> Sketched:
        """Refuses settings that the stored sketches cannot honour."""

    @property
    @abc.abstractmethod
    def _built_with(self) -> Settings: ...

    @property
    def _has_text_ids(self) -> bool:
        return self._sketched(self._built_with, by_bands=False).rows.schema["id"].dataType.simpleString() == "string"


def sets_in(batch: pa.RecordBatch, shingle: sets.Shingle) -> Iterator[tuple[pa.Table, Ragged]]:
    """A few rows at a time, with their sets. A row has a `value`, or else a stored set."""
    return ((rows, sets.distinct(chunk)) for rows, chunk in sequences_in(batch, shingle))


def sequences_in(batch: pa.RecordBatch, shingle: sets.Shingle) -> Iterator[tuple[pa.Table, Ragged]]:
    """The same, with a value's shingles in their order, and with their repeats."""
    table = pa.Table.from_batches([batch])
    for name in {"elements", "coded"}.intersection(table.column_names):
        stored, table = table.filter(table[name].is_valid()), table.filter(table[name].is_null())
        if len(stored):
            column = stored[name].combine_chunks()
            yield stored, elias_fano.decode(column) if name == "coded" else Ragged.from_binary(column, np.uint64)
    start = 0
    for chunk in sets.bag_chunks(table["value"].chunk(0), shingle) if len(table) else ():
        yield table.slice(start, chunk.rows), chunk
        start += chunk.rows
