"""Changing one string in a line of JSON, and leaving every other byte as it is."""

from __future__ import annotations

import json
import re
from collections.abc import Callable

from spark_bcs.errors import InputError
from spark_bcs.io.formats.json.json_lines import STRING

# A name with its colon, a string, or a bracket. Numbers and the like need no looking at.
_PIECES = re.compile(rf"({STRING})(\s*:)?|[\[\]{{}}]", re.DOTALL)
_DECODER = json.JSONDecoder(strict=False)


def with_changed_string(line: bytes, path: list[str], change: Callable[[str], str]) -> bytes:
    """`path` has the names of the fields that lead to it."""
    record = bytes(line).decode()
    names: list[str | None] = []  # for each open object the name of its present field, and for an array None
    for piece in _PIECES.finditer(record):
        if piece[2]:
            names[-1] = _DECODER.decode(piece[1])
        elif piece[1] and names == path:
            spelt = json.dumps(change(_DECODER.decode(piece[1])), ensure_ascii=piece[1].isascii())
            # Half of a surrogate pair gets back its escape.
            return f"{record[: piece.start()]}{spelt}{record[piece.end() :]}".encode(errors="backslashreplace")
        elif piece[0] in ("{", "["):
            names.append(None)
        elif piece[0] in ("}", "]"):
            names.pop()
    raise InputError(
        f'the field "{".".join(path)}" is no string in the record {record[:80]!r}, so it cannot be trimmed'
    )
