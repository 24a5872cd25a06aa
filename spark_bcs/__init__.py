"""Deduplicate large corpora on Spark by Jaccard similarity, with every removal verified."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from spark_bcs.errors import (
    EstimateWarning,
    InputError,
    ManyPairsWarning,
    ShortItemsWarning,
    SplitWarning,
    TakenBatchWarning,
    WipeOutWarning,
)
from spark_bcs.version import __version__

if TYPE_CHECKING:
    from spark_bcs import theory
    from spark_bcs.engine.sessions import local_session
    from spark_bcs.frames.api import (
        cluster,
        decontaminate,
        deduplicate,
        find_contained,
        find_duplicates,
        find_repeats,
        rank,
        similar_pairs,
        split,
        sweep,
        trim,
    )
    from spark_bcs.functions.banding import band_keys
    from spark_bcs.functions.bucket_map import BucketMap
    from spark_bcs.functions.comparing import (
        bits,
        estimate_jaccard,
        hamming,
        inner_product,
        jaccard,
        jaccard_upper_bound,
    )
    from spark_bcs.functions.minhash import bbit_minhash, minhash, minhash_jaccard
    from spark_bcs.functions.sketching import compress, shingles
    from spark_bcs.functions.sql import register
    from spark_bcs.functions.streaming import compress_agg, update_sketch
    from spark_bcs.index.api import SketchIndex
    from spark_bcs.report.api import explain
    from spark_bcs.theory import recommended_bits

__all__ = [
    "BucketMap",
    "EstimateWarning",
    "InputError",
    "ManyPairsWarning",
    "ShortItemsWarning",
    "SketchIndex",
    "SplitWarning",
    "TakenBatchWarning",
    "WipeOutWarning",
    "__version__",
    "band_keys",
    "bbit_minhash",
    "bits",
    "cluster",
    "compress",
    "compress_agg",
    "decontaminate",
    "deduplicate",
    "estimate_jaccard",
    "explain",
    "find_contained",
    "find_duplicates",
    "find_repeats",
    "hamming",
    "inner_product",
    "jaccard",
    "jaccard_upper_bound",
    "local_session",
    "minhash",
    "minhash_jaccard",
    "rank",
    "recommended_bits",
    "register",
    "shingles",
    "similar_pairs",
    "split",
    "sweep",
    "theory",
    "trim",
    "update_sketch",
]

# Loaded on first use, so that importing a kernel does not import Spark.
_HOMES = {
    "engine.sessions": ["local_session"],
    "theory": ["recommended_bits"],
    "functions.banding": ["band_keys"],
    "functions.bucket_map": ["BucketMap"],
    "functions.sketching": ["compress", "shingles"],
    "functions.comparing": ["bits", "estimate_jaccard", "hamming", "inner_product", "jaccard", "jaccard_upper_bound"],
    "functions.minhash": ["bbit_minhash", "minhash", "minhash_jaccard"],
    "functions.streaming": ["compress_agg", "update_sketch"],
    "functions.sql": ["register"],
    "frames.api": [
        *("cluster", "deduplicate", "find_duplicates", "similar_pairs", "split", "sweep"),
        *("decontaminate", "find_contained", "rank", "find_repeats", "trim"),
    ],
    "report.api": ["explain"],
    "index.api": ["SketchIndex"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name == home or name in names:
            module = importlib.import_module(f"{__name__}.{home}")
            return module if name == home else getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
