"""What Python steps send each other.

Spark's cost is mostly for each row and little for each byte, so a Spark row here is a *message*: a whole Arrow table,
or a count. Each kind of table is declared as a subclass of `Payload`, and each count as a `Count`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from spark_bcs.engine.store import Stage
from spark_bcs.kernels.ragged import Ragged

Value = TypeVar("Value")
Kind = TypeVar("Kind", bound="Payload")


class Message(NamedTuple):
    """`to` addresses the table, or each of its rows: what has one address meets in one task. With no table, a count."""

    kind: str
    table: pa.Table | None
    to: np.ndarray | int = 0
    counted: int = 0


Messages = Iterable[Message]
Inbox = dict[str, pa.Table]  # all that a task received, by kind


def numbers(rows: pa.RecordBatch | pa.Table, name: str) -> np.ndarray:
    column = rows.column(name)
    return column.to_numpy(zero_copy_only=False) if isinstance(column, pa.Array) else column.to_numpy()


def inbox_of(messages: Messages) -> Inbox:
    by_kind: dict[str, list[pa.Table]] = {}
    for message in messages:
        if message.table is not None and len(message.table):
            by_kind.setdefault(message.kind, []).append(message.table)
    return {kind: pa.concat_tables(some) for kind, some in by_kind.items()}


class _Field(Generic[Value]):
    """A column of a payload. It is converted when it is first read."""

    def __init__(self, *, optional: bool = False) -> None:
        self.optional = optional

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, payload: Any, owner: type) -> Value:
        return vars(payload).setdefault(self.name, self._read(payload.table))

    def _read(self, table: pa.Table) -> Value:
        return table.column(self.name)


class Values(_Field[pa.ChunkedArray]):
    """A column of any type, which stays in Arrow."""


class Numbers(_Field[np.ndarray]):
    """A column of numbers or booleans."""

    def _read(self, table: pa.Table) -> np.ndarray:
        return numbers(table, self.name)


class Lists(_Field[Ragged]):
    """A binary column in which each value is an array of `dtype`."""

    def __init__(self, dtype: type, *, optional: bool = False) -> None:
        super().__init__(optional=optional)
        self._dtype = dtype

    def _read(self, table: pa.Table) -> Ragged:
        return Ragged.from_binary(table.column(self.name), self._dtype)


class Payload:
    """One kind of table. A subclass declares the columns, and no table is made without them or with others."""

    kind: ClassVar[str]
    _fields: ClassVar[dict[str, _Field[Any]]] = {}

    def __init_subclass__(cls) -> None:
        cls.kind = cls.__name__
        cls._fields = {**cls._fields, **{name: one for name, one in vars(cls).items() if isinstance(one, _Field)}}

    def __init__(self, table: pa.Table) -> None:
        names, required = set(table.column_names), {name for name, one in self._fields.items() if not one.optional}
        if not required <= names <= self._fields.keys():
            raise TypeError(f"{self.kind} has the columns {list(self._fields)}, and was given {table.column_names}")
        self.table = table

    @classmethod
    def of(cls: type[Kind], **columns: Any) -> Kind:
        return cls(
            pa.table({name: one.to_binary() if isinstance(one, Ragged) else one for name, one in columns.items()})
        )

    @classmethod
    def picked_from(cls: type[Kind], table: pa.Table, **columns: Any) -> Kind:
        """Has these columns, and the others that it declares from `table`."""
        return cls.of(**{name: table[name] for name in cls._fields if name in table.column_names} | columns)

    @classmethod
    def among(cls: type[Kind], messages: Messages) -> Iterator[Kind]:
        return (cls(message.table) for message in messages if message.kind == cls.kind)

    @classmethod
    def taken_from(cls: type[Kind], inbox: Inbox) -> Kind | None:
        """Removes the rows of this kind from the inbox, so that they are freed after use. None if there are none."""
        return cls(inbox.pop(cls.kind)) if cls.kind in inbox else None

    @classmethod
    def aggregates(cls) -> dict[str, str]:
        """The SQL that gives a stage the stats for `rows_in` and `bytes_in`."""
        return {f"{cls.kind} {name}": f"sum(if(kind = '{cls.kind}', {name}, 0))" for name in ("count", "bytes")}

    @classmethod
    def rows_in(cls, *stages: Stage) -> int:
        return sum(stage.stats[f"{cls.kind} count"] for stage in stages)

    @classmethod
    def bytes_in(cls, *stages: Stage) -> int:
        """As they take in memory."""
        return sum(stage.stats[f"{cls.kind} bytes"] for stage in stages)

    def __len__(self) -> int:
        return len(self.table)

    def has(self, optional_column: str) -> bool:
        return optional_column in self.table.column_names

    def filter(self: Kind, chosen: np.ndarray) -> Kind:
        return type(self)(self.table.filter(chosen))

    def take(self: Kind, rows: np.ndarray) -> Kind:
        return type(self)(self.table.take(rows))

    def message(self, to: np.ndarray | int = 0) -> Message:
        return Message(self.kind, self.table, to)


@dataclass(frozen=True)
class Count:
    """A number that tasks report. A stage has their `sum`, or their `max`."""

    kind: str
    combined_by: str = "sum"

    def message(self, count: Any) -> Message:
        return Message(self.kind, None, counted=int(count))

    def aggregates(self) -> dict[str, str]:
        return {self.kind: f"{self.combined_by}(if(kind = '{self.kind}', count, 0))"}

    def of(self, stage: Stage) -> int:
        return stage.stats[self.kind]
