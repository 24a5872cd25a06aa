"""A broadcast Bloom filter, for more rows than a lookup table may hold. It keeps most others out of a shuffle join.

Its size is fixed, so the more rows it has, the more others pass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import flow
from spark_bcs.engine.base import Engine
from spark_bcs.engine.flow import Flow, Inbox, Message, Messages, numbers, table_of
from spark_bcs.kernels import graph
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.values import columns

# A hash's lower half picks a block. Each further six bits pick one of 64: first a word of the block, then its bits.
_LOW_HALF, _WORD_SHIFT, _BIT_SHIFTS = 0xFFFFFFFF, 32, (38, 44, 50, 56)
_BITS_A_BLOCK = 64 * 64


@dataclass(frozen=True)
class Bloom:
    engine: Engine
    table: DataFrame
    blocks: int
    bit_shifts: tuple[int, ...]

    def matching(self, df: DataFrame, hashed: Column) -> DataFrame:
        """The rows whose hash the filter may have."""
        return self._side(df, hashed, passes=True)

    def others(self, df: DataFrame, hashed: Column) -> DataFrame:
        return self._side(df, hashed, passes=False)

    def _side(self, df: DataFrame, hashed: Column, *, passes: bool) -> DataFrame:
        words, own = columns.helper_name("words"), columns.helper_name("hash")
        its_block = F.expr(f"pmod({own} & {_LOW_HALF}, {self.blocks})")
        df = self.engine.join(df.withColumn(own, hashed), [its_block], self.table.toDF("block", words), "left")
        word = f"coalesce({words}[int(shiftright({own}, {_WORD_SHIFT}) & 63)], 0L)"
        bits = " | ".join(f"shiftleft(1L, int(shiftright({own}, {shift}) & 63))" for shift in self.bit_shifts)
        return df.where(F.expr(f"(~{word} & ({bits})) = 0") == passes).drop(words, own)


def build(wanted: Flow, rows: int) -> Bloom | None:
    """`wanted` gives about `rows` rows with a `hash`. None if it would have under a bit for each, and stop too few."""
    store = wanted.store
    blocks = math.ceil(8 * store.limits.lookup_bytes / _BITS_A_BLOCK)
    bits_a_row = blocks * _BITS_A_BLOCK / rows
    if bits_a_row < 1:
        return None
    bit_shifts = _BIT_SHIFTS[: round(bits_a_row * math.log(2))]

    def by_block(messages: Messages) -> Messages:
        for table in flow.tables(messages):
            yield Message("wanted", table.select(["hash"]), (numbers(table, "hash") & _LOW_HALF) % blocks)

    def pack(inbox: Inbox) -> Messages:
        for table in inbox.values():
            hashes = numbers(table, "hash")
            used, block_of = graph.numbered((hashes & _LOW_HALF) % blocks)
            words = np.zeros((len(used), 64), np.int64)
            for shift in bit_shifts:
                np.bitwise_or.at(words, (block_of, hashes >> _WORD_SHIFT & 63), 1 << (hashes >> shift & 63))
            yield Message("blocks", table_of(block=pa.array(used), words=Ragged.of_matrix(words).to_list()))

    packed = flow.exchange(store.parts(64 * rows), pack, wanted.map(by_block))
    return Bloom(store.engine, packed.rows(flow.tables, "block long, words array<long>"), blocks, bit_shifts)
