"""Source code to token hashes. The bytes are taken as they are, so there is no folding."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.plain.text.folding import decode
from spark_bcs.kernels.plain.text.tokens import hash_spans
from spark_bcs.kernels.text import unicode

_BLANK, _WORD, _LONE, _REST_OF_LONE = range(4)
_ASCII = bytes(
    _BLANK if chr(byte).isspace() else _WORD if chr(byte).isalnum() or byte == ord("_") else _LONE
    for byte in range(256)
)


def code_hashes(offsets: np.ndarray, data: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    classes = np.frombuffer(bytearray(b"\0" + data.tobytes() + b" ").translate(_ASCII), np.uint8)
    classes[0] = _BLANK
    before, here = classes[:-1], classes[1:]
    row_start = np.zeros(len(data) + 4, bool)
    row_start[offsets] = True
    wide = np.flatnonzero(data >= 0x80)
    places, points, lengths = decode(data, wide, row_start)
    kind = kinds[points]
    rest = np.where(kind == unicode.WORD, _WORD, np.where(kind == unicode.SPACE, _BLANK, _REST_OF_LONE))
    here[wide] = np.repeat(rest, lengths)
    here[places[rest == _REST_OF_LONE]] = _LONE
    first = (here == _LONE) | (here == _WORD) & ((before != _WORD) | row_start[: len(here)])
    starts, stops = np.flatnonzero(first), np.flatnonzero((before != _BLANK) & (first | (here == _BLANK)))
    return np.searchsorted(starts, offsets), hash_spans(data, starts, stops - starts)
