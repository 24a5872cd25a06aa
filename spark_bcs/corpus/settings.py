"""The options of a run, checked once."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from spark_bcs.errors import InputError, fraction, one_of, yes_or_no
from spark_bcs.kernels import hashing, keys, minhash, sketches
from spark_bcs.kernels.matching.containing import Probing
from spark_bcs.kernels.rows import Recipe
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text import chat

# Where a missed match is the harm, and for shingles that people store.
WITHOUT_SIGNS = "word:5"
_ONLY_FOR_JACCARD = ("verify", "linkage", "method", "num_bits")
_UNLISTED = ("stored_banding", "roles", "spare", "measure")


@dataclass(frozen=True)
class Settings:
    threshold: float = 0.8
    recall: float = 0.99
    verify: str = "exact"
    linkage: str = "direct"
    shingle: str = "text:5"
    seed: int = 0
    num_bits: int | None = None
    method: str = "bcs"
    roles: Any = None  # a tuple of names, once checked
    join_columns: bool = False
    spare: bool = True
    measure: str = "jaccard"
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
            "join_columns": yes_or_no("join_columns", self.join_columns),
            "spare": yes_or_no("spare", self.spare),
            "measure": one_of("measure", self.measure, ["jaccard", "containment"]),
            "roles": chat.checked_roles(self.roles),
        }
        for name, value in checked.items():  # plain Python values, whatever NumPy types came in
            object.__setattr__(self, name, value)

        for name in _ONLY_FOR_JACCARD if self.by_containment else ():
            if vars(self)[name] != vars(Settings)[name]:
                raise InputError(
                    f"{name} is {vars(self)[name]!r}, which measure containment does not take; leave it out"
                )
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
    def by_containment(self) -> bool:
        return self.measure == "containment"

    @property
    def shingling(self) -> Shingle:
        return Shingle.parse(self.shingle)

    @property
    def banding(self) -> keys.Banding | None:
        """None where the keys are prefixes or probes."""
        if self.by_containment:
            return None
        return self.stored_banding or keys.choose_banding(self.threshold, self.recall)

    @property
    def recipe(self) -> Recipe:
        num_hashes = self.num_hashes if self.method == "minhash" else None
        return Recipe(
            shingle=self.shingling,
            seed=self.seed,
            threshold=self.threshold,
            banding=self.banding,
            num_bits=self.num_bits,
            num_hashes=num_hashes,
            estimates=not self.exact,
            probing=Probing(self.threshold, self.recall, self.seed) if self.by_containment else None,
        )

    def as_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in asdict(self).items() if name not in _UNLISTED}
        return {**own, "roles": list(self.roles)} if self.roles else own
