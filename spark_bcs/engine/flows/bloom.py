"""The Bloom filter of `key_filter` as a table, which SQL can ask. It keeps most unwanted rows out of a shuffle join.

It is for more rows than a lookup table may hold. Its size is fixed, so the more rows it has, the more others pass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine.base import Engine
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import Flow
from spark_bcs.engine.flows.messages import Inbox, Messages, Numbers, Payload, Values
from spark_bcs.kernels import graph
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.values import columns

_WORDS_A_BLOCK = 64  # a block is a row of the table


class _Hashes(Payload):
    hash = Numbers()


class _Blocks(Payload):
    block = Numbers()
    words = Values()


@dataclass(frozen=True)
class Bloom:
    engine: Engine
    table: DataFrame
    blocks: int
    bit_count: int

    def matching(self, df: DataFrame, hashed: Column) -> DataFrame:
        """The rows whose hash the filter may have."""
        return self._side(df, hashed, passes=True)

    def others(self, df: DataFrame, hashed: Column) -> DataFrame:
        return self._side(df, hashed, passes=False)

    def _side(self, df: DataFrame, hashed: Column, *, passes: bool) -> DataFrame:
        words, own = columns.helper_name("words"), columns.helper_name("hash")
        place = f"shiftrightunsigned({own}, {key_filter.WORD_SHIFT})"
        its_block = F.expr(f"({place} div {_WORDS_A_BLOCK}) % {self.blocks}")
        df = self.engine.join(df.withColumn(own, hashed), [its_block], self.table.toDF("block", words), "left")
        word = f"coalesce({words}[int({place} % {_WORDS_A_BLOCK})], 0L)"
        bits = " | ".join(f"shiftleft(1L, int(shiftright({own}, {6 * bit}) & 63))" for bit in range(self.bit_count))
        return df.where(F.expr(f"(~{word} & ({bits})) = 0") == passes).drop(words, own)


def build(wanted: Flow, rows: int) -> Bloom | None:
    """Builds a filter of the about `rows` hashes that `wanted` gives. Returns None if it would stop too few."""
    store = wanted.store
    blocks = math.ceil(store.limits.lookup_bytes / (8 * _WORDS_A_BLOCK))
    bits_a_row = blocks * _WORDS_A_BLOCK * 64 / rows
    if bits_a_row < 1:
        return None
    bit_count = min(round(bits_a_row * math.log(2)), key_filter.BITS_A_KEY)

    def cells(hashes: _Hashes) -> tuple[np.ndarray, ...]:
        """The block of each hash, its word in that block, and its bits."""
        places, bits = key_filter.cell(hashes.hash.view(np.uint64), 1 << 64 - key_filter.WORD_SHIFT, bit_count)
        block, word = np.divmod(places.view(np.int64), _WORDS_A_BLOCK)
        return block % blocks, word, bits.view(np.int64)

    def by_block(messages: Messages) -> Messages:
        return (hashes.message(cells(hashes)[0]) for hashes in map(_Hashes.picked_from, flow.tables(messages)))

    def pack(inbox: Inbox) -> Messages:
        if hashes := _Hashes.taken_from(inbox):
            block, word, bits = cells(hashes)
            used, block_of = graph.numbered(block)
            words = np.zeros((len(used), _WORDS_A_BLOCK), np.int64)
            np.bitwise_or.at(words, (block_of, word), bits)
            yield _Blocks.of(block=used, words=Ragged.of_matrix(words).to_list()).message()

    packed = flow.exchange(store.partitions(64 * rows), pack, wanted.map(by_block))
    return Bloom(store.engine, packed.rows(flow.tables, "block long, words array<long>"), blocks, bit_count)
