"""From rows to a file's bytes: what every format's writer gives."""

from __future__ import annotations

import bz2
import gzip
import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.batching import Batches
from spark_bcs.kernels.ragged import Ragged

COMPRESSED_ENDINGS = {"gzip": ".gz", "bzip2": ".bz2", "zstd": ".zst", None: ""}
_GZIP_LEVEL = 6  # as gzip and Hadoop have it. pyarrow's streams offer only 9, which is far slower


class Encoder(NamedTuple):
    """`write` puts batches into a binary file, and yields after each piece. It takes the columns by position.

    What it writes ends with `last_byte`. The whole file then gets the `compression`.
    """

    write: Callable[[Any, Batches], Iterator[None]]
    plain_ending: str
    last_byte: bytes
    compression: str | None = None

    @property
    def ending(self) -> str:
        return self.plain_ending + COMPRESSED_ENDINGS[self.compression]

    def save(self, path: str, batches: Batches) -> None:
        with pa.OSFile(path, "wb") as file, self._compressing(file) as stream:
            for _ in self.write(stream, batches):
                pass

    def chunks(self, batches: Batches) -> Iterator[bytes]:
        sink = _Sink()
        with self._compressing(sink) as stream:
            for _ in self.write(stream, batches):
                yield sink.taken()
        yield sink.taken()

    def _compressing(self, file: Any) -> Any:
        if self.compression == "gzip":
            return gzip.GzipFile(fileobj=file, mode="wb", compresslevel=_GZIP_LEVEL, mtime=0)
        return bz2.open(file, "wb") if self.compression == "bzip2" else pa.output_stream(file, self.compression)


def ended(lines: pa.Array) -> memoryview:
    """The bytes of these strings, each with a line feed after it."""
    return Ragged.from_binary(pc.binary_join_element_wise(lines, "", "\n")).values.data


class _Sink(io.RawIOBase):
    def __init__(self) -> None:
        self._written: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._written.append(bytes(content))
        return len(self._written[-1])

    def taken(self) -> bytes:
        written, self._written = self._written, []
        return b"".join(written)
