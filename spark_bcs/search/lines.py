"""The long lines of items. A page may quote one paragraph of an item, so each is looked for by itself too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from spark_bcs.batching import Batches
from spark_bcs.engine.flows.flow import batch_of
from spark_bcs.kernels import backend, graph, hashing, sets
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text import fields
from spark_bcs.values import columns, groups

FEWEST_TOKENS = 20
MOST_ITEMS = 3  # a line that more items share is an instruction or a stock phrase


class ItemLines(NamedTuple):
    """Of a batch of items."""

    sets: Ragged
    items: np.ndarray  # the item of each
    hashes: np.ndarray  # equal for lines that have the same shingles in the same order, within a group

    def without(self, hashes: np.ndarray) -> ItemLines:
        chosen = np.flatnonzero(graph.places(hashes, self.hashes) == len(hashes))
        return ItemLines(self.sets.take(chosen), self.items[chosen], self.hashes[chosen])


def long_lines(batch: pa.RecordBatch, shingle: Shingle, fewest_tokens: int) -> ItemLines:
    """Those with so many tokens, of the texts that have several lines."""
    texts, width = batch.column("value"), 1
    if fields.has_fields(texts.type):
        texts, width = fields.Fields.of(texts).texts, texts.type.num_fields
    offsets, lines = sets.flatten(pc.split_pattern(texts.cast(pa.large_binary()), "\n"))
    counts = np.diff(offsets)
    may_be_long = np.repeat(counts > 1, counts) & (pc.binary_length(lines).to_numpy() >= fewest_tokens)
    if not may_be_long.any():
        nothing = np.empty(0, np.int64)
        return ItemLines(Ragged.of(nothing, nothing.view(np.uint64)), nothing, nothing)
    bags, tokens = zip(*sets.bags_with_tokens(lines.filter(pa.array(may_be_long)).view(pa.large_string()), shingle))
    long = np.flatnonzero(np.concatenate(tokens) >= fewest_tokens)
    sequences = Ragged.joined(bags).take(long)
    items = np.repeat(np.arange(len(counts)) // width, counts)[may_be_long][long]
    hashes, group_hashes = backend().sequence_hashes(*sequences), groups.hashes_in(batch)
    if group_hashes is not None:
        hashes = hashes ^ group_hashes[items]
    return ItemLines(sets.distinct(sequences), items, hashes.view(np.int64))


def common_lines(documents: DataFrame, shingle: Shingle, fewest_tokens: int) -> np.ndarray:
    """The hashes of the long lines that over MOST_ITEMS of these items have."""

    def once_an_item(batches: Batches) -> Batches:
        for batch in filter(len, batches):
            found = long_lines(batch, shingle, fewest_tokens)
            is_new = graph.is_first(found.hashes ^ hashing.mix(found.items + 1).view(np.int64))
            yield batch_of(hash=found.hashes[is_new])

    counted = documents.mapInArrow(once_an_item, "hash long").groupBy("hash").count()
    return np.array(columns.to_arrow(counted.where(f"count > {MOST_ITEMS}"))[0].to_numpy(), np.int64)
