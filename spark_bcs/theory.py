"""What the theory says about sketch lengths, beside what is enough in practice.

The theorems are those of Pratap, Sohony and Kulkarni, arXiv 1708.04799. Logarithms are to base 2.
"""

from __future__ import annotations

import math

from spark_bcs.errors import InputError, fraction, one_of, whole_number
from spark_bcs.kernels.sketches import MAX_BITS, checked_bits

__all__ = ["corruption_bound", "estimate_error", "hamming_bits", "jaccard_bits", "random_bits", "recommended_bits"]

_LARGE = 2**62


def jaccard_bits(sparsity: int, rows: int) -> int:
    """The length at which the paper proves that Jaccard and inner product are preserved: 144 ψ² log² n.

    >>> bcs.theory.jaccard_bits(200, 1024)
    576000000
    """
    sparsity, rows = whole_number("sparsity", sparsity, 1, _LARGE), whole_number("rows", rows, 2, _LARGE)
    return math.ceil(144 * sparsity**2 * math.log2(rows) ** 2)


def hamming_bits(sparsity: int, rows: int, distance: int, epsilon: float) -> int:
    """The length at which distances below r and above (1 + ε) r stay apart: 16 ψ² if ε r > 3 log n.

    >>> bcs.theory.hamming_bits(200, 1024, distance=100, epsilon=0.5)
    640000
    """
    general = jaccard_bits(sparsity, rows)
    margin = fraction("epsilon", epsilon) * whole_number("distance", distance, 1, _LARGE)
    return 16 * int(sparsity) ** 2 if margin > 3 * math.log2(rows) else general


def corruption_bound(sparsity: int, num_bits: int, distance: int, epsilon: float) -> float:
    """At most this is the chance that two sketches share more than ε r corrupted bits: (2ψ / √N)^(ε r).

    >>> bcs.theory.corruption_bound(200, 640_000, distance=4, epsilon=0.5)
    0.25
    """
    base = 2 * whole_number("sparsity", sparsity, 1, _LARGE) / math.sqrt(whole_number("num_bits", num_bits, 1, _LARGE))
    return min(base, 1.0) ** (fraction("epsilon", epsilon) * whole_number("distance", distance, 1, _LARGE))


def random_bits(scheme: str, dimension: int, length: int) -> int:
    """The randomness in explicit tables: d log N for "bcs", N d log d for "minhash". With hashes, both need a seed.

    >>> bcs.theory.random_bits("bcs", 1024, 256), bcs.theory.random_bits("minhash", 1024, 256)
    (8192, 2621440)
    """
    dimension, length = whole_number("dimension", dimension, 1, _LARGE), whole_number("length", length, 1, _LARGE)
    if one_of("scheme", scheme, ["bcs", "minhash"]) == "bcs":
        return dimension * (length - 1).bit_length()
    return length * dimension * (dimension - 1).bit_length()


def estimate_error(set_size: int, jaccard: float, num_bits: int) -> float:
    """The standard deviation of `estimate_jaccard`, for two sets of this size and similarity.

    It is the variance of the number of odd buckets, carried through the estimator to first order. That holds
    only while the sets differ in at most N elements; past that the result is infinite.

    >>> round(bcs.theory.estimate_error(200, 0.8, 512), 4)
    0.0118
    """
    total, jaccard = 2 * whole_number("set_size", set_size, 1, _LARGE), fraction("jaccard", jaccard)
    length, distance = checked_bits(num_bits), total * (1 - jaccard) / (1 + jaccard)
    if distance <= 1:
        return 0.0
    if length < max(distance, 5):
        return math.inf
    once, twice = distance * math.log1p(-2 / length), distance * math.log1p(-4 / length)
    variance = length**2 / 4 * math.exp(2 * once) * math.expm1(twice - 2 * once) - length / 4 * math.expm1(twice)
    bits_per_element = -length / 2 * math.exp(once) * math.log1p(-2 / length)
    return math.sqrt(max(variance, 0)) / bits_per_element * 2 * total / (total + distance) ** 2


def recommended_bits(set_size: int, threshold: float = 0.8, error: float = 0.01) -> int:
    """The shortest sketch, in whole words, whose estimate has at most this standard deviation at the threshold.

    >>> bcs.recommended_bits(200, 0.8, 0.01)
    704
    """
    threshold, error = fraction("threshold", threshold), fraction("error", error)
    low, high = 1, MAX_BITS // 64
    if estimate_error(set_size, threshold, MAX_BITS) > error:
        raise InputError(f"error is {error}, which no sketch of up to {MAX_BITS:,} bits reaches; allow a larger one")
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if estimate_error(set_size, threshold, 64 * middle) <= error else (middle + 1, high)
    return 64 * low
