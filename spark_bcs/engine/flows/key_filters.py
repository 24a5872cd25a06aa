"""A Bloom filter of keys that tasks have found, for the tasks of a later pass. Its size is bounded."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from pyspark.sql import DataFrame

from spark_bcs.batching import Batches
from spark_bcs.engine.base import Broadcast
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.messages import Messages, Numbers, Payload
from spark_bcs.engine.store import Stage, Store
from spark_bcs.kernels.matching import key_filter

_MOST_TASKS = 4  # since each sends the driver a whole filter
_WORDS_A_MESSAGE = 1 << 17
_MOST_KEYS_A_WORD = 64  # by then nearly every stranger passes


class FilterKeys(Payload):
    key = Numbers()


class _FilterWords(Payload):
    """A stretch of one task's filter. Its message is addressed to the place of its first word."""

    words = Numbers()


def broadcast_filter(
    store: Store, df: DataFrame, keys_in: Callable[[Batches], Iterable[np.ndarray]], count: int
) -> Broadcast:
    """Of about `count` keys, for `key_filter.sifted`."""
    most = 1 << max(store.limits.broadcast_bytes // 8, 1).bit_length() - 1
    word_count = min(key_filter.words_for(count), most)
    if count > _MOST_KEYS_A_WORD * word_count:
        return store.engine.broadcast(~np.zeros(1, np.uint64))

    def send(batches: Batches) -> Messages:
        words = np.zeros(word_count, np.uint64)
        for keys in keys_in(batches):
            key_filter.add(words, keys)
        for at in range(0, word_count, _WORDS_A_MESSAGE):
            yield _FilterWords.of(words=words[at : at + _WORDS_A_MESSAGE]).message(at)

    words = np.zeros(word_count, np.uint64)
    for _, table, at, _ in flow.collected(flow.from_rows(df.coalesce(min(store.cores, _MOST_TASKS)), send)):
        assert table is not None
        words[at : at + len(table)] |= _FilterWords(table).words
    return store.engine.broadcast(words)


def of_stage(stage: Stage) -> Broadcast:
    """Broadcasts a filter of the stage's FilterKeys."""

    def keys_in(batches: Batches) -> Iterable[np.ndarray]:
        return (some.key.view(np.uint64) for some in FilterKeys.among(flow.decoded(batches)))

    return broadcast_filter(stage.store, flow.read(stage, FilterKeys).messages(), keys_in, FilterKeys.rows_in(stage))
