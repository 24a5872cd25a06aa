"""Corpora as people have them."""

import gzip
import json
import random
import sys

import pyarrow as pa
import pytest

from tests import brute
from tests.cli.test_commands import stored
from tests.cli.test_more_commands import write_lines
from tests.conftest import SAIL
from tests.helpers import configured, contents
from tests.io.parsers import wet

ONE, OTHER = (" ".join(brute.words(24, tag)) for tag in "ab")
THREE = [{"id": row, "text": text} for row, text in enumerate([ONE, OTHER, ONE], 1)]


def gone(folder):
    return [row["id"] for row in stored(folder / "removed")]


def unpacked(file):
    return pa.input_stream(str(file)).read()


def kept_bytes(folder):
    return b"".join(map(unpacked, sorted(folder.glob("kept/part-*.json*"))))


def report(folder):
    return json.loads((folder / "report.json").read_text())


def test_several_columns(command, tmp_path):
    write_lines(tmp_path / "in.jsonl", [{"id": one["id"], "question": one["text"], "answer": "yes"} for one in THREE])
    command("dedup @in.jsonl @out --column question --column answer")
    assert gone(tmp_path / "out") == [3]
    assert report(tmp_path / "out")["closest_removals"][0]["pieces"][0][0].endswith("\nyes")


def test_a_conversation_needs_no_flag_and_its_system_prompt_does_not_drown_it(command, tmp_path):
    def chat(row, question, answer):
        turns = [("system", " ".join(brute.words(400, "rule"))), ("user", question), ("assistant", answer)]
        return {"id": row, "messages": [{"role": role, "content": said} for role, said in turns], "source": "help desk"}

    chats = [chat(1, ONE, "yes it is so"), chat(2, OTHER, "no"), chat(3, ONE, OTHER), chat(4, OTHER, "no")]
    write_lines(tmp_path / "in.jsonl", chats)
    assert 'so "messages" is compared' in command("dedup @in.jsonl @out").err
    assert stored(tmp_path / "out/kept") == chats[:3]
    command("index @in.jsonl @index --roles user")
    # A list of parts in some turns, and a string in others.
    parts = [{"type": "text", "text": ONE}, {"type": "image_url", "image_url": {"url": "x"}}]
    new = [chat(5, parts[:1], "other"), chat(6, parts, "other")]
    write_lines(tmp_path / "new.jsonl", new)
    command("dedup @new.jsonl @new --against @index")
    assert [tuple(row.values())[:3] for row in stored(tmp_path / "new/removed")] == [(5, 1, 1.0)]
    write_lines(tmp_path / "two.jsonl", [{**chats[0], "source": ONE}])
    assert "any of messages, source could be the document" in command("plan @two.jsonl", status=2).err


def test_code_and_maths(command, tmp_path):
    sums = ["total = 31 + 4", "total = 31 - 4", "if (a < b) { return a; }", "if (a >= b) { return -a; }", "total=31+4"]
    write_lines(tmp_path / "in.jsonl", [{"id": row, "text": text} for row, text in enumerate(sums, 1)])
    assert "symbols" not in command("dedup @in.jsonl @out --shingle code:5").err
    assert gone(tmp_path / "out") == [5]
    assert "symbols" not in command("dedup @in.jsonl @signs").err and gone(tmp_path / "signs") == [5]
    said = command("dedup @in.jsonl @words --shingle word:5")
    assert "2 of 3 sampled removals differ from their kept row in symbols" in said.err
    assert [row["id"] for row in report(tmp_path / "words")["differing_in_symbols"]["removals"]] == [2, 4]
    assert "code:5" in (tmp_path / "words/report.html").read_text()
    assert "try --shingle code:5" in command("plan @in.jsonl").out
    assert "symbols" not in command("dedup @notes.jsonl @prose").err


def test_advice_keeps_unrelated_reads_apart(command, tmp_path):
    chance = random.Random(0)
    reads = ["".join(chance.choices("ACGT", k=600)) for _ in range(60)]
    write_lines(tmp_path / "in.jsonl", [{"text": read} for read in reads])
    advised = command("plan @in.jsonl").out.partition("try --shingle ")[2].split()[0]
    assert not brute.pairs({row: brute.shingles(read, advised) for row, read in enumerate(reads)}, 0.15)


UNEVEN = [
    f'{{"text": "{ONE}", "id": 1, "meta": {{"year": 2019, "price": 1.50, "tags": []}}}}\r\n',
    f' {{"id":2,"text":"{OTHER} \\ud83d", "meta": {{"year": "unknown", "Shelf colour": "caf\\u00e9 é"}} }} \n',
    f'{{"id": 3, "text": "{ONE}", "meta": null}}\n',
]


@pytest.mark.parametrize("compression", ["", "gzip", "zstd"])
def test_json_lines_pass_through(command, tmp_path, compression):
    (tmp_path / "in.jsonl").write_bytes("".join(UNEVEN).encode())
    command("dedup @in.jsonl @out --output-format jsonl", f"--compression {compression}" * bool(compression))
    assert kept_bytes(tmp_path / "out") == "".join(UNEVEN[:2]).encode()
    assert (tmp_path / "out/kept/_SUCCESS").exists()
    [removed] = tmp_path.glob("out/removed/part-*")
    assert json.loads(unpacked(removed)) == {"id": 3, "duplicate_of": 1, "jaccard": 1.0}
    assert removed.name.endswith({"": ".json", "gzip": ".json.gz", "zstd": ".json.zst"}[compression])


def test_added_fields_are_spliced_in(command, tmp_path):
    (tmp_path / "in/lang=en").mkdir(parents=True)
    (tmp_path / "in/lang=en/a.jsonl").write_bytes('{"text":"é","n":1.50} \r\n{ }\n\n{"n":2, "text":"é"}'.encode())
    command("dedup @in @out --output-format jsonl --mark --keep n:desc")
    added = '"id":"lang=en/a.jsonl:00000000{}","lang":"en","duplicate_of":{},"jaccard":{}'.format
    assert sorted(kept := b"".join(map(unpacked, tmp_path.glob("out/marked/part-*"))).decode().split("\n")) == sorted(
        [
            '{"text":"é","n":1.50,' + added(1, '"lang=en/a.jsonl:000000004"', 1.0) + "} \r",
            "{ " + added(2, "null", "null") + "}",
            '{"n":2, "text":"é",' + added(4, "null", "null") + "}",
            "",
        ]
    ), kept
    (tmp_path / "marked.jsonl").write_text('{"text":"a"}\n' * 100 + '{"text":"a","jaccard":1}\n')
    assert 'adds the column "jaccard"' in command("dedup @marked.jsonl @no --output-format jsonl --mark", status=2).err


def test_zstd_in_partitioned_folders_and_from_parquet(command, spark, tmp_path):
    chance = random.Random(1)
    given = [
        (row, chance.randbytes(2000).hex(), f"p{row % 3}") for row in range(3000)
    ]  # several rows of Spark's a file
    spark.createDataFrame(given, "id long, text string, part string").write.parquet(str(tmp_path / "in"))
    command("dedup @in @out --output-format jsonl --compression zstd --partition-by part")
    found = [
        (*json.loads(line).values(), file.parent.name[5:])
        for file in tmp_path.glob("out/kept/*/*.json.zst")
        for line in unpacked(file).splitlines()
    ]
    assert sorted(found) == given


def test_a_file_for_each_input_file(command, spark, tmp_path):
    lines = [json.dumps({"id": row, "text": f"row {row % 300}"}).encode() + b"\n" for row in range(310)]
    parts = {"a b.jsonl": lines[:280], "k=v/b.jsonl.gz": lines[280:290], "k=v/c.json.zst": lines[290:305]}
    parts |= {"all gone.jsonl.zst": lines[305:], "empty.jsonl": []}
    for name, own in parts.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        with pa.output_stream(str(tmp_path / "in" / name)) as file:
            file.write(b"".join(own))
    with configured(spark, files_maxPartitionBytes=3000):
        command("dedup @in @out --keep-files")
    assert {name: unpacked(tmp_path / "out/kept" / name) for name in contents(tmp_path / "out/kept")} == {
        "_SUCCESS": b"",
        **{name: b"".join(line for line in own if line in lines[:300]) for name, own in parts.items()},
    }
    command("dedup @in @parquet --keep-files --output-format parquet")
    counts = {file.name: len(stored(file)) for file in tmp_path.glob("parquet/kept/**/*.parquet")}
    assert counts == {"a b.parquet": 280, "b.parquet": 10, "c.parquet": 10, "all gone.parquet": 0, "empty.parquet": 0}
    (tmp_path / "in/empty.json").write_text("")
    assert "both empty.json and empty.jsonl" in command("dedup @in @no --keep-files --output-format csv", status=2).err


def test_one_packed_file_is_spread_over_the_cores_in_order(command, tmp_path):
    lines = [json.dumps({"text": f"row {row % 5000}"}).encode() + b"\n" for row in range(6000)]
    (tmp_path / "in.jsonl.gz").write_bytes(gzip.compress(b"".join(lines)))
    command("dedup @in.jsonl.gz @out --output-format jsonl --conf spark.bcs.limitScale=0.01")
    assert len(list(tmp_path.glob("out/kept/part-*"))) == (1 if SAIL else 2)  # Sail spreads it by the 16 MB
    assert [json.loads(line) for line in kept_bytes(tmp_path / "out").splitlines()] == [
        {"text": f"row {row}", "id": f"in.jsonl.gz:{row + 1:09}"} for row in range(5000)
    ]


def test_keys_that_differ_in_each_record(command, tmp_path):
    records = [{"id": row, "details": {"body": f"row {row % 2999}", f"key{row}": row}} for row in range(3000)]
    write_lines(tmp_path / "in.jsonl", records)
    command("dedup @in.jsonl @out --column details.body")
    assert [{**row, "details": json.loads(row["details"])} for row in stored(tmp_path / "out/kept")] == records[:-1]
    assert sum(map(len, contents(tmp_path / "out/kept").values())) < (tmp_path / "in.jsonl").stat().st_size


def test_a_long_window(command, tmp_path):
    zstd = pytest.importorskip("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 31})
    packed = packer.compress("".join(json.dumps(one) + "\n" for one in THREE).encode()) + packer.flush()
    (tmp_path / "in.jsonl.zst").write_bytes(packed)
    with pytest.raises(OSError, match="too much memory"):
        unpacked(tmp_path / "in.jsonl.zst")
    command("dedup @in.jsonl.zst @out")
    assert gone(tmp_path / "out") == [3]


def test_repeated_ids_have_a_way_out(command, tmp_path):
    write_lines(tmp_path / "in.jsonl", [{**one, "id": name} for one, name in zip(THREE, "aab")])
    assert "--new-ids" in command("dedup @in.jsonl @out", status=2).err
    assert "which the input has" in command("dedup @in.jsonl @out --new-ids text", status=2).err
    command("dedup @in.jsonl @out --new-ids row")
    assert gone(tmp_path / "out") == ["in.jsonl:000000003"]
    assert stored(tmp_path / "out/kept", "row") == [
        {"row": f"in.jsonl:00000000{one['id']}", **one, "id": "a"} for one in THREE[:2]
    ]


def test_a_reference_has_its_own_names_and_needs_no_ids(command, tmp_path):
    write_lines(tmp_path / "in.jsonl", [{**one, "id": float(one["id"] + 7)} for one in THREE])
    write_lines(tmp_path / "old.jsonl", [{"body": OTHER, "title": "x", "key": 0.5}])
    said = command("dedup @in.jsonl @out --against @old.jsonl --against-column body --audit 3")
    assert "2 removed and 0 missed" in said.out
    assert [tuple(row.values()) for row in stored(tmp_path / "out/removed")] == [
        (9.0, "old.jsonl:000000001", 1.0, True),
        (10.0, "8.0", 1.0, False),
    ]
    assert stored(tmp_path / "out/kept") == [{"id": 8.0, "text": ONE}]
    command("dedup @in.jsonl @named --against @old.jsonl --against-column body --against-id key")
    assert [row["duplicate_of"] for row in stored(tmp_path / "named/removed")] == [0.5, 8.0]


def test_wet(command, tmp_path):
    (tmp_path / "pages.warc.wet.gz").write_bytes(gzip.compress(wet([ONE, OTHER, ONE])))
    command("dedup @pages.warc.wet.gz @out")
    assert stored(tmp_path / "out/kept") == [
        {"id": f"<urn:uuid:{at}>", "url": f"https://example.org/{at}", "date": "2024-03-09T10:11:12Z", "text": text}
        for at, text in enumerate([ONE, OTHER])
    ]


def test_a_very_long_text_and_what_a_writer_left_behind(command, tmp_path):
    (tmp_path / "data/_temporary/0").mkdir(parents=True)
    write_lines(tmp_path / "data/a.jsonl", [{"id": 1, "text": "a" * 25_000_000, "html": "b" * 25_000_000}])
    write_lines(tmp_path / "data/_temporary/0/a.jsonl", [{"id": 2, "text": "unfinished"}])
    (tmp_path / "data/_common_metadata").write_bytes(b"PAR1")
    (tmp_path / "data/README.md").write_text("About the data")
    command("dedup @data/* @out")
    assert [len(row["text"] + row["html"]) for row in stored(tmp_path / "out/kept")] == [50_000_000]


def test_a_small_file_that_unpacks_to_a_huge_record(command, tmp_path):
    (tmp_path / "in.jsonl.zst").write_bytes(pa.compress(b"a" * (1 << 24), "zstd", asbytes=True) * 10_000)
    said = command("dedup @in.jsonl.zst @out", status=2).err
    assert "in.jsonl.zst: the line at byte 0 is longer than 256 MiB" in said and not (tmp_path / "out").exists()
