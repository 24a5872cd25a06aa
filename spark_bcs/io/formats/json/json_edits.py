"""Changing one string in a line of JSON, and leaving every other byte as it is."""

from __future__ import annotations

import json
import re
from collections.abc import Callable

from spark_bcs.errors import InputError

_QUOTE_OR_BRACKET = re.compile(r'["\[\]{}]')  # numbers and the like need no looking at
_COLON = re.compile(r"\s*:")
_DECODER = json.JSONDecoder(strict=False)


def with_changed_string(line: bytes, path: list[str], change: Callable[[str], str]) -> bytes:
    """`path` has the names of the fields that lead to it."""
    record, end = bytes(line).decode(), 0
    names: list[str | None] = []  # for each open object the name of its present field, and for an array None
    while found := _QUOTE_OR_BRACKET.search(record, end):
        start, end = found.span()
        if found[0] in "{[":
            names.append(None)
        elif found[0] in "}]":
            names.pop()
        else:
            string, end = _DECODER.raw_decode(record, start)
            if _COLON.match(record, end):
                names[-1] = string
            elif names == path:
                spelt = json.dumps(change(string), ensure_ascii=record[start:end].isascii())
                # Half of a surrogate pair gets back its escape.
                return f"{record[:start]}{spelt}{record[end:]}".encode(errors="backslashreplace")
    raise InputError(
        f'the field "{".".join(path)}" is no string in the record {record[:80]!r}, so it cannot be trimmed'
    )
