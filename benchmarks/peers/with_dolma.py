"""dolma's deduper marks the lines that it has seen, and its mixer cuts them: MODE INPUT OUTPUT.

It reads INPUT/*.jsonl and writes OUTPUT/kept. MODE is "lines", for equal lines, or "ngrams", for runs of words in them.
INPUT must be a folder named documents, beside which dolma keeps its marks.
"""

from __future__ import annotations

import importlib.machinery
import importlib.util
import json
import os
import shutil
import sys
from pathlib import Path
from types import ModuleType

_BYTES_A_LINE = 40  # at least, on average; it sizes the Bloom filter
_BYTES_A_WORD = 5
_MARK = "repeated"
_BY_NGRAM = {"ngram_length": 13, "stride": 0, "overlap_threshold": 0.8}


def _rust_core() -> ModuleType:
    """By itself, since importing the package loads all its taggers, and they download models."""
    package = importlib.util.find_spec("dolma")
    assert package is not None
    core = importlib.machinery.PathFinder.find_spec("dolma", package.submodule_search_locations)
    assert core is not None
    return importlib.util.module_from_spec(core)


def main(mode: str, source: str, output: str) -> None:
    files = sorted(map(str, Path(source).glob("*.jsonl")))
    Path(output).mkdir()
    shutil.rmtree(Path(source).with_name("attributes"), ignore_errors=True)
    shared = {
        "work_dir": {"input": f"{output}/scratch-in", "output": f"{output}/scratch-out"},
        "processes": len(os.sched_getaffinity(0)),
    }
    by_ngram, bytes_a_key = (_BY_NGRAM, _BYTES_A_WORD) if mode == "ngrams" else (None, _BYTES_A_LINE)
    bloom_filter = {
        "file": f"{output}/filter",
        "read_only": False,
        "size_in_bytes": 0,
        "estimated_doc_count": sum(map(os.path.getsize, files)) // bytes_a_key,
        "desired_false_positive_rate": 1e-6,
    }
    marking = {"name": _MARK, "paragraphs": {"attribute_name": _MARK, "by_ngram": by_ngram}, "skip_empty": True}
    dolma = _rust_core()
    dolma.deduper_entrypoint(
        json.dumps({**shared, "documents": files, "dedupe": marking, "bloom_filter": bloom_filter})
    )
    stream = {
        "name": "kept",
        "documents": files,
        "attributes": [_MARK],
        "output": {"path": f"{output}/kept", "max_size_in_bytes": sum(map(os.path.getsize, files)) // 8},
        "span_replacement": [{"span": f"$.attributes.{_MARK}", "min_score": 0.5, "replacement": ""}],
    }
    dolma.mixer_entrypoint(json.dumps({**shared, "streams": [stream]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
