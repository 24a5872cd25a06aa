"""The kernels on one core, beside faiss, rensa, FastSketchLSH and Daft."""

from __future__ import annotations

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import rensa
from FastSketchLSH import FastSimilaritySketch

from benchmarks import harness, peers
from benchmarks.corpora import corpus
from spark_bcs.corpus.settings import Settings
from spark_bcs.kernels import keys, minhash, sets, sketches
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.search import searching
from spark_bcs.kernels.search.leaders import Leaders

_BITS, _SIZE = 1024, 200


def random_sets(rows: int, seed: int) -> Ragged:
    """Zipf-like, so that sets overlap as bags of words do."""
    values = (50_000 ** np.random.default_rng(seed).random((rows, _SIZE))).astype(np.uint64)
    return sets.distinct(Ragged.of_matrix(values))


def scan() -> list[list[object]]:
    stored, asked = (
        sketches.Sketches.of(sketches.by_hash(rows, _BITS, 0), rows.lengths)
        for rows in (random_sets(500_000, 0), random_sets(1000, 1))
    )
    faiss.omp_set_num_threads(1)
    index, ids = faiss.IndexBinaryFlat(_BITS), pa.array(np.arange(len(stored.sizes)))
    index.add(stored.words.view(np.uint8))

    def top_ten() -> None:
        leaders = Leaders(len(asked.sizes), 10, 0.0)
        list(
            leaders.offer(
                ids, lambda start, stop, floors: searching.score_parity(stored.cut(start, stop), asked, floors, _BITS)
            )
        )
        leaders.finish()

    times = harness.in_turn({"scan": top_ten, "faiss": lambda: index.search(asked.words.view(np.uint8), 10)})
    return [_row("top-10 scan at 1,024 bits, a pair", "faiss `IndexBinaryFlat`", times, len(ids) * len(asked.sizes))]


def sketching() -> list[list[object]]:
    rows = random_sets(100_000, 0)
    offsets, fast_sketch = rows.offsets.astype(np.uint64), FastSimilaritySketch(size=128, seed=0)
    # Each peer takes its fastest full path: hashed tokens in one flat buffer.
    rivals = {
        "rensa MinHash-128": lambda: rensa.RMinHash.digest_matrix_from_flat_token_hashes(rows.values, offsets, 128, 0),
        "FastSketchLSH, 128 values": lambda: fast_sketch.batch_csr(rows.values, offsets, prehashed=True, num_threads=1),
    }
    contests = [
        ("sketch of 1,024 bits", lambda: sketches.by_hash(rows, _BITS, 0), "rensa MinHash-128"),
        ("our MinHash-128", lambda: minhash.signatures(rows, 128, 0), "rensa MinHash-128"),
        ("band keys, 16 of 8", lambda: keys.band_keys(rows, keys.Banding(16, 8), 0), "FastSketchLSH, 128 values"),
    ]
    return [
        _row(f"{name}, an element", peer, harness.in_turn({name: work, peer: rivals[peer]}), len(rows.values))
        for name, work, peer in contests
    ]


def text() -> list[list[object]]:
    file = min(corpus().iterdir())
    texts, recipe = pq.read_table(file)["text"].combine_chunks(), Settings().recipe
    with peers.warm_daft(file) as daft:
        times = harness.in_turn({"ours": lambda: recipe.describe(texts), "Daft": lambda: daft(file)})
    size = len(Ragged.from_binary(texts).values)
    return [_row("text to sketch and band keys, a byte", "Daft `minhash`, 128 hashes", times, size)]


def _row(name: str, peer: str, times: dict[str, float], units: int) -> list[object]:
    ours, theirs = (taken * 1e9 / units for taken in times.values())
    return [name, ours, peer, theirs, theirs / ours]


if __name__ == "__main__":
    harness.on_one_core()
    harness.print_table(["Kernel", "ns", "Peer", "Peer, ns", "Times as fast"], scan() + sketching() + text())
