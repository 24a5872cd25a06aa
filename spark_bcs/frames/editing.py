"""Dropping rows of a caller's column, and changing its texts, so that its type and its other values stay."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.kernels.ragged import runs
from spark_bcs.names import matching_name


def filtered(column: pa.ChunkedArray, chosen: np.ndarray) -> pa.ChunkedArray:
    try:
        return column.filter(chosen)
    except pa.ArrowNotImplementedError:  # views and run-end encoding can only be sliced and joined
        chunks, start = [], 0
        for chunk in column.chunks:
            own, start = chosen[start : start + len(chunk)], start + len(chunk)
            edges = runs(own).tolist()
            pieces = [chunk[low:high] for low, high in zip(edges, edges[1:]) if own[low]]
            if pieces:
                chunks.append(pa.concat_arrays(pieces))
        return pa.chunked_array(chunks, column.type)


def with_texts(
    column: pa.ChunkedArray, path: list[str], positions: np.ndarray, texts: pa.ChunkedArray
) -> pa.ChunkedArray:
    """`positions` are in order, and `path` leads to the text inside a struct."""
    chunks, start = [], 0
    for chunk in column.chunks:
        low, high = np.searchsorted(positions, [start, start + len(chunk)])
        chunks.append(_replaced(chunk, path, positions[low:high] - start, texts[low:high]) if high > low else chunk)
        start += len(chunk)
    return pa.chunked_array(chunks, column.type)


def _replaced(array: pa.Array, path: list[str], positions: np.ndarray, texts: pa.ChunkedArray) -> pa.Array:
    if path:
        name = matching_name([field.name for field in array.type], path[0])
        children = [
            _replaced(array.field(at), path[1:], positions, texts) if field.name == name else array.field(at)
            for at, field in enumerate(array.type)
        ]
        return pa.StructArray.from_arrays(children, fields=list(array.type), mask=array.is_null())
    order = np.arange(len(array))
    order[positions] = len(array) + np.arange(len(positions))
    both = pa.concat_arrays([arrow_types.converted(one, pa.string()) for one in (array, *texts.chunks)])
    return arrow_types.restored(both.take(order), array.type)


def dict_with_text(value: Any, path: list[str], text: str) -> Any:
    """A copy of nested dicts, with the text at that path."""
    if not path:
        return text
    changed, key = copy.copy(value), matching_name(list(value), path[0])
    changed[key] = dict_with_text(value[key], path[1:], text)
    return changed
