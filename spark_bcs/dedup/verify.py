"""Stage 5: read the candidates' values again, and score each pair on the true sets."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup.context import Context
from spark_bcs.dedup.source import INPUT_CHANGED
from spark_bcs.engine import exchange
from spark_bcs.engine.columns import without_null_arrays
from spark_bcs.engine.exchange import Batches, batch_of, numbers
from spark_bcs.engine.store import Table, broadcast_if
from spark_bcs.errors import InputError
from spark_bcs.kernels import elias_fano, graph, sets
from spark_bcs.kernels.ragged import Ragged, sorted_distinct
from spark_bcs.kernels.verifying import SetStore

EDGES = "earlier long, later long, jaccard double"
# A comparison of this many elements takes about as long as one byte takes to be shuffled and shingled.
_COMPARED_ELEMENTS_A_BYTE = 4
_IS_REQUEST = "home is not null and estimates is null"

CANDIDATE_STATS = {
    "requests": f"count_if({_IS_REQUEST})",
    "estimated": "count(estimates)",
    "pending": "sum(if(home is null, size(partners), 0))",
    "pairs": f"sum(if({_IS_REQUEST}, size(partners), 0))",
    "bytes": "sum(8L * size(partners))",
    "elements": f"sum(if({_IS_REQUEST}, size, 0))",
    "compared": f"sum(if({_IS_REQUEST}, size(partners) * double(size), 0))",
    "visits": f"approx_count_distinct(if({_IS_REQUEST}, xxhash64(home, rank), null), 0.1d)",
}


def estimated_edges(candidates: Table) -> DataFrame:
    pairs = candidates.df.where("estimates is not null").select("rank", F.inline(F.arrays_zip("partners", "estimates")))
    return pairs.selectExpr("partners as earlier", "rank as later", "estimates as jaccard")


def true_edges(context: Context, candidates: Table, documents: DataFrame, threshold: float) -> DataFrame:
    """EDGES for the candidates that reach `threshold`. `documents` has id_hash, and value or a stored set."""
    stats, shingle, memory = candidates.stats, context.settings.shingling, 2 * context.limits.task_bytes
    requests = candidates.df.where(_IS_REQUEST)
    # Several tasks may have asked for the same set at the same home.
    distinct_share = min(1, stats["visits"] / stats["requests"])
    load = 8 * stats["elements"] * distinct_share + 64 * (stats["pairs"] + stats["visits"])
    parts = context.parts(max(load, stats["compared"] * distinct_share / _COMPARED_ELEMENTS_A_BYTE))

    part = exchange.part_of("home", parts).alias("part")
    wanted = requests.groupBy(part, "rank", "id_hash", "fingerprint").agg(F.min("home").alias("home"))
    wanted = broadcast_if(56 * stats["visits"], wanted.drop("part"), context.limits)
    values = documents.join(wanted, "id_hash").drop("id_hash")
    pairs = requests.where("size(partners) > 0").select("home", "rank", "partners")

    def score(batches: Batches) -> Iterator[pa.RecordBatch]:
        with contextlib.closing(SetStore(memory)) as store:
            ranks, earlier, later = _gather(batches, store, shingle)
            pairs = sorted_distinct(_places(ranks, earlier) << 32 | _places(ranks, later))
            left, right = pairs >> 32, pairs & 0xFFFFFFFF
            jaccard = store.jaccard(left, right)
        similar = jaccard >= threshold
        edges = batch_of(earlier=ranks[left[similar]], later=ranks[right[similar]], jaccard=jaccard[similar])
        return exchange.in_pieces(edges)

    together = values.unionByName(pairs, allowMissingColumns=True).repartition(parts, "home")
    sent = [without_null_arrays(F.col(one.name), one.dataType).alias(one.name) for one in together.schema]
    return together.select(sent).drop("home").mapInArrow(score, EDGES)


def _gather(batches: Batches, store: SetStore, shingle: sets.Shingle) -> list[np.ndarray]:
    """Store the sets. Returns their ranks, and the two ends of the pairs."""
    nothing = np.empty(0, np.int64)
    ranks, earlier, later = [nothing], [nothing], [nothing]
    for batch in batches:
        offsets, partners = sets.flatten(batch.column("partners"))
        is_pair = np.diff(offsets) > 0
        earlier.append(partners.to_numpy())
        later.append(np.repeat(numbers(batch, "rank"), np.diff(offsets)))

        for rows, chunks in _sets_in(batch.filter(~is_pair) if is_pair.any() else batch, shingle):
            found = [nothing]
            for chunk in chunks:
                store.add(chunk)
                found.append(sets.fingerprints(chunk)[0])
            # Another set than the one sketched: the input changed, or two ids have one hash.
            unchanged = np.concatenate(found) == numbers(rows, "fingerprint")
            ranks.append(np.where(unchanged, numbers(rows, "rank"), -1))
    return [np.concatenate(pieces) for pieces in (ranks, earlier, later)]


def _sets_in(batch: pa.RecordBatch, shingle: sets.Shingle) -> Iterator[tuple[pa.RecordBatch, Iterable[Ragged]]]:
    for name in {"elements", "coded"}.intersection(batch.schema.names):
        stored = batch.filter(batch.column(name).is_valid())
        column = stored.column(name)
        yield stored, [elias_fano.decode(column) if name == "coded" else Ragged.from_binary(column, np.uint64)]
        batch = batch.filter(batch.column(name).is_null())
    yield batch, sets.set_chunks(batch.column("value"), shingle)


def _places(ranks: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    found = graph.places(ranks, wanted)
    if (found >= len(ranks)).any():
        raise InputError(INPUT_CHANGED)
    return found
