"""Any bytes give rows or an InputError. SPARK_BCS_FUZZ_ROUNDS makes a longer run of it."""

import bz2
import gzip
import io
import itertools
import json
import lzma
import os
import random
import struct
import sys
import zlib

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_bcs import InputError
from spark_bcs.io.formats import records, unpacking
from spark_bcs.io.formats.blocks import PARSERS, parse_block
from spark_bcs.io.formats.json import json_survey
from spark_bcs.io.formats.records import Block, Dialect
from tests.io.parsers import json_rows, parse, wet

ROUNDS = int(os.environ.get("SPARK_BCS_FUZZ_ROUNDS", "400"))
RECORD = {"id": 1, "text": "é a", "meta": {"tags": ["x", None], "p": 0.5}}
SEEDS = {
    "csv": [
        b'id,text\r\n1,"a ""b""\nc"\r\n2,d\r\n',
        b"sep=;\nTitle\n\nid;text\n1;\xe9\n",
        b"id,text\n" + b"1,a\n" * 300,
    ],
    "tsv": [b"id\ttext\n1\ta\n2\tb\n"],
    "json": [(json.dumps(RECORD) + "\n").encode() * 5, json.dumps([RECORD] * 2, indent=1).encode()],
    "text": [b"a\r\nb\n", "é\n".encode("utf-16")],
    "files": [b"int x;\n", "é\n".encode("utf-32")],
    "libsvm": [b"+1 qid:3 3:0.5 4:1e3 # c\n-1 2:1\n", b"1" + b" 7:1234" * 60],
    "uci": [b"3\n9\n3\n1 2 1\n1 5 4\n3 2 1\n"],
    "wet": [wet(["a page", "é"])],
}
PIECES = [*(bytes([byte]) for byte in b'\0\n\r\t "\\,:;{}[]-.e19\x80\xe9\xff'), b"\xef\xbb\xbf", b"\xff\xfe", b"NaN"]
PIECES += [b"null", b"\\ud83d", b"9" * 30, b"9" * 5000, b"[" * 2000, "٣".encode(), b"\xed\xa0\x80"]
PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "deflate": zlib.compress,
    "lz4": lambda content: pa.compress(content, "lz4", asbytes=True),
}


def mutated(chance, content):
    for _ in range(chance.randrange(1, 5)):
        at, other = chance.randrange(len(content) + 1), chance.randrange(len(content) + 1)
        piece = chance.choice([chance.choice(PIECES), content[other : other + 20], chance.randbytes(1), b""])
        content = content[:at] + piece + content[at + chance.choice([0, 0, 1, 1, 8, 1000]) :]
    return content


@pytest.mark.parametrize("kind", PARSERS)
def test_any_bytes_give_rows_or_an_input_error(kind, monkeypatch):
    monkeypatch.setattr(json_survey, "_LEARNING_LINES", 1)
    chance, read = random.Random(kind), 0
    for _ in range(ROUNDS):
        content, size = mutated(chance, chance.choice(SEEDS[kind])), chance.choice([7, 64, 1 << 20])
        try:
            if kind == "json":
                json_rows(content, size, fields=chance.choice([None, ("id",)]))
            else:
                parse(content, kind, size=size)
            read += 1
        except InputError as error:
            assert "changed while" not in str(error), content
        except Exception as error:
            raise AssertionError(content) from error
    assert read


@given(st.lists(st.binary(max_size=6), max_size=12).map(b"\n".join), st.sets(st.integers(1, 60)))
def test_splits_share_out_the_lines(content, cuts):
    edges = [0, *sorted(cut for cut in cuts if cut < len(content)), len(content)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unpacking, "CHUNK_BYTES", 3)
        found = [b"".join(unpacking.split(io.BytesIO(content), *ends)) for ends in zip(edges, edges[1:])]
    assert b"".join(found) == content
    assert all(one.endswith(b"\n") for one in [*filter(None, found)][:-1])


@pytest.mark.parametrize("with_library", [True, False])
@pytest.mark.parametrize("codec", PACKERS)
def test_packed_files_may_be_joined_but_not_cut_off(codec, with_library, monkeypatch):
    if not with_library:
        monkeypatch.setattr(unpacking, "_ZSTD_MODULES", ())
    content = random.Random(0).randbytes(200).hex().encode()
    packed = PACKERS[codec](content)
    assert b"".join(unpacking.whole(pa.BufferReader(packed * 2), "f", codec)) == content * 2
    for end in range(12, len(packed), 7):
        with pytest.raises(InputError, match=r"cannot unpack f past its first .* bytes: it is damaged or cut off"):
            list(unpacking.whole(pa.BufferReader(packed + packed[:end]), "f", codec))


def unpacked(content, codec):
    return b"".join(unpacking.whole(pa.BufferReader(content), "f", codec))


@pytest.mark.parametrize("codec", ["gzip", "bzip2", "xz", "zstd", "deflate"])
def test_padding_between_streams_ends_nothing_and_damage_in_a_later_one_is_refused(codec, monkeypatch):
    if codec == "zstd" and sys.version_info < (3, 14):
        pytest.importorskip("backports.zstd")
    monkeypatch.setattr(unpacking, "_COMPRESSED_CHUNK_BYTES", 16)
    monkeypatch.setattr(unpacking, "CHUNK_BYTES", 50)
    content = random.Random(0).randbytes(100).hex().encode() + b"a" * 500
    packed = PACKERS[codec](content)
    assert unpacked(packed + bytes(4) + packed + bytes(64) + packed + bytes(8), codec) == content * 3
    for at in range(2 if codec in ("gzip", "deflate") else 4):
        with pytest.raises(InputError, match="damaged or cut off"):
            unpacked(packed + packed[:at] + b"?" + packed[at + 1 :] + packed, codec)
    for rubbish in (packed + b"rubbish", bytes(100)):
        with pytest.raises(InputError, match="damaged or cut off"):
            unpacked(rubbish, codec)


@pytest.mark.parametrize(("codec", "raw"), [("snappy", "snappy"), ("lz4", "lz4_raw")])
def test_hadoops_blocks_are_read_and_may_not_be_cut_off(codec, raw):
    def block(*chunks):
        packed = [pa.compress(chunk, raw, asbytes=True) for chunk in chunks]
        return struct.pack(">I", sum(map(len, chunks))) + b"".join(struct.pack(">I", len(one)) + one for one in packed)

    chunks = [random.Random(size).randbytes(size).hex().encode() * 3 for size in (40, 90, 7)]
    first, second = block(chunks[0]), block(*chunks[1:])
    assert unpacked(first + second + block(), codec) == b"".join(chunks)
    for end in range(1, len(second)):
        with pytest.raises(InputError, match="damaged or cut off"):
            unpacked(first + second[:end], codec)


@pytest.mark.parametrize(
    ("kind", "start", "piece"),
    [
        ("json", b'{"text":"', b"a"),
        ("json", b'[{"text":"', b"a"),
        ("csv", b'id,text\n1,"', b"a\n"),
        ("csv", b"", b"a"),
        ("text", b"", b"a"),
        ("files", b"", b"a\n"),
        ("wet", b"WARC/1.0\r\nContent-Length: 99999999999\r\n\r\n", b"a"),
    ],
)
def test_an_endless_record_is_refused(kind, start, piece, monkeypatch):
    monkeypatch.setattr(records, "RECORD_BYTES", 1 << 20)
    endless = itertools.chain([start], itertools.repeat(piece * 4096))
    with pytest.raises(InputError, match="longer than 1 MiB, the limit for one record"):
        list(parse_block(kind, Dialect(), Block("f"), endless))
