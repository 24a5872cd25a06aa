"""Scores of stored sketches in plain Python, from their bytes as docs/format.md has them."""

import itertools
import math
import random

from spark_bcs import theory
from tests import brute


def size_of(sketch):
    return int.from_bytes(sketch[12:16], "little")


def estimate(first, second):
    bits, sizes = int.from_bytes(first[8:12], "little"), (size_of(first), size_of(second))
    changed = int.from_bytes(first[16:], "little") ^ int.from_bytes(second[16:], "little")
    if 0 in sizes:
        return 0.0
    if first[1] > 64:
        width = first[1] - 64
        count, chance = bits // width, 2.0**-width if width < 32 else 0
        spelled = f"{changed:0{bits}b}"
        equal = sum("1" not in spelled[at : at + width] for at in range(0, bits, width))
        return max((equal / count - chance) / (1 - chance), 0)
    differing, total = bin(changed).count("1"), sum(sizes)
    if 2 * differing >= bits:
        return 0.0
    distance = round(math.log1p(-2 * differing / bits) / math.log1p(-2 / bits), 4)
    distance = min(max(distance, differing, abs(sizes[0] - sizes[1])), total)
    return (total - distance) / (total + distance)


def is_too_short(sketch, threshold):
    bits = int.from_bytes(sketch[8:12], "little")
    if sketch[1] < 64:
        return size_of(sketch) > 0 and theory.estimate_error(size_of(sketch), threshold, bits) > 0.05
    width = sketch[1] - 64
    agreeing = threshold + (1 - threshold) * 2.0**-width
    return round(math.sqrt(agreeing * (1 - agreeing) * width / bits) / (1 - 2.0**-width), 8) > 0.05


def score(first, second, threshold):
    if first is None or second is None:
        return 0.0
    found = estimate(first, second)
    return 0.0 if found < 1 and (is_too_short(first, threshold) or is_too_short(second, threshold)) else found


def pairs(sketches, threshold):
    scored = (
        (a, b, score(sketches[a], sketches[b], threshold)) for a, b in itertools.combinations(sorted(sketches), 2)
    )
    return {pair for pair in scored if pair[2] >= threshold}


def removals(similar, order, reference=()):
    """From the similar pairs. The reference's rows are kept, and come first."""
    scores = {(a, b): value for a, b, value in similar} | {(b, a): value for a, b, value in similar}
    kept, found = list(reference), set()
    for row in order:
        best = max(kept, key=lambda other: scores.get((row, other), 0), default=None)
        if (row, best) in scores:
            found.add((row, best, scores[row, best]))
        else:
            kept.append(row)
    return found


def mixed_sets(seed):
    """Families round the usual thresholds, of 1 to 1,500 elements from 0 to 9,999; with an empty set and a null."""
    chance, sets = random.Random(seed), [[], None]
    for size in (1, 2, 4, 5, 9, 20, 45, 100, 220, 500, 1500):
        base = chance.sample(range(10_000), size)
        for _ in range(8):
            edits = chance.randint(0, 1 + size // 6)
            sets.append(base[chance.randint(0, edits) :] + chance.sample(range(10_000), chance.randint(0, edits)))
        sets += [base, base]
    sets += [[one % 10_000 for one in items] for items in brute.tangled_sets(seed, families=4, largest=10).values()]
    chance.shuffle(sets)
    return dict(enumerate(sets))
