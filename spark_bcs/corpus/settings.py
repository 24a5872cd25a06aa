"""The options of a run, checked once, and the sizes at which it changes strategy."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from spark_bcs.errors import fraction, one_of
from spark_bcs.kernels import buckets, hashing, keys, sketches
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

    def __post_init__(self) -> None:
        checked = {
            "threshold": fraction("threshold", self.threshold),
            "recall": fraction("recall", self.recall),
            "verify": one_of("verify", self.verify, ["exact", "sketch"]),
            "linkage": one_of("linkage", self.linkage, ["direct", "transitive"]),
            "shingle": str(Shingle.parse(self.shingle)),
            "seed": hashing.checked_seed(self.seed),
            "num_bits": None if self.num_bits is None else sketches.checked_bits(self.num_bits),
        }
        for name, value in checked.items():  # plain Python values, whatever NumPy types came in
            object.__setattr__(self, name, value)

    @property
    def exact(self) -> bool:
        return self.verify == "exact"

    @property
    def shingling(self) -> Shingle:
        return Shingle.parse(self.shingle)

    @property
    def banding(self) -> keys.Banding | None:
        """None where the keys are prefixes."""
        return keys.choose_banding(self.threshold, self.recall)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Limits:
    """docs/scaling.md explains these. None depends on the cluster, so neither does a result."""

    document_bytes: int = 256 << 20
    task_bytes: int = 128 << 20
    small_table_bytes: int = 8 << 20  # handled by one task, with no shuffle
    broadcast_bytes: int = 96 << 20
    one_task_edges: int = 4_000_000
    tile_rows: int = 65_536
    bucket_pairs: int = buckets.FIRST_BUDGET  # what a bucket may yield in the first round
    rekey_comparisons: int = 512  # for each pending row
    many_pairs: int = 10_000_000
