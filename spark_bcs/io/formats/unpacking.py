"""A file's bytes, decompressed, a few megabytes at a time. All of the file is used, or it is refused."""

from __future__ import annotations

import bz2
import contextlib
import functools
import gzip
import importlib
import lzma
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from spark_bcs.errors import InputError

CHUNK_BYTES = 4 << 20
CODECS = {
    "gz": "gzip",
    "bz2": "bzip2",
    "xz": "xz",
    "zst": "zstd",
    "zstd": "zstd",
    "lz4": "lz4",
    "snappy": "snappy",
    "deflate": "deflate",
}
_COMPRESSED_CHUNK_BYTES = 256 << 10
_WIDE_BYTES = bytes(range(128, 256))
_ZSTD_MODULES = ("compression.zstd", "backports.zstd")
_LONGEST_WINDOW = 31  # bits, as `zstd --long=31` writes
_LZ4_FRAME = b"\x04\x22\x4d\x18"
_LARGEST_HADOOP_CHUNK = 64 << 20  # Hadoop's own have 256 KiB


def codec_of(name: str) -> str | None:
    return CODECS.get(name.rpartition(".")[2].lower())


def _read_out(stream: Any) -> Iterator[bytes]:
    return iter(lambda: stream.read(CHUNK_BYTES), b"")


def _streams(new_decompressor: Callable[[], Any], file: Any) -> Iterator[bytes]:
    """One compressed stream after another, with any zero padding between them.

    `bz2.open` and `lzma.open` would take padding, or a later stream's damage, for the end of the file.
    """
    waiting, decompressor = b"", None
    while waiting := waiting or file.read(_COMPRESSED_CHUNK_BYTES):
        if decompressor is not None and not (waiting := waiting.lstrip(b"\0")):
            continue
        decompressor = new_decompressor()
        while not decompressor.eof:
            if decompressor.needs_input and not (waiting := waiting or file.read(_COMPRESSED_CHUNK_BYTES)):
                raise EOFError("it ends inside a stream")
            yield decompressor.decompress(waiting, CHUNK_BYTES)
            waiting = b""
        waiting = decompressor.unused_data


class _Inflater:
    """zlib's decompressor, with the interface that the others have."""

    def __init__(self) -> None:
        self._inner = zlib.decompressobj()
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, most: int) -> bytes:
        content = self._inner.decompress(self._inner.unconsumed_tail + data, most)
        self.eof, self.needs_input, self.unused_data = self._inner.eof, len(content) < most, self._inner.unused_data
        return content


def _zstd(file: Any) -> Iterator[bytes]:
    for name in _ZSTD_MODULES:
        with contextlib.suppress(ImportError):
            zstd = importlib.import_module(name)
            options = {zstd.DecompressionParameter.window_log_max: _LONGEST_WINDOW}
            return _streams(lambda: zstd.ZstdDecompressor(options=options), file)  # noqa: B023
    return _read_out(pa.CompressedInputStream(file, "zstd"))


def _lz4(file: Any) -> Iterator[bytes]:
    """As the `lz4` program writes it, or as Hadoop does."""
    is_framed = file.read(len(_LZ4_FRAME)) == _LZ4_FRAME
    file.seek(0)
    return _read_out(pa.CompressedInputStream(file, "lz4")) if is_framed else _hadoop_blocks(_lz4_chunk, file)


def _hadoop_blocks(decompress: Callable[[bytes, int], bytes], file: Any) -> Iterator[bytes]:
    """A block is its plain size, and then chunks, each after its own size. Hadoop ends a cut-off file quietly."""
    while header := file.read(4):
        [left] = struct.unpack(">I", header)
        while left > 0:
            [size] = struct.unpack(">I", file.read(4))
            chunk = file.read(min(size, _LARGEST_HADOOP_CHUNK))
            if len(chunk) < size:
                raise EOFError("it ends inside a block")
            content = decompress(chunk, min(left, _LARGEST_HADOOP_CHUNK))
            left -= len(content)
            yield content


def _snappy_chunk(chunk: bytes, most: int) -> bytes:
    size = 0
    for place, byte in enumerate(chunk[:5]):  # it starts with its plain size, seven bits a byte
        size |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            break
    return pa.decompress(chunk, min(size, most), "snappy", asbytes=True)


def _lz4_chunk(chunk: bytes, most: int) -> bytes:
    """Its plain size is recorded nowhere, and pyarrow does not tell it: it is the least room that will do."""
    too_little, enough, guess = 0, most, most - 1  # most chunks are their block's only one
    while enough - too_little > 1:
        try:
            pa.decompress(chunk, guess, "lz4_raw")
            enough = guess
        except OSError:
            too_little = guess
        guess = (too_little + enough) // 2
    return pa.decompress(chunk, enough, "lz4_raw", asbytes=True)


_DECOMPRESSORS: dict[str, Callable[[Any], Iterator[bytes]]] = {
    "gzip": lambda file: _read_out(gzip.GzipFile(fileobj=file, mode="rb")),
    "bzip2": functools.partial(_streams, bz2.BZ2Decompressor),
    "xz": functools.partial(_streams, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)),
    "deflate": functools.partial(_streams, _Inflater),
    "zstd": _zstd,
    "lz4": _lz4,
    "snappy": functools.partial(_hadoop_blocks, _snappy_chunk),
}


def whole(file: Any, name: str, codec: str | None) -> Iterator[bytes]:
    return between_characters(_read_out(file) if codec is None else _decompressed(file, name, codec))


def _decompressed(file: Any, name: str, codec: str) -> Iterator[bytes]:
    waiting: list[bytes] = []
    done = given = 0
    try:
        for chunk in _DECOMPRESSORS[codec](file):
            waiting.append(chunk)
            done += len(chunk)
            if done - given >= CHUNK_BYTES:
                yield b"".join(waiting)
                waiting, given = [], done
    except Exception as error:  # each library has its own
        if "too much memory" in str(error):
            raise InputError(
                f"{name} was packed with a long window; `pip install backports.zstd` on the executors"
            ) from None
        raise InputError(
            f"cannot unpack {name} past its first {done:,} bytes: it is damaged or cut off "
            f"({str(error).strip()[:100]}); fetch it again, or remove it"
        ) from None
    if done > given:
        yield b"".join(waiting)


def split(file: Any, start: int, stop: int) -> Iterator[bytes]:
    """The lines that begin from `start` to before `stop`."""
    return between_characters(_lines_between(file, start, stop))


def _lines_between(file: Any, start: int, stop: int) -> Iterator[bytes]:
    at, is_inside = max(start - 1, 0), start == 0
    file.seek(at)
    while (is_inside or at < stop - 1) and (chunk := file.read(min(CHUNK_BYTES, max(stop - at, 1 << 16)))):
        first = 0 if is_inside else chunk.find(b"\n", 0, stop - 1 - at) + 1
        is_inside = is_inside or first > 0
        last = chunk.find(b"\n", max(stop - 1 - at, 0)) + 1
        if is_inside:
            yield chunk[first : last or None]
            if last:
                return
        at += len(chunk)


def between_characters(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """So that each can be checked for UTF-8 by itself."""
    carried = b""
    for chunk in chunks:
        chunk = carried + chunk if carried else chunk
        whole_characters = chunk.rstrip(_WIDE_BYTES) or chunk
        carried = chunk[len(whole_characters) :]
        yield whole_characters
    if carried:
        yield carried
