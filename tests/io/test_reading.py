import bz2
import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_bcs import InputError
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store
from spark_bcs.io.inputs.corpus import ReadOptions
from spark_bcs.io.inputs.reading import read_corpus
from tests.helpers import configured, rows


@pytest.fixture
def read(spark, tmp_path):
    def read(files, path="", column=None, **how):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, dict):
                pq.write_table(pa.table(content), tmp_path / name)
            else:
                (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        store, reading = (
            Store(engine_of(spark), Limits(), lambda name: None),
            ReadOptions(columns=(column,) if column else (), **how),
        )
        return read_corpus(store, engine_of(spark).files(), path if ":" in path else f"{tmp_path}/{path}", reading)

    with configured(spark, caseSensitive=True):
        yield read


def test_csv_files_that_differ_in_every_way_form_one_table(read):
    corpus = read(
        {
            "a.csv": 'ID,Text\n007,"x ""y""\r\nz"\n',
            "b.csv.gz": gzip.compress("Title\r\n text ;id;extra\r\né;7;1.0\r\n".encode("utf-16")),
            "deeper/c.CSV.bz2": bz2.compress("text,id\nü,true\n".encode("utf-8-sig")),
            "empty.csv": "",
        }
    )
    assert (corpus.df.columns, corpus.columns, corpus.id_col) == (["ID", "Text", "extra"], ["Text"], "ID")
    assert rows(corpus.df) == {("007", 'x "y"\r\nz', None), ("7", "é", "1.0"), ("true", "ü", None)}


def test_json_keeps_order_types_and_nesting(read):
    lines = [
        {"z": 2**63 - 1, "meta": {"body": "a", "tags": [1]}, "id": "007", "o": {}},
        {"id": 7, "meta": None, "Z": True},
    ]
    corpus = read({"a.jsonl": "\n".join(map(json.dumps, lines))}, column="meta.body")
    assert [json.loads(json.dumps(row.asDict(True))) for row in corpus.df.collect()] == [
        {"z": 2**63 - 1, "meta": {"body": "a", "tags": [1]}, "id": "007", "o": "{}", "Z": None},
        {"z": None, "meta": None, "id": "7", "o": None, "Z": True},
    ]
    assert corpus.df.columns == ["z", "meta", "id", "o", "Z"]


@pytest.mark.parametrize(
    ("name", "content", "kind", "expected"),
    [
        ("a.tsv", "text\tn\na, b\t1\n", None, [("a.tsv:000000002", "a, b", "1")]),
        (
            "a.json",
            '[{"text": "a"},\n{"text": "b"}]',
            None,
            [("a.json:000000001", "a"), ("a.json:000000002", "b")],
        ),
        (
            "a.txt",
            "a\r\n\r\nb",
            None,
            [("a.txt:000000001", "a"), ("a.txt:000000002", ""), ("a.txt:000000003", "b")],
        ),
        (
            "a.libsvm",
            "+1 3:0.5 4:0 9:2 # c\n",
            None,
            [("a.libsvm:000000001", "+1", None, [3, 9], [0.5, 2.0])],
        ),
        (
            "docword.x.txt",
            "3\n9\n3\n1 2 1\n1 5 4\n3 2 1\n",
            None,
            [(1, [2, 5], [1, 4]), (2, [], []), (3, [2], [1])],
        ),
        ("a [1]+%20 b.parquet", {"text": ["a"]}, None, [("a [1]+%20 b.parquet:000000001", "a")]),
        ("a {x}.dat", "text\na\n", "csv", [("a {x}.dat:000000002", "a")]),
    ],
)
def test_each_format_and_the_ids_made_for_it(read, name, content, kind, expected):
    assert [tuple(row) for row in read({name: content}, name, format=kind).df.collect()] == expected


def test_a_file_a_document(read):
    corpus = read({"a.c": "int\r\nx;\n", "sub dir/b": "é".encode("utf-16"), "empty": ""}, format="files")
    assert rows(corpus.df) == {("a.c", "int\r\nx;\n"), ("sub dir/b", "é"), ("empty", "")}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_line_numbers_do_not_depend_on_how_a_file_is_split(read, spark, encoding):
    content = "".join(json.dumps({"text": str(line)}) + "\n" for line in range(1, 200)).encode(encoding)
    with configured(spark, files_maxPartitionBytes=1000):
        assert rows(read({"a.jsonl": content}).df) == {(f"a.jsonl:{line:09}", str(line)) for line in range(1, 200)}


def test_partitioned_folders_and_columns_that_only_some_files_have(read):
    files = {
        "shop=007/day=a%2Fb/p.parquet": {"id": [1], "text": ["a"]},
        "shop=__HIVE_DEFAULT_PARTITION__/day=c/p.parquet": {"text": ["b"], "id": [2], "n": [5]},
        "_SUCCESS": "",
    }
    assert rows(read(files).df.select("id", "n", "shop", "day")) == {
        (1, None, "007", "a/b"),
        (2, 5, None, "c"),
    }


def test_patterns(read):
    files = {"x [1]/a1.csv": "text\na\n", "b1.csv": "text\nb\n", "b2.csv": "text\nc\n", "b3.csv": "text\nd\n"}
    assert rows(read(files, "b{1,2}*").df) == {("b1.csv:000000002", "b"), ("b2.csv:000000002", "c")}
    assert rows(read({}, "*/a?.csv").df) == {("x [1]/a1.csv:000000002", "a")}


@pytest.mark.spark
def test_orc_tables_and_other_sources(read, spark, tmp_path):
    df = spark.createDataFrame([("a",), ("a",), ("b",)], "text string").coalesce(1)
    df.write.orc(str(tmp_path / "orc"))
    assert [(row.id[-10:], row.text) for row in read({}, "orc").df.collect()] == [
        (":000000001", "a"),
        (":000000002", "a"),
        (":000000003", "b"),
    ]
    df.write.saveAsTable("to_read")
    ids = rows(read({}, "table:to_read").df)
    assert len(ids) == 3
    assert ids == rows(read({}, "table:to_read").df)
    source = "org.apache.spark.sql.execution.datasources.csv.CSVFileFormat"
    corpus = read({"a.dat": "id:text\n1:a\n"}, "a.dat", format=source, options={"sep": ":", "header": "true"})
    assert rows(corpus.df) == {("1", "a")}


def test_bad_records_stop_the_job_or_are_set_aside(read):
    files = {"a.jsonl": '{"text": "a"}\n', "b.jsonl": '{"text": "b"}\n{"text": \n'}
    with pytest.raises(InputError, match=r"b.jsonl, line 2 .*not valid JSON.*--bad-records"):
        read(files)
    corpus = read(files, set_aside_bad=True)
    assert (corpus.df.count(), corpus.bad_count) == (2, 1)
    assert rows(corpus.bad.drop("problem")) == {("b.jsonl", 2, '{"text":')}


def test_a_named_format_picks_its_files_and_says_so(read):
    corpus = read({"a.csv": "text\na\n", "README.md": "about"}, format="csv")
    assert (corpus.df.count(), corpus.notes) == (
        1,
        ["left out 1 file(s) that are not csv, such as README.md"],
    )


@pytest.mark.parametrize(
    ("files", "path", "message"),
    [
        ({}, "nothing*.csv", "not found"),
        ({"_a.csv": "text\na\n"}, "_a.csv", "names that start with _"),
        ({"a.csv": "", "b.jsonl": ""}, "", "mixes formats.*--format"),
        ({"a.dat": "x"}, "", "cannot tell the format of a.dat"),
        ({"a.xlsx": "x"}, "", "save it as CSV"),
        ({"a.parquet": "not really"}, "", "a.parquet: it is damaged"),
        ({"a.csv.gz": gzip.compress(b"text\n" * 999)[:-12]}, "", "a.csv.gz"),
        ({"a.parquet": {"text": ["a"]}, "b.parquet": {"text": [1]}}, "", "in one file and"),
        pytest.param({"_delta_log/0.json": "", "a.parquet": ""}, "", "no jar for Delta", marks=pytest.mark.spark),
        (
            {"a.csv": "id,text\n1,a\n", "b.csv": "id,body\n2,b\n"},
            "",
            'column "text" not found in b.csv, which has: id, body',
        ),
        ({"a.csv": "id,title,body\n1,a,b\n"}, "", "the input has: id, title, body. Pass --column"),
        ({}, "table:absent", "cannot read table:absent"),
    ],
)
def test_unusable_inputs(read, files, path, message):
    with pytest.raises(InputError, match=message):
        read(files, path)
