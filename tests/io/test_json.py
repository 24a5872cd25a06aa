"""Both reads of JSON, without Spark."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_bcs import InputError
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.json import json_survey, json_values
from spark_bcs.io.formats.json.json_rows import Typing
from spark_bcs.io.formats.records import Block
from tests.io.parsers import chunks, json_rows, parse

OBJECTS = [{"text": "é\u2028", "id": 1}, {"text": "b", "id": 2}]
JSON_LINES = "".join(json.dumps(one, ensure_ascii=False) + "\r\n" for one in OBJECTS)


def lines(records):
    return "".join(json.dumps(one) + "\n" for one in records)


@pytest.mark.parametrize(
    "content",
    [
        JSON_LINES,
        JSON_LINES.encode("utf-16"),
        JSON_LINES.replace("\n", ""),
        "\ufeff\n" + JSON_LINES + "\n",
        json.dumps(OBJECTS),
        json.dumps(OBJECTS, indent=2),
        "\n".join(json.dumps(one, indent=1) for one in OBJECTS),
    ],
    ids=["lines", "utf-16", "returns", "mark and blanks", "array", "indented array", "indented objects"],
)
def test_json_as_people_save_it(content):
    shape, rows, problems = json_rows(content)
    assert [fields for fields, _ in rows.values()] == [json.loads(line) for _, line in rows.values()] == OBJECTS
    assert list(shape.items()) == [("text", "string"), ("id", "int")]
    assert not problems and not any("\n" in line for _, line in rows.values())


def test_a_json_array_longer_than_the_read_buffer():
    objects = [{"text": "x" * 70_000, "id": number} for number in range(80)]
    assert [fields for fields, _ in json_rows(json.dumps(objects, indent=0))[1].values()] == objects


def test_no_json_value_is_rounded_to_fit_a_type():
    records = [
        {"a": 1, "b": 2**53 + 1, "c": 1, "d": [], "e": 2**70},
        {"a": 0.5, "b": 0.5, "c": "007", "d": [{"x": None}]},
    ]
    shape, rows, _ = json_rows(lines(records))
    assert shape == {"a": "double", "b": "mixed", "c": "mixed", "d": [{"x": None}], "e": "decimal"}
    assert rows[1][0] == {"a": 1.0, "b": "9007199254740993", "c": "1", "d": [], "e": 2**70}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("usual", "last"), [(0.5, 2), (2, 0.5)])
def test_a_long_number_among_many_even_records_is_not_rounded(usual, last, sign):
    values = [*[usual] * 300, sign * (2**53 + 1), *[usual] * 300, last]
    _, rows, _ = json_rows(lines({"a": value} for value in values), 500)
    assert [json.loads(fields["a"]) for fields, _ in rows.values()] == values


@pytest.mark.parametrize("content", [JSON_LINES.encode("utf-16"), json.dumps(OBJECTS, indent=1)])
def test_some_files_cannot_be_read_in_splits(content):
    assert parse(content, "json", whole=False)[0]["needs_whole_file"]
    assert not parse(content, "json")[0]["needs_whole_file"]


@pytest.mark.parametrize("fields", [None, ("id",)])
def test_even_records_are_left_to_arrow(monkeypatch, fields):
    records = [{"id": row, "text": f"é{row}", "meta": {"tags": ["a"] * (row % 3), "none": {}}} for row in range(3000)]
    slow, decoded = [], json_values._decoded
    monkeypatch.setattr(json_values, "_decoded", lambda *given: slow.append(1) or decoded(*given))
    shape, rows, _ = json_rows(lines(records), 20_000, fields=fields)
    assert len(rows) == 3000 and len(slow) < 100 and ("meta" in shape) == (fields is None)


def test_a_field_that_is_not_needed_may_hold_anything():
    odd = ['{"text":"a","x":1,"x":2}', '{"text":"b","x":{"y":"\\ud83d"}}', '{"text":"c","x":[Inf]}']
    shape, rows, problems = json_rows("\n".join([*odd, '{"text":"d","text":"e"}']), fields=())
    assert shape == {"text": "string"} and [line for _, line in rows.values()] == odd
    assert "'text' appears twice" in problems[4]


def test_keys_that_differ_in_each_record_make_one_string():
    records = [{"text": "a", "about": {"kind": "x", "details": {f"key{row}": row}}} for row in range(3000)]
    shape, rows, _ = json_rows(lines(records))
    assert shape == {"text": "string", "about": {"kind": "string", "details": "mixed"}}
    assert rows[8][0]["about"] == {"kind": "x", "details": '{"key7":7}'}


@pytest.mark.parametrize("fields", [None, ()])
@pytest.mark.parametrize("before", [0, 100])
def test_nesting_has_a_limit(fields, before):
    nested = [f'{{"text":"{"[" * 600}","x":{"[" * depth}{"]" * depth}}}\n' for depth in (499, 500, 200_000)]
    _, rows, problems = json_rows(lines([{"text": "a"}] * before) + "".join(nested), fields=fields)
    assert len(rows) == before + 1 and ["500 levels" in problem for problem in problems.values()] == [True, True]


def test_a_file_that_changes_between_the_two_reads_is_refused():
    summary, _ = parse(JSON_LINES, "json")
    for changed in (JSON_LINES * 2, JSON_LINES.replace('"b"', "[1]"), JSON_LINES.replace("}", "]")):
        block = Block("f")
        with pytest.raises(InputError, match="f changed while it was read"):
            list(
                Typing(summary["shape"], [], False).rows(
                    Text(chunks(changed), block, None), block, Block(**summary), set()
                )
            )


SCALARS = [
    *["null", "true", "1", "-7", "0.5", "1e3", "9007199254740993", "-9223372036854775808", str(2**70), "1e400"],
    *[
        "NaN",
        "-Inf",
        '"a"',
        '"2020-01-01"',
        '"é\\n"',
        '"\\ud83d"',
        '"\\ude00"',
        '"\\ud83d\\ude00"',
        '"\t"',
        '"\\u0000"',
    ],
]
KEYS = st.sampled_from(["text", "id", "ID", "x", ""])


def as_object(pairs):
    return "{" + ",".join(f'"{key}":{value}' for key, value in pairs) + "}"


values = st.recursive(
    st.sampled_from(SCALARS),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{','.join(items)}]")
        | st.lists(st.tuples(KEYS, inner), max_size=2).map(as_object)
    ),
    max_leaves=4,
)
records = st.lists(st.tuples(KEYS, values), max_size=3).map(as_object)
odd_lines = st.sampled_from(["", "\r", " ", "null", "{}{}", "{", "}", '{"x":[{}', "{}]}", " {} ", "{}\r", "\ufeff{}"])


@settings(max_examples=500)
@given(st.lists(records | odd_lines, min_size=1, max_size=4), st.data(), st.sampled_from([None, ("id",)]))
def test_arrow_and_python_agree(kinds, data, fields):
    content = "\n".join(['{"text":null}', *data.draw(st.lists(st.sampled_from(kinds), max_size=8))])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_survey, "_LEARNING_LINES", 1)
        found = json_rows(content, data.draw(st.sampled_from([16, 64, 1000])), fields=fields)
        patch.setattr(json_values, "by_arrow", lambda *given, **named: None)
        expected = json_rows(content, fields=fields)

    def comparable(shape, rows, problems):
        """A field that is null in every record counts for nothing."""
        own = {
            at: ({name: one[name] for name in sorted(one) if shape[name] is not None}, line)
            for at, (one, line) in rows.items()
        }
        return repr(own), problems

    assert comparable(*found) == comparable(*expected)
    assert all(line == content.split("\n")[at - 1].lstrip("\ufeff") for at, (_, line) in found[1].items())
