"""Deduplicate large corpora on Spark by Jaccard similarity, with every removal verified."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from spark_bcs.errors import InputError, ManyPairsWarning
from spark_bcs.version import __version__

if TYPE_CHECKING:
    from spark_bcs.corpus.api import cluster, deduplicate, find_duplicates, similar_pairs
    from spark_bcs.functions.bucket_map import BucketMap
    from spark_bcs.functions.comparing import (
        bits,
        estimate_jaccard,
        hamming,
        inner_product,
        jaccard,
        jaccard_upper_bound,
    )
    from spark_bcs.functions.sketching import compress, shingles

__all__ = [
    "BucketMap",
    "InputError",
    "ManyPairsWarning",
    "__version__",
    "bits",
    "cluster",
    "compress",
    "deduplicate",
    "estimate_jaccard",
    "find_duplicates",
    "hamming",
    "inner_product",
    "jaccard",
    "jaccard_upper_bound",
    "shingles",
    "similar_pairs",
]

# Loaded on first use, so that importing a kernel does not import Spark.
_MODULES = ("functions.bucket_map", "functions.sketching", "functions.comparing", "corpus.api")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module_name in _MODULES:
            module = importlib.import_module(f"{__name__}.{module_name}")
            if hasattr(module, name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
