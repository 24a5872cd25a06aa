"""Files as people save them: all of each is read as it was meant, or the command names the cause."""

import bz2
import io
import json
import lzma

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from tests.cli.test_commands import stored
from tests.cli.test_inputs import write_table
from tests.cli.test_more_commands import write_lines
from tests.helpers import texts

ONE, TWO, THREE = (f"The {word} harbour repairs a {word} workshop near the market." for word in ("old", "new", "far"))


def gone(output):
    return {row["id"]: row["duplicate_of"] for row in stored(output / "removed")}


def test_every_stream_of_a_compressed_file_is_read_or_it_is_refused(command, tmp_path):
    lines = [json.dumps({"text": f"row {number}"}).encode() + b"\n" for number in range(100)]
    first, rest = b"".join(lines[:10]), b"".join(lines[10:])
    (tmp_path / "padded.jsonl.xz").write_bytes(lzma.compress(first) + bytes(4) + lzma.compress(rest))
    command("dedup @padded.jsonl.xz @out")
    assert len(stored(tmp_path / "out/kept")) == 100
    (tmp_path / "damaged.jsonl.bz2").write_bytes(bz2.compress(first) + b"BZh9?" + bz2.compress(rest)[5:])
    assert "cannot unpack damaged.jsonl.bz2" in command("dedup @damaged.jsonl.bz2 @no", status=2).err


def test_every_stream_of_an_arrow_file_is_read(command, tmp_path):
    content = io.BytesIO()
    for text in (ONE, TWO):
        with pa.ipc.new_stream(content, pa.schema({"text": pa.string()})) as writer:
            writer.write_table(pa.table({"text": [text]}))
    (tmp_path / "joined.arrow").write_bytes(content.getvalue())
    command("dedup @joined.arrow @out")
    assert [row["text"] for row in stored(tmp_path / "out/kept")] == [ONE, TWO]


@pytest.mark.spark
@pytest.mark.parametrize("codec", ["lz4", "snappy", "deflate"])
def test_what_spark_compresses_is_read_whole(command, spark, tmp_path, codec):
    values = [ONE, " ".join(map(str, range(150_000))), TWO]  # the long one takes several of Hadoop's chunks
    texts(spark, values).write.option("compression", codec).json(str(tmp_path / "in"))
    command("dedup @in @out")
    assert [row["text"] for row in stored(tmp_path / "out/kept")] == values


def test_a_page_with_a_wrong_checksum_is_refused(command, tmp_path):
    path = tmp_path / "in.parquet"
    table = pa.table({"id": [1, 2], "text": [ONE, TWO]})
    pq.write_table(table, path, compression="none", write_page_checksum=True, write_statistics=False)
    path.write_bytes(path.read_bytes().replace(b"old harbour", b"odd harbour"))
    assert "in.parquet: it is damaged" in command("dedup @in.parquet @out", status=2).err


def test_so_is_a_damaged_file_of_an_index(spark, tmp_path):
    index = bcs.SketchIndex.build(texts(spark, {"the row's id": ONE}, "string"), "text", tmp_path / "index")
    [path] = tmp_path.glob("index/batches/*/_sets/*.parquet")
    path.write_bytes(path.read_bytes().replace(b"the row's id", b"the cow's id"))
    for checksums in tmp_path.rglob("*.crc"):  # Hadoop's, which a copy to another disk leaves behind
        checksums.unlink()
    with pytest.raises(bcs.InputError, match=f"{path.name}: it is damaged"):
        bcs.find_duplicates(texts(spark, {"new": f"{ONE} Again."}, "string"), "text", against=index)


def test_no_encoding_is_guessed(command, tmp_path):
    (tmp_path / "czech.csv").write_bytes("id,text\n1,Přeji vám hezký den\n".encode("cp1250"))
    (tmp_path / "stray.jsonl").write_bytes(b'{"text": "a"}\n{"text": "\x96"}\n' + '{"text": "é"}\n'.encode())
    for name in ("czech.csv", "stray.jsonl"):
        said = command(f"dedup @{name} @out", status=2).err
        assert f"{name}, line 2" in said and "--encoding" in said
    command("dedup @czech.csv @out --encoding cp1250")
    assert stored(tmp_path / "out/kept") == [{"id": "1", "text": "Přeji vám hezký den"}]


def test_a_row_is_not_taken_for_the_header(command, tmp_path):
    (tmp_path / "pandas.csv").write_text(f",type,body\n0,text,{ONE}\n1,image,{TWO}\n2,text,{THREE}\n")
    assert "the input has: id, _c0, type, body" in command("dedup @pandas.csv @out", status=2).err
    command("dedup @pandas.csv @out --column body")
    assert [row["body"] for row in stored(tmp_path / "out/kept")] == [ONE, TWO, THREE]


def test_files_without_a_header(command, tmp_path):
    (tmp_path / "in.csv").write_text(f"{ONE}\n{TWO}\n{ONE}\n")
    (tmp_path / "in.tsv").write_text(f"2\t{ONE}\t0.9\nb\t{TWO}\t0.8\nc\t{ONE}\t0.7\n")
    for name, flags in (("in.csv", ""), ("in.tsv", "--column 2")):
        assert "pass --no-header" in command(f"dedup @{name} @out {flags}", status=2).err.splitlines()[-1]
        command(f"dedup @{name} @out-{name} --no-header {flags}")
        assert gone(tmp_path / f"out-{name}") == {f"{name}:000000003": f"{name}:000000001"}
    assert stored(tmp_path / "out-in.tsv/kept")[0] == {"id": "in.tsv:000000001", "1": "2", "2": ONE, "3": "0.9"}


def test_records_inside_an_object(command, tmp_path):
    rows = [{"text": text} for text in (ONE, TWO, THREE, ONE)]
    (tmp_path / "wrapped.json").write_text(json.dumps({"version": 1.5, "data": rows, "next": None}, indent=1))
    (tmp_path / "deep.json").write_text(json.dumps({"result": {"items": rows}}))
    (tmp_path / "lists.json").write_text(json.dumps({"text": [ONE, TWO]}))
    for flags, message in [
        ("@wrapped.json @out --column data.text", "pass --records data --column text"),
        ("@deep.json @out", "pass --records result.items"),
        ("@lists.json @out", "a list of texts"),
        ("@wrapped.json @out --records rows", "it has: version, data, next"),
    ]:
        assert message in command("dedup", flags, status=2).err
    command("dedup @wrapped.json @whole --records . --column data.text")
    assert len(stored(tmp_path / "whole/kept")) == 1
    command("dedup @wrapped.json @out --records data")
    assert gone(tmp_path / "out") == {"wrapped.json:000000004": "wrapped.json:000000001"}
    command("decontaminate @deep.json @clean --records result.items --items @wrapped.json --item-records data")
    assert len({row["id"] for row in stored(tmp_path / "clean/removed")}) == 4


def test_ids_that_are_numbers_sort_as_numbers(command, tmp_path):
    (tmp_path / "in.csv").write_text(f"id,text\n10,{ONE}\n9,{ONE}\n-3,{TWO}\n-20,{TWO}\n")
    command("dedup @in.csv @out")
    assert gone(tmp_path / "out") == {"10": "9", "-3": "-20"}
    command("cluster @in.csv @clusters")
    assert {row["cluster_id"] for row in stored(tmp_path / "clusters")} == {"9", "-20"}
    command("rank @in.csv @ranks -k 1")
    assert {row["id"] for row in stored(tmp_path / "ranks")} == {"9", "-20"}


def test_a_streaming_sink_has_only_the_files_that_its_log_lists(command, tmp_path):
    def log(name, *files):
        entries = ({"path": (tmp_path / "sink" / file).as_uri(), "size": 1, "action": "add"} for file in files)
        (tmp_path / "sink/_spark_metadata" / name).write_text("\n".join(["v1", *map(json.dumps, entries)]))

    for number in range(3):
        write_table(tmp_path / f"sink/day=a b/part-{number}.parquet", id=[number], text=[f"row {number}"])
    (tmp_path / "sink/_spark_metadata").mkdir()
    log("9.compact", "day=a b/part-0.parquet")
    log("10", "day=a b/part-2.parquet")
    (tmp_path / "sink").rename(tmp_path / "moved")
    for path in ("moved", "moved/*/*.parquet"):
        command(f"dedup @{path} @out --overwrite")
        assert [(row["id"], row["day"]) for row in stored(tmp_path / "out/kept")] == [(0, "a b"), (2, "a b")]
    (tmp_path / "moved/day=a b/part-2.parquet").unlink()
    assert "part-2.parquet is missing" in command("dedup @moved @no", status=2).err


@pytest.mark.classic
def test_a_sink_that_spark_has_written(command, spark, tmp_path):
    write_table(tmp_path / "source/a.parquet", id=[1, 2], text=[ONE, TWO])
    stream = spark.readStream.schema("id long, text string").parquet(str(tmp_path / "source")).writeStream
    stream = stream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    stream.start(str(tmp_path / "the sink")).awaitTermination()
    write_table(tmp_path / "the sink/part-of-a-failed-task.parquet", id=[3], text=[THREE])
    command("dedup", ["@the sink"], "@out")
    assert [row["id"] for row in stored(tmp_path / "out/kept")] == [1, 2]


@pytest.mark.parametrize("layout", ["data/{}-00000-of-00001.parquet", "{}/0000.parquet", "squad_{}.parquet"])
def test_test_outlasts_validation_and_that_train(command, tmp_path, layout):
    for split, values in {"train": [ONE, TWO, THREE], "validation": [ONE, TWO], "test": [ONE]}.items():
        write_table(tmp_path / "hub" / layout.format(split), text=values)
    command("dedup @hub @out")
    kept = {(row["text"], row["split"]) for row in stored(tmp_path / "out/kept")}
    assert kept == {(ONE, "test"), (TWO, "validation"), (THREE, "train")}
    command("split @hub @anew --weights a=1,b=1")
    assert {row["split"] for row in stored(tmp_path / "anew")} <= {"a", "b"}


def test_a_link_in_hugging_faces_cache_has_the_format_of_its_name(command, tmp_path):
    write_table(tmp_path / "blobs/9f86d081", text=[ONE, ONE])
    (tmp_path / "train.parquet").symlink_to("blobs/9f86d081")
    command("dedup @train.parquet @out")
    assert gone(tmp_path / "out") == {"train.parquet:000000002": "train.parquet:000000001"}


def test_results_whose_made_ids_collide_are_cleaned_together(command, tmp_path):
    for source, values in {"web": [ONE, TWO], "forum": [THREE, ONE]}.items():
        (tmp_path / source).mkdir()
        write_lines(tmp_path / source / "train.jsonl", [{"text": text} for text in values])
        command(f"dedup @{source}/train.jsonl @each/{source}")
    assert 'new ones are made in "id_2"' in command("dedup @each/*/kept @out").err
    kept = {(row["id"], row["text"]) for row in stored(tmp_path / "out/kept")}
    assert kept == {("train.jsonl:000000001", THREE), ("train.jsonl:000000002", ONE), ("train.jsonl:000000002", TWO)}


@pytest.mark.parametrize(
    ("first", "second", "keepers"),
    [
        ("a.parquet", "b.parquet", [1, 2]),
        ("a.parquet", "same-ids.parquet", ["a.parquet:1", "same-ids.parquet:1"]),
        ("a.parquet", "b.csv", ["a.parquet:1", "b.csv:b.csv:000000002"]),
        ("a.index", "b.index", [1, 2]),
        ("a.index", "same-ids.parquet", ["a.index:1", "same-ids.parquet:1"]),
    ],
)
def test_every_reference_counts(command, tmp_path, first, second, keepers):
    write_table(tmp_path / "in.parquet", id=[7, 8, 9], text=[f"{ONE} Again.", f"{TWO} Again.", THREE])
    for name, row, text in [("a", 1, ONE), ("b", 2, TWO), ("same-ids", 1, TWO)]:
        write_table(tmp_path / f"{name}.parquet", id=[row], text=[text])
        if f"{name}.index" in (first, second):
            command(f"index @{name}.parquet @{name}.index")
    (tmp_path / "b.csv").write_text(f"text\n{TWO}\n")
    command(f"dedup @in.parquet @out --against @{first} --against @{second} --audit 5")
    named = [one if isinstance(one, int) else f"{tmp_path}/{one}" for one in keepers]
    assert [tuple(row.values()) for row in stored(tmp_path / "out/removed")] == [
        (7, named[0], 6 / 7, True),
        (8, named[1], 6 / 7, True),
    ]


@pytest.mark.parametrize(
    "flags",
    [
        "dedup --threshold 0.5 --threshold 0.9",
        "dedup --id a --id-col b",
        "dedup --option a=1 --option a=2",
        "rank --queries @a --queries @b",
        "decontaminate --items @notes.jsonl --item-id id --item-id stars",
    ],
)
def test_a_flag_with_one_value_is_not_given_two(command, flags):
    name, _, flags = flags.partition(" ")
    assert "twice" in command(name, "@notes.jsonl @out", flags, status=2).err


def test_but_it_may_be_repeated(command):
    command("plan @notes.jsonl --threshold 0.5 --threshold .5")


def test_input_past_the_limits_on_width_and_nesting_is_refused(command, tmp_path):
    names = [f"c{number}" for number in range(5001)]
    write_lines(tmp_path / "wide.jsonl", [{"text": ONE, name: 1} for name in names])
    (tmp_path / "wide.csv").write_text(",".join(["text", *names]) + "\n")
    write_table(tmp_path / "wide.parquet", **{name: [1] for name in names})
    deep = 1
    for _ in range(31):
        deep = {"inner": deep}
    write_table(tmp_path / "deep.parquet", text=[ONE], deep=[deep])
    for name in ("wide.jsonl", "wide.csv", "wide.parquet"):
        assert "the limit is 5,000" in command(f"dedup @{name} @out", status=2).err
    assert "nests over 30 levels" in command("dedup @deep.parquet @out", status=2).err
    command("dedup @wide.jsonl @out --output-format jsonl")
    assert len(next(tmp_path.glob("out/kept/part*")).read_text().splitlines()) == 1
