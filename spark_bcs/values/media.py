"""Columns of images, audio or video. Two rows match only if theirs are equal."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

NAMES = tuple(
    f"{medium}{ending}"
    for medium in ("image", "audio", "video")
    for ending in ("", "s", "_path", "_paths", "_url", "_urls", "s_path", "s_url")
)


def is_media(name: object, kind: T.DataType) -> bool:
    """By its name, or by the type in which Hugging Face stores its Image, Audio and Video features."""
    return (isinstance(name, str) and name.strip().lower() in NAMES) or _holds_files(kind)


def _is_file(kind: T.DataType) -> bool:
    return isinstance(kind, T.StructType) and {"bytes", "path"} <= set(kind.names)


def _holds_files(kind: T.DataType) -> bool:
    return _holds_files(kind.elementType) if isinstance(kind, T.ArrayType) else _is_file(kind)


def identity(column: Column, kind: T.DataType) -> Column:
    """A text that is equal where the media are. Bytes go as a hash, and then the file's name does not count."""
    if isinstance(kind, T.ArrayType):
        return F.array_join(F.transform(column, lambda one: identity(one, kind.elementType)), "\n")
    if isinstance(kind, T.StructType) and _is_file(kind):
        return F.coalesce(*(identity(column[name], kind[name].dataType) for name in ("bytes", "path")))
    if isinstance(kind, T.BinaryType):
        return F.sha2(column, 256)
    if isinstance(kind, (T.StructType, T.MapType)):
        return F.when(column.isNotNull(), F.sha2(F.to_json(column), 256))
    return column.cast("string")
