"""What each library's frame is asked to do. No library is imported here: a caller who has its frame has done that."""

from __future__ import annotations

import abc
import json
import sys
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.errors import InputError
from spark_bcs.frames import editing
from spark_bcs.kernels.text import chat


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
    def with_texts(self, frame: Any, path: list[str], positions: np.ndarray, texts: pa.ChunkedArray) -> Any:
        """With these texts in those rows. `path` names a column, and then any fields inside it. No type changes."""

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
        return pa.Table.from_arrays([editing.filtered(one, chosen) for one in frame.columns], schema=frame.schema)

    def with_column(self, frame: Any, name: str, values: pa.ChunkedArray) -> Any:
        return frame.append_column(name, values)

    def with_texts(self, frame: Any, path: list[str], positions: np.ndarray, texts: pa.ChunkedArray) -> Any:
        at = frame.schema.names.index(path[0])
        changed = editing.with_texts(frame.column(at), path[1:], positions, texts)
        return frame.set_column(at, frame.schema.field(at), changed)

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
        try:
            # Arrow would share NumPy's memory, which the caller may write to later.
            values = pa.array(series.copy() if series.dtype.kind in "iufbmM" else series, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            values = _turns_as_json(series)
            if values is None:
                raise
        return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])

    def take(self, frame: Any, positions: np.ndarray) -> Any:
        return frame.take(positions)

    def with_column(self, frame: Any, name: str, values: pa.ChunkedArray) -> Any:
        frame = frame.copy(deep=False)
        frame[name] = values.to_pandas().array
        return frame

    def with_texts(self, frame: Any, path: list[str], positions: np.ndarray, texts: pa.ChunkedArray) -> Any:
        name, *inner = path
        if name in self.index_names(frame):
            raise InputError(f'"{name}" is in the index, which cannot be changed; call reset_index() first')
        at, frame, new = self.names(frame).index(name), frame.copy(deep=False), texts.to_pylist()
        column = frame.iloc[:, at].copy()
        if column.dtype.name == "category":
            column = column.cat.add_categories(sorted(set(new) - set(column.cat.categories)))
        if not inner:
            column.array[positions] = new
        elif hasattr(column.dtype, "pyarrow_dtype"):
            column = type(column.array)(editing.with_texts(self.column(frame, name), inner, positions, texts))
        else:
            old = column.array[positions]
            column.array[positions] = [editing.dict_with_text(one, inner, text) for one, text in zip(old, new)]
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

    def with_texts(self, frame: Any, path: list[str], positions: np.ndarray, texts: pa.ChunkedArray) -> Any:
        changed = editing.with_texts(self.column(frame, path[0]), path[1:], positions, texts)
        return self.with_column(frame, path[0], changed)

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
        """Without the format, since a transform would be applied to the stored rows."""
        longer = frame.with_format(None).flatten_indices(keep_in_memory=True).add_column(name, values)
        return _formatted_like(frame, longer, [name])

    def with_texts(self, frame: Any, path: list[str], positions: np.ndarray, texts: pa.ChunkedArray) -> Any:
        table = _Arrow().with_texts(frame.with_format("arrow")[:], path, positions, texts)
        return _formatted_like(frame, type(frame)(table, info=frame.info.copy(), split=frame.split), [])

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


def _formatted_like(dataset: Any, changed: Any, new_columns: list[str]) -> Any:
    shown = dataset.format
    changed.set_format(
        shown["type"], [*shown["columns"], *new_columns], shown["output_all_columns"], **shown["format_kwargs"]
    )
    return changed


def _turns_as_json(values: Any) -> pa.Array | None:
    """For a pandas column of conversations whose turns no one type holds. None for any other values."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else str(value)

    lists = [row if isinstance(row, (list, tuple, np.ndarray)) else None for row in values]
    if sum(row is None for row in lists) > values.isna().sum():
        return None
    rows = [None if row is None else [json.dumps(turn, default=plain) for turn in row] for row in lists]
    first = next((row[0] for row in rows if row), "")
    return pa.array(rows, pa.list_(pa.string())) if chat.is_turn_as_json(first) else None
