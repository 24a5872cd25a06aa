"""A data set's train, validation and test splits, where its files' names or folders tell them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F

COLUMN = "split"
_TEST, _VALIDATION, _TRAIN = "test|testing|eval|evaluation", "validation|valid|val|dev", "train|training"
_KEYWORD = f"({_TEST}|{_VALIDATION}|{_TRAIN})"
# A pattern's first group is the split. All of them mean the same to Python, Java and Rust.
SAVED = "^([^/]*)/"  # as `save_to_disk` lays them out
_LAYOUTS = (
    r"(?:^|/)([A-Za-z0-9_.]+)-[0-9]{5}-of-[0-9]{5}[^/]*$",  # as the Hugging Face Hub names its shards
    f"(?:^|/){_KEYWORD}/",
    f"(?:^|[-_./ 0-9]){_KEYWORD}[-_. 0-9][^/]*$",
)


def pattern_for(names: Sequence[str]) -> str | None:
    """The pattern that gives each file's split. None unless all have one, and they are not all the same."""
    for pattern in _LAYOUTS:
        found = [re.search(pattern, name) for name in names]
        splits = {match[1] for match in found if match}
        if all(found) and len(splits) > 1 and any(re.search(_as_word(_KEYWORD), split) for split in splits):
            return pattern
    return None


def names_in(pattern: str, files: Sequence[str]) -> list[str]:
    return sorted({match[1] for match in (re.search(pattern, file) for file in files) if match})


def precedence(split: Column) -> Column:
    """Sorts test before validation, and that before the rest: a model must not be trained on what measures it."""
    name = F.lower(split.cast("string"))
    return F.when(name.rlike(_as_word(_TEST)), 0).when(name.rlike(_as_word(_VALIDATION)), 1).otherwise(2)


def _as_word(choices: str) -> str:
    return f"(^|[^a-z])({choices})($|[^a-z])"
