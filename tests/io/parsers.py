"""Running the parsers as a task does, on chunks of a chosen size."""

import io
import json

import pyarrow as pa

from spark_bcs.io.formats import unpacking
from spark_bcs.io.formats.blocks import parse_block
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.json.json_rows import Typing
from spark_bcs.io.formats.records import Block, Dialect


def chunks(content, size=1 << 20):
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return unpacking.between_characters(iter(lambda: file.read(size), b""))


def parse(content, kind="csv", whole=True, size=1 << 20, **dialect):
    """The block's summary, and its records."""
    batches = parse_block(kind, Dialect(**dialect), Block("f", 0, whole), chunks(content, size))
    *records, last = pa.Table.from_batches(batches).to_pylist()
    return json.loads(last["summary"]), records


def json_rows(content, size=1 << 20, **dialect):
    """After both reads: the shape, each good line's fields and text by its number, and each other one's problem."""
    summary, malformed = parse(content, "json", size=size, **dialect)
    shape, problems = summary["shape"] or {}, {one["line"]: one["problem"] for one in malformed}
    block, rows, typing = Block("f"), {}, Typing(shape, [], True)
    for columns in typing.rows(Text(chunks(content, size), block, None), block, Block(**summary), set(problems)):
        assert [column.type for column in columns] == typing.types
        for column in columns:
            column.validate(full=True)
        for number, *values, line in zip(*(column.to_pylist() for column in columns)):
            rows[number] = dict(zip(shape, values)), line
    return shape, rows, problems


def wet(pages):
    def record(kind, content, *headers):
        lines = ["WARC/1.0", f"WARC-Type: {kind}", "WARC-Date: 2024-03-09T10:11:12Z", *headers]
        return "\r\n".join([*lines, f"Content-Length: {len(content.encode())}", "", content, "", ""]).encode()

    return record("warcinfo", "description: some pages\r\n") + b"".join(
        record("conversion", page, f"WARC-Record-ID: <urn:uuid:{at}>", f"WARC-Target-URI: https://example.org/{at}")
        for at, page in enumerate(pages)
    )
