"""Finding the buckets that are too large for one task, and cutting them into tiles.

A crowded bucket's anchors and passive members are each dealt into chunks of half a tile. Every chunk of
anchors forms a tile with every other chunk, so each pair that matters meets in some tile.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import buckets, hashing, matching
from spark_bcs.kernels.buckets import PASSIVE, PENDING, UNLABELLED
from spark_bcs.kernels.ragged import Ragged, ranges, runs

# A row weighs one unit for each this many bytes of sketch, so that a tile is bounded in rows and in bytes.
UNIT_BYTES = 512
HEADS = 8
TALLY = np.dtype([("key", "<u8"), ("rank", "<i8"), ("label", "<i8"), ("weight", "<i4"), ("leads", "<i4")])
CROWD = np.dtype([(name, "<i8") for name in ("key", "anchors", "passives", "resting_label", "last_head")])
_NOT_A_HEAD = np.iinfo(np.int64).max


def weights(sketch_bytes: np.ndarray) -> np.ndarray:
    return np.maximum(-(-sketch_bytes // UNIT_BYTES), 1)


def condense(tallies: np.ndarray) -> np.ndarray:
    """Keep each key's first rows as they are, and sum the others by label. The input is in rank order."""
    by_key = Ragged(*matching.groups(tallies["key"])[::-1])
    head = by_key.positions() < HEADS
    rest = tallies[by_key.values[~head]]
    if (rest["label"] != rest["label"][:1]).any():
        rest = rest[np.lexsort((rest["label"], by_key.owners()[~head]))]
    starts = runs(rest["key"], rest["label"])[:-1]
    summed = rest[starts]
    summed["rank"] = _NOT_A_HEAD
    summed["weight"] = np.add.reduceat(rest["weight"], starts)
    summed["leads"] = np.maximum.reduceat(rest["leads"], starts)
    return np.concatenate([tallies[by_key.values[head]], summed])


def census(tallies: np.ndarray, tile: int) -> tuple[np.ndarray, int]:
    """The buckets heavier than `tile`, and about how many comparisons all buckets need."""
    tallies = tallies[np.argsort(tallies["rank"])]
    order, offsets = matching.groups(tallies["key"])
    tallies, starts, bucket = tallies[order], offsets[:-1], Ragged(offsets, order).owners()
    weight, labels = tallies["weight"].astype(np.int64), tallies["label"]
    found = np.empty(len(starts), CROWD)
    found["key"] = tallies["key"][starts].view(np.int64)
    found["resting_label"] = buckets.heaviest_labels(bucket, labels, weight, len(starts))
    resting = (labels != UNLABELLED) & (labels == found["resting_label"][bucket])
    total = np.add.reduceat(weight, starts)
    found["passives"] = np.add.reduceat(weight * resting, starts)
    found["anchors"] = (total - found["passives"]) * np.maximum.reduceat(tallies["leads"], starts)
    found["last_head"] = tallies["rank"][np.minimum(starts + HEADS, offsets[1:]) - 1]
    return found[total > tile], int((found["anchors"] * (total - 1)).sum())


class Tiling(NamedTuple):
    """`crowds` is sorted by key. With `heads_only`, their first rows are the anchors and the rest pending."""

    crowds: np.ndarray
    tile: int
    heads_only: bool

    def chunks(self) -> tuple[np.ndarray, np.ndarray]:
        """How many chunks of anchors and of passive members each crowd has."""
        half = max(self.tile // 2, 1)
        anchors, passives = -(-self.crowds["anchors"] // half), -(-self.crowds["passives"] // half)
        return (np.minimum(anchors, 1), anchors) if self.heads_only else (anchors, passives)

    def tiles(self) -> int:
        anchors, passives = self.chunks()
        return int((anchors * (anchors - 1) // 2 + anchors * passives).sum())

    def widest_fan(self) -> int:
        """The most tiles that an ordinary member of a crowd goes to."""
        return 1 if self.heads_only else int(np.add(*self.chunks()).max(initial=1))

    def apply(
        self,
        owners: np.ndarray,
        memberships: np.ndarray,
        ranks: np.ndarray,
        labels: np.ndarray,
        dice: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Replace each membership of a crowd by those of its tiles. `dice` picks a row's chunk."""
        if not len(self.crowds):
            return owners, memberships
        keys = memberships["key"].view(np.int64)
        crowd = np.minimum(np.searchsorted(self.crowds["key"], keys), len(self.crowds) - 1)
        crowded = self.crowds["key"][crowd] == keys
        crowd, rows, tiled = crowd[crowded], owners[crowded], memberships[crowded]
        if self.heads_only:
            passive = ranks[rows] > self.crowds["last_head"][crowd]
        else:
            passive = (labels[rows] != UNLABELLED) & (labels[rows] == self.crowds["resting_label"][crowd])
        tiled["flags"][passive] |= PASSIVE | PENDING * self.heads_only

        anchors, passives = (count[crowd] for count in self.chunks())
        own = hashing.spread(dice[rows], np.where(passive, passives, anchors)) + passive * anchors
        fan = np.where(passive | (anchors == 0), anchors, anchors + passives - 1)
        other, own = ranges(np.zeros_like(fan), fan), np.repeat(own, fan)
        other += other >= own
        tiled = np.repeat(tiled, fan)
        tiled["key"] ^= hashing.mix(np.minimum(own, other) << 32 | np.maximum(own, other))
        return np.append(owners[~crowded], np.repeat(rows, fan)), np.append(memberships[~crowded], tiled)
