"""Prefix keys: each set's rarest elements. They miss no pair, and a template that many rows share drops out of them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.reference import sets_in
from spark_bcs.dedup.run import Run
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.messages import Message, Messages, Numbers, Payload
from spark_bcs.kernels import keys
from spark_bcs.values.columns import for_python

SAMPLE_ROWS = 10_000
_SAMPLED_A_ROW = 2048  # so that huge documents do not swamp the sample


class _FrequencyCells(Payload):
    cell = Numbers()  # of one sampled element


def levels_of(run: Run, documents: DataFrame, rows: int | None = None) -> np.ndarray:
    """How common each element is, by a sample of `documents`, which has id_hash."""
    shingle, seed = run.settings.shingling, run.settings.seed

    def count(batches: Batches) -> Iterator[Message]:
        for batch in batches:
            for _, chunk in sets_in(batch, shingle):
                cells = keys.frequency_cells(chunk.values[chunk.positions() < _SAMPLED_A_ROW], seed)
                yield _FrequencyCells.of(cell=cells.astype(np.int32)).message()

    def add(messages: Messages) -> Iterator[pa.Table]:
        counts, waiting = np.zeros(keys.FREQUENCY_CELLS, np.int64), [np.empty(0, np.int32)]
        for cells in _FrequencyCells.among(messages):
            waiting.append(cells.cell)
            if len(waiting) > 64:
                counts, waiting = counts + np.bincount(np.concatenate(waiting), minlength=len(counts)), waiting[:1]
        counts += np.bincount(np.concatenate(waiting), minlength=len(counts))
        yield pa.table({"levels": pa.array([keys.frequency_levels(counts).tobytes()], pa.binary())})

    with run.store.step("sample"):
        step = math.ceil(max(documents.count() if rows is None else rows, 1) / SAMPLE_ROWS)
        sample = documents.where(F.pmod("id_hash", F.lit(step)) == 0)
        cells = flow.from_rows(for_python(sample.drop("id", "excess")), count)
        found = run.store.shuffle(
            cells, 1, lambda batches: flow.in_batches(add(flow.decoded(batches))), "levels binary"
        )
        return np.frombuffer(next((row[0] for row in found.collect()), bytes(keys.FREQUENCY_CELLS)), np.uint8)
