"""The options of a run, checked once, and the sizes at which it changes strategy."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from spark_bcs.errors import InputError, fraction, one_of
from spark_bcs.kernels import buckets, hashing, keys, minhash, sketches
from spark_bcs.kernels.rows import Recipe
from spark_bcs.kernels.sets import Shingle


@dataclass(frozen=True)
class Settings:
    threshold: float = 0.8
    recall: float = 0.99
    verify: str = "exact"
    linkage: str = "direct"
    shingle: str = "word:5"
    seed: int = 0
    num_bits: int | None = None
    method: str = "bcs"
    stored_banding: keys.Banding | None = None  # an index's, in place of the one that would be chosen

    def __post_init__(self) -> None:
        checked = {
            "threshold": fraction("threshold", self.threshold),
            "recall": fraction("recall", self.recall),
            "verify": one_of("verify", self.verify, ["exact", "sketch"]),
            "linkage": one_of("linkage", self.linkage, ["direct", "transitive"]),
            "shingle": str(Shingle.parse(self.shingle)),
            "seed": hashing.checked_seed(self.seed),
            "num_bits": None if self.num_bits is None else sketches.checked_bits(self.num_bits),
            "method": one_of("method", self.method, ["bcs", "minhash"]),
        }
        for name, value in checked.items():  # plain Python values, whatever NumPy types came in
            object.__setattr__(self, name, value)

        if self.method == "minhash" and self.banding is None:
            raise InputError(
                f"MinHash bands cannot give recall {self.recall} at threshold {self.threshold}; use method bcs"
            )

    @property
    def num_hashes(self) -> int:
        """For method="minhash": as many 32-bit values as fit `num_bits`."""
        return minhash.DEFAULT_HASHES if self.num_bits is None else max(self.num_bits // 32, 1)

    @property
    def exact(self) -> bool:
        return self.verify == "exact"

    @property
    def shingling(self) -> Shingle:
        return Shingle.parse(self.shingle)

    @property
    def banding(self) -> keys.Banding | None:
        """None where the keys are prefixes."""
        return self.stored_banding or keys.choose_banding(self.threshold, self.recall)

    @property
    def recipe(self) -> Recipe:
        num_hashes = self.num_hashes if self.method == "minhash" else None
        return Recipe(
            self.shingling, self.seed, self.threshold, self.banding, self.num_bits, num_hashes, not self.exact
        )

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "stored_banding"}


@dataclass(frozen=True)
class Limits:
    """docs/scaling.md explains these. None depends on the cluster, so neither does a result."""

    document_bytes: int = 256 << 20
    task_bytes: int = 128 << 20
    small_table_bytes: int = 8 << 20  # handled by one task, with no shuffle
    one_task_sketch_bytes: int = 192 << 20
    broadcast_bytes: int = 96 << 20
    query_block_bytes: int = 32 << 20
    one_task_edges: int = 4_000_000
    tile_rows: int = 65_536
    bucket_pairs: int = buckets.FIRST_BUDGET  # what a bucket may yield in the first round
    rekey_comparisons: int = 512  # for each pending row
    many_pairs: int = 10_000_000
