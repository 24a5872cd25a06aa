"""What each library's frame is asked to do. No library is imported here: a caller who has its frame has done that."""

from __future__ import annotations

import abc
import sys
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.errors import InputError
from spark_bcs.io.formats.columnar import arrow_types


class Kind(abc.ABC):
    """No method changes the frame that it is given."""

    @abc.abstractmethod
    def names(self, frame: Any) -> list[str]: ...

    @abc.abstractmethod
    def column(self, frame: Any, name: str) -> pa.ChunkedArray: ...

    @abc.abstractmethod
    def take(self, frame: Any, positions: np.ndarray) -> Any: ...

    @abc.abstractmethod
    def with_column(self, frame: Any, name: str, values: pa.ChunkedArray) -> Any:
        """With a new last column."""

    @abc.abstractmethod
    def with_values(self, frame: Any, name: str, positions: np.ndarray, values: pa.ChunkedArray) -> Any:
        """With these values in those rows of a column, which keeps its type."""

    @abc.abstractmethod
    def from_arrow(self, table: pa.Table) -> Any: ...

    def index_names(self, frame: Any) -> list[str]:
        """What else an option may name, and `column` gives."""
        return []

    def is_in_order(self, frame: Any, mask: Any) -> bool:
        """Whether the mask's values are meant for the rows in the same places."""
        return True


class _Arrow(Kind):
    def names(self, frame: Any) -> list[str]:
        return frame.schema.names

    def column(self, frame: Any, name: str) -> pa.ChunkedArray:
        return frame.column(name)

    def take(self, frame: Any, positions: np.ndarray) -> Any:
        """By a filter, since `take` would join the chunks, and one string array holds only 2 GiB."""
        chosen = np.zeros(len(frame), bool)
        chosen[positions] = True
        return frame.filter(chosen)

    def with_column(self, frame: Any, name: str, values: pa.ChunkedArray) -> Any:
        return frame.append_column(name, values)

    def with_values(self, frame: Any, name: str, positions: np.ndarray, values: pa.ChunkedArray) -> Any:
        at = frame.schema.names.index(name)
        return frame.set_column(at, frame.schema.field(at), _replaced(frame.column(at), positions, values))

    def from_arrow(self, table: pa.Table) -> Any:
        return table


class _Pandas(Kind):
    def names(self, frame: Any) -> list[str]:
        return [str(name) for name in frame.columns]

    def index_names(self, frame: Any) -> list[str]:
        return [name for name in frame.index.names if isinstance(name, str) and name not in frame.columns]

    def column(self, frame: Any, name: str) -> pa.ChunkedArray:
        names = self.names(frame)
        series = frame.iloc[:, names.index(name)] if name in names else frame.index.get_level_values(name)
        values = pa.array(series, from_pandas=True)
        return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])

    def take(self, frame: Any, positions: np.ndarray) -> Any:
        return frame.take(positions)

    def with_column(self, frame: Any, name: str, values: pa.ChunkedArray) -> Any:
        frame = frame.copy(deep=False)
        frame[name] = values.to_pandas().array
        return frame

    def with_values(self, frame: Any, name: str, positions: np.ndarray, values: pa.ChunkedArray) -> Any:
        if name in self.index_names(frame):
            raise InputError(f'"{name}" is in the index, which cannot be changed; call reset_index() first')
        at, frame, new = self.names(frame).index(name), frame.copy(deep=False), values.to_pylist()
        column = frame.iloc[:, at].copy()
        if column.dtype.name == "category":
            column = column.cat.add_categories(sorted(set(new) - set(column.cat.categories)))
        column.array[positions] = new
        frame.isetitem(at, column)
        return frame

    def from_arrow(self, table: pa.Table) -> Any:
        return table.to_pandas(integer_object_nulls=True)

    def is_in_order(self, frame: Any, mask: Any) -> bool:
        return not isinstance(mask, sys.modules["pandas"].Series) or mask.index.equals(frame.index)


class _Polars(Kind):
    def names(self, frame: Any) -> list[str]:
        return frame.columns

    def column(self, frame: Any, name: str) -> pa.ChunkedArray:
        return frame.select(frame.get_column(name)).to_arrow().column(0)

    def take(self, frame: Any, positions: np.ndarray) -> Any:
        return frame[positions]

    def with_column(self, frame: Any, name: str, values: pa.ChunkedArray) -> Any:
        return frame.with_columns(sys.modules["polars"].Series(name, values))

    def with_values(self, frame: Any, name: str, positions: np.ndarray, values: pa.ChunkedArray) -> Any:
        return self.with_column(frame, name, _replaced(self.column(frame, name), positions, values))

    def from_arrow(self, table: pa.Table) -> Any:
        return sys.modules["polars"].from_arrow(table)


class _Dataset(Kind):
    def names(self, frame: Any) -> list[str]:
        return frame.column_names

    def column(self, frame: Any, name: str) -> pa.ChunkedArray:
        return frame.select_columns([name]).with_format("arrow")[:].column(0)

    def take(self, frame: Any, positions: np.ndarray) -> Any:
        return frame.select(positions, keep_in_memory=True)

    def with_column(self, frame: Any, name: str, values: pa.ChunkedArray) -> Any:
        return frame.flatten_indices(keep_in_memory=True).add_column(name, values)

    def with_values(self, frame: Any, name: str, positions: np.ndarray, values: pa.ChunkedArray) -> Any:
        table = _Arrow().with_values(frame.with_format("arrow")[:], name, positions, values)
        changed = type(frame)(table, info=frame.info.copy(), split=frame.split)
        shown = frame.format
        changed.set_format(shown["type"], shown["columns"], shown["output_all_columns"], **shown["format_kwargs"])
        return changed

    def from_arrow(self, table: pa.Table) -> Any:
        return sys.modules["datasets"].Dataset(table)


_KINDS = {
    ("pyarrow", "Table"): _Arrow(),
    ("pandas", "DataFrame"): _Pandas(),
    ("polars", "DataFrame"): _Polars(),
    ("datasets", "Dataset"): _Dataset(),
}


def kind_of(frame: object) -> Kind | None:
    for (library, name), kind in _KINDS.items():
        if isinstance(frame, getattr(sys.modules.get(library), name, ())):
            return kind
    return None


def _replaced(column: pa.ChunkedArray, positions: np.ndarray, values: pa.ChunkedArray) -> pa.ChunkedArray:
    """`positions` are in order, and `values` in the type that carries the column's."""
    plain, chunks, start = arrow_types.plain(column.type), [], 0
    for chunk in column.chunks:
        low, high = np.searchsorted(positions, [start, start + len(chunk)])
        if high > low:
            new = [arrow_types.converted(one, plain) for one in values[low:high].chunks]
            order = np.arange(len(chunk))
            order[positions[low:high] - start] = len(chunk) + np.arange(high - low)
            both = pa.concat_arrays([arrow_types.converted(chunk, plain), *new])
            chunks.append(arrow_types.restored(both.take(order), column.type))
        else:
            chunks.append(chunk)
        start += len(chunk)
    return pa.chunked_array(chunks, column.type)
