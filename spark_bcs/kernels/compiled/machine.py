"""Instructions that numba does not expose, as portable LLVM, and the hash built on them.

Nothing here checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spark_bcs.kernels.compiled.jit import allocating_helper, helper, u64
from spark_bcs.kernels.hashing import MIX_FIRST, MIX_SECOND
from spark_bcs.kernels.text.unicode import BREAK, GAP

BLOCK, LANES = 64, 32
_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, LANES)
_HALVES = ir.VectorType(ir.IntType(32), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), BLOCK)

i64: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointee: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _each_byte(value: int) -> Any:
    return ir.Constant(_BYTES, [value] * BLOCK)


def _each_lane(builder: Any, word: Any, vector: Any = _WORDS) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), word, ir.Constant(ir.IntType(32), 0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None))


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(typing: Any, word: Any) -> Any:
    """64 for a word of zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.uint64), generate


@intrinsic
def load_word(typing: Any, data: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, data, args[0], args[1], _WORD), align=1)

    return types.uint64(data, types.int64), generate


@intrinsic
def prefetch(typing: Any, data: Any, index: Any) -> Any:
    """Start to bring an element into the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, small = _address(context, builder, data, args[0], args[1], ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, small, small, small])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, small(0), small(3), small(1)])  # to read, into every level, as data
        return context.get_dummy_value()

    return types.void(data, types.uint64), generate


@intrinsic
def store_word(typing: Any, data: Any, index: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, data, args[0], args[1], _WORD), align=1)
        return context.get_dummy_value()

    return types.void(data, types.int64, types.uint64), generate


@intrinsic
def store_widened(typing: Any, words: Any, index: Any, word: Any, added: Any) -> Any:
    """Store each of a word's eight bytes, plus `added`, as a word of its own."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words_type = ir.VectorType(_WORD, 8)
        widened = builder.zext(builder.bitcast(args[2], ir.VectorType(ir.IntType(8), 8)), words_type)
        address = _address(context, builder, words, args[0], args[1], words_type)
        builder.store(builder.add(widened, _each_lane(builder, args[3], words_type)), address, align=8)
        return context.get_dummy_value()

    return types.void(words, types.int64, types.uint64, types.int64), generate


@intrinsic
def bytes_among(typing: Any, data: Any, index: Any, least: Any, count: Any) -> Any:
    """One bit for each byte of a block, set where the byte is one of `count` values from `least` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = builder.load(_address(context, builder, data, args[0], args[1], _BYTES), align=1)
        low, width = (_each_lane(builder, builder.trunc(one, ir.IntType(8)), _BYTES) for one in args[2:])
        return builder.bitcast(builder.icmp_unsigned("<", builder.sub(block, low), width), _WORD)

    return types.uint64(data, types.int64, types.int64, types.int64), generate


@intrinsic
def fold_ascii_block(typing: Any, source: Any, read: Any, target: Any, write: Any) -> Any:
    """Copy a block with letters lowered, and with GAP in place of any BREAK. Returns its non-ASCII mask."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = builder.load(_address(context, builder, source, args[0], args[1], _BYTES), align=1)
        is_capital = builder.icmp_unsigned("<", builder.sub(block, _each_byte(ord("A"))), _each_byte(26))
        lowered = builder.select(is_capital, builder.or_(block, _each_byte(0x20)), block)
        folded = builder.select(builder.icmp_unsigned("==", block, _each_byte(BREAK)), _each_byte(GAP), lowered)
        builder.store(folded, _address(context, builder, target, args[2], args[3], _BYTES), align=1)
        return builder.bitcast(builder.icmp_signed("<", block, _each_byte(0)), _WORD)

    return types.uint64(source, types.int64, target, types.int64), generate


@intrinsic
def columns_within(
    typing: Any, tile: Any, start: Any, probe: Any, width: Any, top_bits: Any, limits: Any, at: Any, own: Any
) -> Any:
    """One bit for each of LANES sketches, set if at most `limits[at + lane] + own` values differ from `probe`'s.

    The sketches lie word-major from `tile[start]` on, so one instruction compares a word of many.
    `top_bits` has the highest bit of each value in a word: all ones, where values are single bits.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def lanes(array_type: Any, array: Any, index: Any) -> Any:
            return builder.load(_address(context, builder, array_type, array, index, _WORDS), align=8)

        count_bits = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_WORDS, [_WORDS]), f"llvm.ctpop.v{LANES}i64"
        )
        slack = cgutils.alloca_once_value(
            builder, builder.add(lanes(limits, args[5], args[6]), _each_lane(builder, args[7]))
        )
        top = _each_lane(builder, args[4])
        rest = builder.not_(top)

        def changed_bits(index: Any) -> Any:
            word = builder.load(_address(context, builder, probe, args[2], index, _WORD))
            column = lanes(tile, args[0], builder.add(args[1], builder.mul(index, _WORD(LANES))))
            return builder.xor(column, _each_lane(builder, word))

        def subtract(differences: Callable[[Any], Any]) -> None:
            with cgutils.for_range(builder, args[3]) as loop:
                differing = builder.call(count_bits, [differences(changed_bits(loop.index))])
                builder.store(builder.sub(builder.load(slack), differing), slack)

        def subtract_unequal_halves() -> None:
            counts = cgutils.alloca_once_value(builder, ir.Constant(_HALVES, None))
            with cgutils.for_range(builder, args[3]) as loop:
                halves = builder.bitcast(changed_bits(loop.index), _HALVES)
                unequal = builder.zext(builder.icmp_unsigned("!=", halves, ir.Constant(_HALVES, None)), _HALVES)
                builder.store(builder.add(builder.load(counts), unequal), counts)
            both = builder.bitcast(builder.load(counts), _WORDS)
            low = builder.and_(both, _each_lane(builder, _WORD(2**32 - 1)))
            differing = builder.add(low, builder.lshr(both, _each_lane(builder, _WORD(32))))
            builder.store(builder.sub(builder.load(slack), differing), slack)

        def carried_to_top(changed: Any) -> Any:
            return builder.and_(builder.or_(builder.add(builder.and_(changed, rest), rest), changed), top)

        def top_is(pattern: int) -> Any:
            return builder.if_else(builder.icmp_unsigned("==", args[4], _WORD(pattern)))

        with top_is(2**64 - 1) as (single_bits, wider_values):
            with single_bits:
                subtract(lambda changed: changed)
            with wider_values, top_is(1 << 63 | 1 << 31) as (whole_halves, narrower_values):
                with whole_halves:
                    subtract_unequal_halves()
                with narrower_values:
                    subtract(carried_to_top)
        within = builder.icmp_signed(">=", builder.load(slack), ir.Constant(_WORDS, None))
        return builder.zext(builder.bitcast(within, ir.IntType(LANES)), _WORD)

    number = types.int64
    return types.uint64(tile, number, probe, number, types.uint64, limits, number, number), generate


@helper
def mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> u64(30))) * MIX_FIRST
    word = (word ^ (word >> u64(27))) * MIX_SECOND
    return word ^ (word >> u64(31))


@helper
def eight(values: np.ndarray, start: int) -> tuple[Any, ...]:
    """Read ahead of eight stores whose addresses depend on what is read.

    On some machines one at a time is several times slower, probably because each load waits for the last address.
    """
    at = u64(start)
    low = values[at], values[at + u64(1)], values[at + u64(2)], values[at + u64(3)]
    return (*low, values[at + u64(4)], values[at + u64(5)], values[at + u64(6)], values[at + u64(7)])


@helper
def longest_row(offsets: np.ndarray) -> int:
    longest = 0
    for row in range(len(offsets) - 1):
        longest = max(longest, offsets[row + 1] - offsets[row])
    return longest


@allocating_helper
def grown(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    larger = np.empty(max(needed, 2 * len(array)), array.dtype)
    for index in range(used):
        larger[index] = array[index]
    return larger
