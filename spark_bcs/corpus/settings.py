"""The options that say what is similar. Each is declared here, with its default, its check and its flag's help.

The public functions pass their arguments on by name, and the commands make their flags from these declarations.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

from spark_bcs.errors import InputError, fraction, one_of, yes_or_no
from spark_bcs.kernels import hashing, keys, minhash, sketches
from spark_bcs.kernels.matching.containing import Probing
from spark_bcs.kernels.rows import Recipe
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.kernels.text import chat

# Where a missed match is the harm, and for shingles that people store.
WITHOUT_SIGNS = "word:5"
_ONLY_FOR_JACCARD = ("verify", "linkage", "method", "num_bits")
_UNLISTED = ("stored_banding", "roles", "spare", "measure", "sketches")
_NOT_OF_SKETCHES = ("verify", "shingle", "num_bits", "method", "join_columns")


class Topic(enum.Enum):
    """A command takes the options of some topics. Each is a heading in its help."""

    COLUMNS = "columns"
    SIMILARITY = "similarity"
    SCORES = "scores"
    SKETCHES = "sketches"
    REMOVAL = "removal"


class Option(NamedTuple):
    topic: Topic
    help: str
    check: Callable[[str, Any], Any]  # takes the name and a value, and returns the plain Python value
    kind: type | tuple[str, ...]  # the type of the flag's value, or its choices


def _option(default: Any, topic: Topic, help: str, check: Callable[[str, Any], Any], kind: type | None = None) -> Any:
    return field(default=default, metadata={"option": Option(topic, help, check, kind or type(default))})


def _choice(choices: tuple[str, ...], topic: Topic, help: str) -> Any:
    """The first choice is the default."""
    check = functools.partial(one_of, choices=choices)
    return field(default=choices[0], metadata={"option": Option(topic, help, check, choices)})


@dataclass(frozen=True)
class Settings:
    threshold: float = _option(keys.THRESHOLD, Topic.SIMILARITY, "the least score of two similar rows", fraction)
    recall: float = _option(
        keys.RECALL, Topic.SIMILARITY, "the share of pairs at the threshold to find; 1 for all", fraction
    )
    verify: str = _choice(("exact", "sketch"), Topic.SCORES, "score the true sets, or estimate from the sketches")
    linkage: str = _choice(("direct", "transitive"), Topic.REMOVAL, "transitive keeps one row of each cluster")
    shingle: str = _option(
        "text:5",
        Topic.SKETCHES,
        "text:N, words with their signs; word:N; char:N; or code:N",
        lambda _, value: str(Shingle.parse(value)),
    )
    seed: int = _option(0, Topic.SKETCHES, "picks the hashes", lambda _, value: hashing.checked_seed(value))
    num_bits: int | None = _option(
        None,
        Topic.SKETCHES,
        "one sketch length, in place of one that is fitted to each set",
        lambda _, value: None if value is None else sketches.checked_bits(value),
        int,
    )
    method: str = _choice(("bcs", "minhash"), Topic.SCORES, "the kind of sketch")
    roles: Any = _option(
        None, Topic.COLUMNS, "the turns of a conversation that count", lambda _, value: chat.checked_roles(value), list
    )
    join_columns: bool = _option(False, Topic.COLUMNS, "compare several columns, or turns, as one text", yes_or_no)
    spare: bool = _option(True, Topic.REMOVAL, "keep a row that has a passage of its own", yes_or_no)
    measure: str = _choice(
        ("jaccard", "containment"), Topic.REMOVAL, "containment also removes a row that lies inside a longer one"
    )
    stored_banding: keys.Banding | None = None  # an index's, in place of the one that would be chosen
    sketches: SketchKind | None = None  # if the values are stored sketches

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            object.__setattr__(self, name, option.check(name, vars(self)[name]))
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
        return self.verify == "exact" and not self.sketches

    @property
    def by_containment(self) -> bool:
        return self.measure == "containment"

    @property
    def shingling(self) -> Shingle:
        return Shingle.parse(self.shingle)

    @property
    def banding(self) -> keys.Banding | None:
        """None where the keys are prefixes or probes, or those of stored sketches."""
        if self.by_containment or self.sketches:
            return None
        return self.stored_banding or keys.choose_banding(self.threshold, self.recall)

    @property
    def has_rare_keys(self) -> bool:
        """Whether the keys are a set's rarest elements: prefixes or probes."""
        return self.banding is None and not self.sketches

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
        unlisted = _UNLISTED + _NOT_OF_SKETCHES if self.sketches else _UNLISTED
        own = {name: value for name, value in asdict(self).items() if name not in unlisted}
        return {**own, "roles": list(self.roles)} if self.roles else own


OPTIONS: dict[str, Option] = {one.name: one.metadata["option"] for one in fields(Settings) if one.metadata}
