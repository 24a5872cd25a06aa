import csv
import io
import json

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_bcs.io.formats import quoting
from spark_bcs.io.formats.csv import writing as csv_writing
from spark_bcs.io.formats.json import writing as json_writing

TEXT = st.text('a é😀,"\\\n\r\t\b\f\x01\x1f\x7f', max_size=6)
NUMBER = st.integers(-(2**63), 2**63 - 1)


def nullable(values):
    return st.none() | values


INNER = st.fixed_dictionaries({'a"': nullable(TEXT), "b": nullable(st.lists(nullable(NUMBER), max_size=3))})
ROW = st.fixed_dictionaries(
    {
        "text": nullable(TEXT),
        "flag": nullable(st.booleans()),
        "turns": nullable(st.lists(nullable(INNER), max_size=3)),
        "by\nname": nullable(st.dictionaries(TEXT, nullable(TEXT), max_size=3)),
    }
)
SCHEMA = pa.schema(
    {
        "text": pa.string(),
        "flag": pa.bool_(),
        "turns": pa.list_(pa.struct({'a"': pa.string(), "b": pa.list_(pa.int64())})),
        "by\nname": pa.map_(pa.string(), pa.string()),
    }
)


def columns_of(rows):
    """As slices of longer ones."""
    return pa.RecordBatch.from_pylist([rows[-1], *rows, rows[0]], SCHEMA).slice(1, len(rows)).columns


def written(encoder, columns):
    return b"".join(encoder.chunks(iter([pa.record_batch(columns, [*map(str, range(len(columns)))])]))).decode()


def json_lines(names, columns):
    return written(json_writing.encoder(names, None, line=None, spelt=()), columns).split("\n")[:-1]


@settings(derandomize=True, deadline=None)
@given(st.lists(ROW, min_size=1, max_size=5))
def test_json_reads_back_as_it_was(rows):
    assert list(map(json.loads, json_lines(SCHEMA.names, columns_of(rows)))) == rows


@settings(derandomize=True, deadline=None)
@given(st.lists(ROW, min_size=1, max_size=5), st.booleans())
def test_csv_reads_back_as_it_was(rows, quote_all):
    text = written(csv_writing.encoder(SCHEMA.names, None, quote_all=quote_all), columns_of(rows))
    header, *lines = csv.reader(io.StringIO(text, newline=""))
    assert header == SCHEMA.names
    found = [[text, *(json.loads(cell or "null") for cell in cells)] for text, *cells in lines]
    assert found == [[row["text"] or "", *(row[name] for name in SCHEMA.names[1:])] for row in rows]


@pytest.mark.parametrize(
    ("column", "as_json", "as_csv"),
    [
        (pa.array([None, "", "a\x1fb", 'a"']), ["null", '""', '"a\\u001Fb"', '"a\\""'], ["", '""', "a\x1fb", '"a"""']),
        (pa.array([None, 1e7, float("nan")]), ["null", "10000000.0", '"NaN"'], ["", "10000000.0", "NaN"]),
        (pa.array([-0.0, 1e300, float("-inf")]), ["-0.0", "1e+300", '"-Infinity"'], ["-0.0", "1e+300", "-Infinity"]),
        (
            pa.array([-719_893, 2_932_897], pa.date32()),
            ['"-0001-01-01"', '"+10000-01-01"'],
            ["-0001-01-01", "+10000-01-01"],
        ),
        (
            pa.array([1, None], pa.timestamp("us", "Asia/Tokyo")),
            ['"1970-01-01T00:00:00.000001Z"', "null"],
            ["1970-01-01T00:00:00.000001Z", ""],
        ),
        (pa.array([{}, None], pa.struct([])), ["{}", "null"], ["{}", ""]),
        (pa.nulls(1), ["null"], [""]),
    ],
)
def test_values_are_spelt_so_that_spark_reads_them_back(column, as_json, as_csv):
    assert json_lines(["v"], [column]) == [f'{{"v":{one}}}' for one in as_json]
    assert written(csv_writing.encoder(["v"], None, quote_all=False), [column]).split("\n")[1:-1] == as_csv


def test_texts_longer_than_a_chunk_keep_their_bounds():
    texts = ["", 'é"\n' * 400_000, None, "plain" * 300_000, "\\", "x" * (1 << 20) + '"', ""]
    assert quoting.for_json(pa.array(texts)).to_pylist() == [
        None if text is None else json.dumps(text, ensure_ascii=False) for text in texts
    ]


def test_members_go_before_the_last_brace_and_nothing_else_changes():
    lines = pa.array(["cut off", '{"a": {"b":"}"}} \t', " { } ", '{"é":{}}']).slice(1)
    found = quoting.spliced(lines, pa.array(['"n":1', '"n":22', '"n":"}"'])).to_pylist()
    assert found == ['{"a": {"b":"}"},"n":1} \t', ' { "n":22} ', '{"é":{},"n":"}"}']


def test_a_line_without_a_brace_does_not_take_the_one_before():
    with pytest.raises(AssertionError, match="no closing brace"):
        quoting.spliced(pa.array(["{}", "1"]), pa.array(['"n":1', '"n":2']))
