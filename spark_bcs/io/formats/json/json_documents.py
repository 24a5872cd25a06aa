"""JSON whose records span lines: an array, indented objects, or an array inside an object. It is read as a stream."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence

from spark_bcs.errors import InputError
from spark_bcs.io.formats import records
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.records import Block

_BETWEEN = re.compile(r"[\s,:\ufeff]*")
_READ_CHARACTERS = 1 << 20
_KEYS_SHOWN = 10


def records_in(text: Text, block: Block, path: Sequence[str]) -> Iterator[str]:
    """Each record's text. `path` leads to their array in each top-level object; with none, they are at the top."""
    reader = _Reader(text, block)
    while start := reader.peek():
        if path and start != "{":
            raise InputError(
                f"{block.name} has {start!r} where --records needs a JSON object; mend it, or leave the flag out"
            )
        if path:
            yield from reader.records_under(path)
        elif start == "[":
            block.is_array = True
            yield from reader.elements()
        else:
            yield reader.record()


class _Reader:
    """After an error there is no telling where the next record starts, so each stops the file."""

    def __init__(self, text: Text, block: Block) -> None:
        self._stream, self._block = text.open(newline=None, by_line=False), block
        self._decoder = json.JSONDecoder(strict=False)
        self._buffer, self._at, self._count = "", 0, 0

    def peek(self) -> str:
        """The next value's first character, or a closing bracket; "" at the end."""
        while True:
            self._at = _BETWEEN.match(self._buffer, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._buffer) or not self._read_more():
                return self._buffer[self._at : self._at + 1]

    def record(self) -> str:
        found = self._value()
        self._count += 1
        return found

    def elements(self) -> Iterator[str]:
        for _ in self._members("]"):
            yield self.record()

    def records_under(self, path: Sequence[str]) -> Iterator[str]:
        keys = []
        for _ in self._members("}"):
            keys.append(json.loads(self._value(), strict=False))
            if keys[-1] != path[0]:
                self._value()
            elif self.peek() != ("{" if path[1:] else "["):
                raise InputError(
                    f"the field {path[0]!r} of {self._block.name} is no {'object' if path[1:] else 'array'}; "
                    "give --records the path of the array that has a record for each row"
                )
            else:
                yield from self.records_under(path[1:]) if path[1:] else self.elements()
        if path[0] not in keys:
            shown = ", ".join(map(str, keys[:_KEYS_SHOWN]))
            raise InputError(f"{self._block.name} has no field {path[0]!r} for --records; it has: {shown}")

    def _members(self, closing: str) -> Iterator[None]:
        """Steps through the array or object that opens here. The caller reads each member."""
        self._at += 1
        while (start := self.peek()) != closing:
            if not start:
                raise self._invalid(f"the {'array' if closing == ']' else 'object'} never closes")
            yield
        self._at += 1

    def _value(self) -> str:
        self.peek()
        while True:
            try:
                end = self._decoder.raw_decode(self._buffer, self._at)[1]
            except RecursionError:
                raise InputError(f"{self._block.name}, record {self._count + 1}: {records.TOO_DEEP}") from None
            except ValueError as error:
                if not self._read_more():
                    raise self._invalid(getattr(error, "msg", error)) from None
                continue
            # A number near the buffer's end may go on, as in "1." and "5".
            may_go_on = end + 2 >= len(self._buffer) and self._buffer[end - 1].isdigit()
            if not may_go_on or not self._read_more():
                start, self._at = self._at, end
                return self._buffer[start:end]

    def _read_more(self) -> bool:
        held = len(self._buffer) - self._at
        if held > records.RECORD_BYTES:
            place = f"record {self._count + 1}, if it is valid JSON and no wrapper that needs --records,"
            raise records.too_long(self._block, place)
        more = self._stream.read(max(_READ_CHARACTERS, min(held, records.RECORD_BYTES + 1 - held)))
        if more:
            self._buffer, self._at = self._buffer[self._at :] + more, 0
        return bool(more)

    def _invalid(self, reason: object) -> InputError:
        return InputError(f"{self._block.name} is not valid JSON at record {self._count + 1} ({reason}); mend it")
