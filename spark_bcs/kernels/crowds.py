"""Finding the buckets that are too large for one task, and cutting them into tiles.

A crowded bucket's anchors and passive members are each dealt into chunks of half a tile. Every chunk of
anchors forms a tile with every other chunk, so each pair that matters meets in some tile.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import buckets, hashing, matching
from spark_bcs.kernels.buckets import PASSIVE, PENDING, UNLABELLED
from spark_bcs.kernels.ragged import Ragged, ranges

# A row weighs one unit for each this many bytes of sketch, so that a tile is bounded in rows and in bytes.
UNIT_BYTES = 512
TALLY = np.dtype([("key", "<u8"), ("rank", "<i8"), ("label", "<i8"), ("weight", "<i4"), ("leads", "<i4")])
CROWD = np.dtype([(name, "<i8") for name in ("key", "anchors", "passives", "resting_label", "head")])
_FEWEST_FOLLOWERS = 256


def weights(sketch_bytes: np.ndarray) -> np.ndarray:
    return np.maximum(-(-sketch_bytes // UNIT_BYTES), 1)


def condense(tallies: np.ndarray) -> np.ndarray:
    """One tally for each key and label, with the lowest rank."""
    labelled = (tallies["label"] != UNLABELLED).any()
    order, offsets = matching.groups(tallies["key"] ^ hashing.mix(tallies["label"]) if labelled else tallies["key"])
    summed = tallies.take(order[offsets[:-1]])
    for name, combine in (("rank", np.minimum), ("weight", np.add), ("leads", np.maximum)):
        summed[name] = combine.reduceat(tallies[name][order], offsets[:-1])
    return summed


def census(tallies: np.ndarray, tile: int) -> tuple[np.ndarray, int]:
    """The buckets heavier than `tile`, and about how many comparisons all buckets need."""
    order, offsets = matching.groups(tallies["key"])
    tallies, starts, bucket = tallies.take(order), offsets[:-1], Ragged(offsets, order).owners()
    weight, labels = tallies["weight"].astype(np.int64), tallies["label"]
    found = np.empty(len(starts), CROWD)
    found["key"] = tallies["key"][starts].view(np.int64)
    found["resting_label"] = buckets.heaviest_labels(bucket, labels, weight, len(starts))
    resting = (labels != UNLABELLED) & (labels == found["resting_label"][bucket])
    total = np.add.reduceat(weight, starts)
    found["passives"] = np.add.reduceat(weight * resting, starts)
    found["anchors"] = (total - found["passives"]) * np.maximum.reduceat(tallies["leads"], starts)
    found["head"] = np.minimum.reduceat(tallies["rank"], starts)
    return found[total > tile], int((found["anchors"] * (total - 1)).sum())


class Placed(NamedTuple):
    owners: np.ndarray
    memberships: np.ndarray
    parts: np.ndarray


class Tiling(NamedTuple):
    """`crowds` is sorted by key. With `heads_only`, a crowd's first row meets the others, which stay pending."""

    crowds: np.ndarray
    tile: int
    heads_only: bool

    def _chunks(self) -> tuple[np.ndarray, np.ndarray]:
        """How many chunks of anchors and of passive members each crowd has."""
        half = max(self.tile // 2, 1)
        return -(-self.crowds["anchors"] // half), -(-self.crowds["passives"] // half)

    def tiled_bytes(self) -> int:
        anchors, passives = self._chunks()
        tiles = 0 if self.heads_only else (anchors * (anchors - 1) // 2 + anchors * passives).sum()
        return int(tiles) * self.tile * UNIT_BYTES

    def widest_fan(self) -> int:
        """The most tiles that an ordinary member of a crowd goes to."""
        return 1 if self.heads_only else int(np.add(*self._chunks()).max(initial=1))

    def place(self, owners: np.ndarray, memberships: np.ndarray, rows: dict[str, np.ndarray], parts: int) -> Placed:
        """Give each membership a part, after replacing those of crowds by those of their tiles.

        `rows` has each row's rank, label and fingerprint. The fingerprint picks its chunk.
        """
        if not len(self.crowds):
            return Placed(owners, memberships, matching.parts_of(memberships["key"], parts))
        keys, crowd_keys = memberships["key"].view(np.int64), np.ascontiguousarray(self.crowds["key"])
        crowd = np.minimum(np.searchsorted(crowd_keys, keys), len(crowd_keys) - 1)
        crowded = crowd_keys[crowd] == keys
        ordinary, tiled = (
            np.flatnonzero(~crowded),
            np.flatnonzero(crowded & (self.crowds["anchors"] > 0)[crowd]),
        )
        if self.heads_only:
            # A follower in any crowd is pending, and two pending rows meet in the next round if they must.
            follows = np.zeros(len(rows["rank"]), bool)
            follows[owners[tiled][rows["rank"][owners[tiled]] != self.crowds["head"][crowd[tiled]]]] = True
            memberships["flags"] = np.where(follows, PASSIVE | PENDING, 0)[owners]
        deal = self._around_heads if self.heads_only else self._in_tiles
        dealt = deal(crowd[tiled], owners[tiled], memberships.take(tiled), rows, parts)
        return Placed(
            np.concatenate([owners[ordinary], dealt.owners]),
            np.concatenate([memberships.take(ordinary).view("V16"), dealt.memberships.view("V16")]).view(
                memberships.dtype
            ),
            np.concatenate([matching.parts_of(keys[ordinary], parts), dealt.parts]),
        )

    def _around_heads(
        self,
        crowd: np.ndarray,
        owners: np.ndarray,
        memberships: np.ndarray,
        rows: dict[str, np.ndarray],
        parts: int,
    ) -> Placed:
        """The head goes to many parts and a follower to one, the same for all its crowds if they are large."""
        fans = np.clip((self.crowds["anchors"] + self.crowds["passives"]) // _FEWEST_FOLLOWERS, 1, parts)
        firsts = np.where(fans < parts, hashing.spread(self.crowds["key"], parts), 0)
        is_head = rows["rank"][owners] == self.crowds["head"][crowd]
        steps = (hashing.spread(rows["fingerprint"], 2**31)[owners] * fans[crowd] >> 31) * ~is_head
        heads = np.flatnonzero(is_head)
        extra = fans[crowd[heads]] - 1
        every = np.concatenate([np.arange(len(owners)), np.repeat(heads, extra)])
        targets = firsts[crowd[every]] + np.concatenate([steps, ranges(np.ones_like(extra), extra)])
        return Placed(owners[every], memberships.take(every), np.where(targets < parts, targets, targets - parts))

    def _in_tiles(
        self,
        crowd: np.ndarray,
        owners: np.ndarray,
        memberships: np.ndarray,
        rows: dict[str, np.ndarray],
        parts: int,
    ) -> Placed:
        labels = rows["label"][owners]
        passive = (labels != UNLABELLED) & (labels == self.crowds["resting_label"][crowd])
        memberships["flags"][passive] |= PASSIVE
        anchors, passives = (count[crowd] for count in self._chunks())
        own = hashing.spread(rows["fingerprint"][owners], np.where(passive, passives, anchors)) + passive * anchors
        fan = np.where(passive, anchors, anchors + passives - 1)
        other, own = ranges(np.zeros_like(fan), fan), np.repeat(own, fan)
        other += other >= own
        tiled = np.repeat(memberships, fan)
        tiled["key"] ^= hashing.mix(np.minimum(own, other) << 32 | np.maximum(own, other))
        return Placed(np.repeat(owners, fan), tiled, hashing.spread(tiled["key"], parts))
