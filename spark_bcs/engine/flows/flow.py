"""Python steps joined by shuffles. With one partition, the steps run in one task with no shuffle between."""

from __future__ import annotations

import dataclasses
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Optional

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_bcs import batching
from spark_bcs.batching import Batches
from spark_bcs.engine import wire
from spark_bcs.engine.base import MessageSource, Work
from spark_bcs.engine.flows.messages import Count, Inbox, Kind, Message, Messages, Payload, inbox_of
from spark_bcs.engine.store import Stage, Store
from spark_bcs.kernels import backend
from spark_bcs.kernels.ragged import Ragged, runs
from spark_bcs.values.columns import to_arrow

_SCHEMA = "kind string, to long, count long, bytes long, content binary"
_Row = tuple[str, int, int, int, Optional[pa.Buffer]]
_MESSAGE_BYTES, _BATCH_BYTES, _WAITING_BYTES = 2 << 20, 1 << 18, 16 << 20
_LARGE_ROW_BYTES = 64 << 10


Step = Callable[[Messages], Messages]


def batch_of(**columns: np.ndarray | pa.Array) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(columns)


@dataclass(frozen=True)
class Flow:
    """What each task makes of its messages. Nothing runs before `messages` or `rows` is called.

    The messages come straight from `sources`, or else from the flows `shuffled`, through a shuffle into `partitions`.
    """

    store: Store
    sources: tuple[MessageSource, ...] = ()
    shuffled: tuple[Flow, ...] = ()
    step: Step | None = None
    partitions: int | None = None  # by default, a task for each partition of the sources

    def map(self, step: Step) -> Flow:
        before = self.step or _unchanged
        return dataclasses.replace(self, step=lambda messages: step(before(messages)))

    def addressed(self, kind: type[Kind], address: Callable[[Kind], np.ndarray]) -> Flow:
        """Gives each row of that kind its address in the next shuffle. Other messages pass as they are."""

        def step(messages: Messages) -> Messages:
            return (one._replace(to=address(kind(one.table))) if one.kind == kind.kind else one for one in messages)

        return self.map(step)

    def in_one_task(self) -> Flow:
        return dataclasses.replace(self, partitions=1)

    def messages(self, partitions: int = 1) -> DataFrame:
        """`partitions` is that of the shuffle to come, if rows are addressed one by one."""
        step = self.step
        if step is None:
            return self.store.engine.messages(self.sources)
        return self._mapped(lambda batches: _encoded(step(decoded(batches)), partitions), _SCHEMA)

    def rows(self, make: Callable[[Messages], Iterable[pa.Table]], schema: str) -> DataFrame:
        step = self.step or _unchanged
        return self._mapped(lambda batches: in_batches(make(step(decoded(batches)))), schema)

    def _mapped(self, work: Work, schema: str) -> DataFrame:
        engine = self.store.engine
        if not self.shuffled:
            return engine.map_messages(self.sources, work, schema, in_one_task=self.partitions == 1)
        assert self.partitions is not None
        sent = engine.messages([MessageSource(flow.messages(self.partitions)) for flow in self.shuffled])
        return self.store.shuffle(sent, self.partitions, work, schema)


def _unchanged(messages: Messages) -> Messages:
    return messages


def read(stages: Stage | list[Stage], *kinds: type[Payload]) -> Flow:
    """The messages of these kinds in stored stages."""
    listed, names = stages if isinstance(stages, list) else [stages], frozenset(one.kind for one in kinds)
    return Flow(listed[0].store, tuple(MessageSource(one.stored, names) for one in listed))


def of_rows(store: Store, kind: type[Payload], df: DataFrame) -> Flow:
    """A DataFrame's rows, as messages of one kind."""
    return Flow(store, (MessageSource(of_kind(kind, df), frozenset([kind.kind])),))


def tables(messages: Messages) -> Iterator[pa.Table]:
    return (message.table for message in messages if message.table is not None)


def collect(stage: Stage, kind: type[Kind]) -> list[Kind]:
    """A stage's messages of one kind, on the driver."""
    return list(kind.among(collected(read(stage, kind).messages())))


def collected(messages: DataFrame) -> Iterator[Message]:
    """On the driver."""
    return decoded(iter(to_arrow(messages).to_batches()))


def received(messages: DataFrame) -> Inbox:
    return {kind: table.combine_chunks() for kind, table in inbox_of(collected(messages)).items()}


def from_rows(df: DataFrame, send: Callable[[Batches], Messages]) -> DataFrame:
    return df.mapInArrow(lambda batches: _encoded(send(filter(len, batches)), 1), _SCHEMA)


def of_kind(kind: type[Payload], df: DataFrame) -> DataFrame:
    """The rows as they are, in messages."""
    return from_rows(df, lambda batches: (kind(pa.Table.from_batches([batch])).message() for batch in batches))


def exchange(partitions: int, receive: Callable[[Inbox], Messages], *flows: Flow) -> Flow:
    """One call of `receive` for each partition, with all that the flows address to it."""
    store = flows[0].store
    if partitions > 1:
        return Flow(store, shuffled=flows, step=lambda messages: receive(inbox_of(messages)), partitions=partitions)
    assert not any(flow.shuffled for flow in flows), "all shuffles of a stage have the same number of partitions"
    sources: dict[int, MessageSource] = {}
    for df, kinds in itertools.chain.from_iterable(flow.sources for flow in flows):
        earlier = sources.get(id(df), MessageSource(df))
        sources[id(df)] = MessageSource(df, _kinds_of([earlier, MessageSource(df, kinds)]))
    own_steps = [(_kinds_of(flow.sources), flow.step or _unchanged) for flow in flows]

    def in_one_task(messages: Messages) -> Messages:
        held = list(messages)
        sent = [step(_drained(deque(one for one in held if one.kind in kinds))) for kinds, step in own_steps]
        held.clear()
        return receive(inbox_of(itertools.chain.from_iterable(sent)))

    return Flow(store, tuple(sources.values()), step=in_one_task, partitions=1)


def _drained(messages: deque[Message]) -> Messages:
    """Each is freed once its step is done with it."""
    while messages:
        yield messages.popleft()


def _kinds_of(sources: Iterable[MessageSource]) -> frozenset[str]:
    return frozenset(kind for source in sources for kind in source.kinds or ())


def stored(store: Store, name: str, build: Callable[[], DataFrame], *measured: type[Payload] | Count) -> Stage:
    """Keeps a stage of messages. Each of `measured` can then tell how much of it the stage has."""
    return store.stage(name, build, **{stat: sql for one in measured for stat, sql in one.aggregates().items()})


def decoded(batches: Batches) -> Iterator[Message]:
    for batch in batches:
        kinds, addresses = (batch.column(name).to_pylist() for name in ("kind", "to"))
        is_mixed = len(set(kinds)) > 1  # then a copy, or one kind would keep the other's memory alive
        for kind, to, content in zip(kinds, addresses, batch.column("content")):
            if content.is_valid:
                yield Message(kind, wire.deserialized(content.as_py() if is_mixed else content.as_buffer()), to)


def _encoded(messages: Messages, partitions: int) -> Batches:
    rows: list[_Row] = []
    size = 0
    for kind, table, to, counted in _addressed_whole(messages, partitions):
        for piece in [None] if table is None else _pieces(table):
            if piece is None:
                rows.append((kind, int(to), counted, 0, None))
            else:
                rows.append((kind, int(to), len(piece), piece.nbytes, wire.serialized(piece)))
            size += rows[-1][3]
            if size >= _BATCH_BYTES:
                yield _batch(rows)
                rows, size = [], 0
    if rows:
        yield _batch(rows)


def _batch(rows: list[_Row]) -> pa.RecordBatch:
    kinds, *numeric, contents = zip(*rows)
    pieces = [np.frombuffer(b"" if one is None else one, np.uint8) for one in contents]
    sizes = np.array([*map(len, pieces)])
    content = Ragged.of(sizes, np.concatenate(pieces) if len(pieces) > 1 else pieces[0]).to_binary(sizes > 0)
    columns = [pa.array(kinds, pa.string()), *(pa.array(one, pa.int64()) for one in numeric), content]
    return pa.RecordBatch.from_arrays(columns, ["kind", "to", "count", "bytes", "content"])


def _pieces(table: pa.Table) -> list[pa.Table]:
    """Spark holds a row whole, and a batch."""
    return [table[rows] for rows in batching.slices(len(table), table.nbytes, _MESSAGE_BYTES)]


def _addressed_whole(messages: Messages, partitions: int) -> Messages:
    """Rows that are addressed one by one wait for more, since each message has a header."""
    waiting: dict[str, list[Message]] = {}
    size = 0
    for message in messages:
        if message.table is None or not isinstance(message.to, np.ndarray):
            yield message
        elif len(message.table):
            waiting.setdefault(message.kind, []).append(message)
            size += message.table.nbytes
        if size >= _WAITING_BYTES:
            yield from itertools.chain.from_iterable(_partitioned(some, partitions) for some in waiting.values())
            waiting, size = {}, 0
    yield from itertools.chain.from_iterable(_partitioned(some, partitions) for some in waiting.values())


def _partitioned(messages: list[Message], partitions: int) -> Iterator[Message]:
    targets = np.concatenate([one.to for one in messages]) % partitions
    table = pa.concat_tables([one.table for one in messages])
    if partitions > 1:
        order = backend().order_by_partition(targets.astype(np.int64), partitions)
        table, targets = _taken(table, order), targets[order]
    edges = runs(targets)
    for start, stop in zip(edges, edges[1:]):
        yield Message(messages[0].kind, table.slice(start, stop - start), int(targets[start]))


def _taken(table: pa.Table, rows: np.ndarray) -> pa.Table:
    """`take` copies twice, as it first joins the chunks. Large rows are not copied at all."""
    if table.nbytes < len(table) * _LARGE_ROW_BYTES:
        return table.take(rows)
    return pa.concat_tables(table.slice(row, 1) for row in rows.tolist())


def in_batches(tables: Iterable[pa.Table]) -> Batches:
    """A long result goes back in pieces."""
    return (batch for table in tables for piece in _pieces(table) for batch in piece.to_batches())
