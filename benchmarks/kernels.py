"""The kernels on one core, beside faiss and rensa."""

from __future__ import annotations

import faiss
import numpy as np
import pyarrow as pa
import rensa

from benchmarks import harness
from spark_bcs.kernels import minhash, searching, sets, sketches
from spark_bcs.kernels.leaders import Leaders
from spark_bcs.kernels.ragged import Ragged

_BITS, _SIZE = 1024, 200


def random_sets(rows: int, seed: int) -> Ragged:
    """Zipf-like, so that sets overlap as bags of words do."""
    values = (50_000 ** np.random.default_rng(seed).random((rows, _SIZE))).astype(np.uint64)
    return sets.distinct(Ragged.of_matrix(values))


def scan() -> list[list[object]]:
    corpus, asked = (
        searching.Sketches.of(sketches.by_hash(rows, _BITS, 0), rows.lengths)
        for rows in (random_sets(500_000, 0), random_sets(1000, 1))
    )
    faiss.omp_set_num_threads(1)
    index, ids = faiss.IndexBinaryFlat(_BITS), pa.array(np.arange(len(corpus.sizes)))
    index.add(corpus.words.view(np.uint8))

    def top_ten() -> None:
        leaders = Leaders(len(asked.sizes), 10, 0.0)
        list(
            leaders.offer(
                ids, lambda start, stop, floors: searching.score_parity(corpus.cut(start, stop), asked, floors, _BITS)
            )
        )
        leaders.finish()

    times = harness.in_turn({"scan": top_ten, "faiss": lambda: index.search(asked.words.view(np.uint8), 10)})
    each = 1e9 / len(ids) / len(asked.sizes)
    return [
        [
            "top-10 scan, 1,024 bits; a pair",
            times["scan"] * each,
            "faiss `IndexBinaryFlat`",
            times["faiss"] * each,
            times["faiss"] / times["scan"],
        ]
    ]


def sketching() -> list[list[object]]:
    rows = random_sets(100_000, 0)
    offsets = rows.offsets.astype(np.uint64)
    times = harness.in_turn(
        {
            "BCS, 1,024 bits": lambda: sketches.by_hash(rows, _BITS, 0),
            "our MinHash-128": lambda: minhash.signatures(rows, 128, 0),
            # Its fastest full path: hashed tokens in one flat buffer.
            "rensa": lambda: rensa.RMinHash.digest_matrix_from_flat_token_hashes(rows.values, offsets, 128, 0),
        }
    )
    each, peer = 1e9 / len(rows.values), times.pop("rensa")
    return [
        [f"{name}; an element", taken * each, "rensa MinHash-128", peer * each, peer / taken]
        for name, taken in times.items()
    ]


if __name__ == "__main__":
    harness.on_one_core()
    harness.print_table(["Kernel", "ns", "Peer", "Peer, ns", "Times as fast"], scan() + sketching())
