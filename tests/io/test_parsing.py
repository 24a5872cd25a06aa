"""The parsers of text formats, without Spark."""

import base64
import csv
import hashlib
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_bcs import InputError
from spark_bcs.io.formats import unpacking
from spark_bcs.io.formats.csv import delimited, even_rows
from spark_bcs.io.formats.records import Record
from tests.io.parsers import parse, wet

TABLE = [["id", "text"], ["007", 'Café "Zoë", ça va; oui'], ["7", "two\nlines"], ["8", " back\\slash "]]


def table_of(content, kind="csv", **dialect):
    block, records = parse(content, kind, **dialect)
    assert [record["problem"] for record in records] == [None] * len(records)
    return [block["header"], *(record["cells"] for record in records)]


def saved(table=TABLE, **style):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\r\n", **style}).writerows(table)
    return text.getvalue()


FORMS = {
    "clean": saved(lineterminator="\n"),
    "crlf": saved(),
    "no last line end": saved().rstrip("\r\n"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "utf-8 mark": saved().encode("utf-8-sig"),
    "utf-16": saved().encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + saved()).encode("utf-16-be"),
    "utf-16 no last line end": saved().rstrip("\r\n").encode("utf-16"),
    "utf-32": saved().encode("utf-32"),
    "semicolons": saved(delimiter=";"),
    "tabs": saved(delimiter="\t"),
    "sep line": "sep=|\r\n" + saved(delimiter="|"),
    "blank rows": "\n\n" + saved([TABLE[0], [], TABLE[1], ["", ""], *TABLE[2:], []]),
    "title": "Export of 2026\n" + saved(),
    "title with a comma": "Notes, all of them\n\n" + saved(),
    "padded title": saved([["Text", ""], *TABLE], delimiter=";"),
    "spaces in the header": saved([[" id", "text "], *TABLE[1:]]),
    "empty last column": saved([[*row, ""] for row in TABLE]),
}


@pytest.mark.parametrize("form", FORMS)
def test_csv_as_people_save_it(form):
    assert table_of(FORMS[form]) == TABLE


@given(st.lists(st.lists(st.text(' ,;"\\\r\n\taé=', max_size=8), min_size=2, max_size=2), max_size=6))
def test_any_cells_come_through(cells):
    table = [["id", "text", "other"], *([str(number), *row] for number, row in enumerate(cells))]
    assert table_of(saved(table)) == table


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from(["1,a\n", '2,"b\n3,c"\r\n', '"",""""\n', *',"\r\n \xa0é\ufeff']), max_size=12).map(
        "".join
    ),
    st.sampled_from([None, "double", "none"]),
    st.sampled_from([5, 1000]),
)
def test_arrow_and_python_agree(body, quoting, size):
    def parsed():
        block, records = parse(f"id,text\n{body}", delimiter=",", header_line=1, quoting=quoting)
        return block["notes"], records

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unpacking, "CHUNK_BYTES", size)
        patch.setattr(delimited, "_SNIFFED_LINES", 1)
        found = parsed()
        patch.setattr(even_rows, "whole_rows", lambda *given: None)
        assert found == parsed()


def test_even_rows_are_left_to_arrow(monkeypatch):
    monkeypatch.setattr(delimited, "Record", lambda *given: slow.append(1) or Record(*given))
    slow, table = [], [TABLE[0], *TABLE[1:] * 2000]
    assert table_of(saved(table), delimiter=",") == table and len(slow) < 300


def test_a_title_is_noted():
    assert "took line 2 as the header" in parse(FORMS["title"])[0]["notes"][0]
    assert parse(FORMS["clean"])[0]["notes"] == []


def test_a_data_cell_that_says_text_is_not_taken_for_the_header():
    assert table_of("key,kind\n1,text\n2,image\n") == [["key", "kind"], ["1", "text"], ["2", "image"]]


def test_flags_settle_what_is_ambiguous():
    russian = "id,text\n1,Привет\n".encode("cp1251")
    assert "--encoding" in parse(russian)[1][0]["problem"]
    assert table_of(russian, encoding="cp1251")[1] == ["1", "Привет"]
    with pytest.raises(InputError, match="--delimiter"):
        parse("a,b;c\n1,2;3\n")
    assert table_of("a,b;c\n1,2;3\n", delimiter=";")[1] == ["1,2", "3"]
    assert table_of("x,y\na,b\n1,2\n", header_line=2) == [["a", "b"], ["1", "2"]]
    escaped = 'id,text\n1,"say \\"hi\\" now"\n'
    assert "--quoting" in parse(escaped)[1][0]["problem"]
    assert table_of(escaped, quoting="backslash")[1] == ["1", 'say "hi" now']
    assert table_of('id\ttext\n1\t"Hi" he said\n', "tsv", quoting="none")[1] == ["1", '"Hi" he said']


@pytest.mark.parametrize(
    ("kind", "content", "line", "raw"),
    [
        ("csv", 'id,text\n1,"a\nb"\n2,c,d\n3,e\n', 4, "2,c,d\n"),
        ("csv", "id,text\n1,a\n2\n3,e\n", 3, "2\n"),
        ("csv", 'id,text\n1,a\n2,"never closed\n3,e\n', 3, '2,"never closed\n3,e\n'),
        ("csv", b"id,text\n1,\xc3\xa9\n2,\xff\n", 3, "2,\\xff\n"),
        ("json", '{"a":1}\n\n{"a":\n{"a":3}\n', 3, '{"a":'),
        ("json", '{"a":1}{"a":2}\n', 1, '{"a":1}{"a":2}'),
        ("json", '{"a":1,"a":2}\n', 1, '{"a":1,"a":2}'),
        ("json", '[{"a":1}, 5]', 2, "5"),
        ("libsvm", "1 2:1\n1 x:1\n", 2, "1 x:1\n"),
        ("uci", "1\n9\n2\n1 2 1\n1 two 1\n", 5, "1 two 1\n"),
    ],
)
def test_a_malformed_record_is_kept_whole_with_its_line(kind, content, line, raw):
    assert [(one["line"], one["cells"]) for one in parse(content, kind)[1] if one["problem"]] == [(line, [raw])]


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("csv", "id,text,Text\n1,a,b\n", '2 columns named "text"'),
        ("json", '[{"a":1},{"a"', "not valid JSON at record 2"),
        ("json", '[{"a":1},', "never closes"),
        ("uci", "2\n9\n3\n1 2 1\n", "announces 3 entries and has 1"),
        ("uci", "hello\n", "three counts"),
    ],
)
def test_a_broken_file_is_named(kind, content, message):
    with pytest.raises(InputError, match=f"^f .*{message}"):
        parse(content, kind)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("東京", "shift_jis"),
        ("テスト", "shift_jis"),
        ("北京", "gbk"),
        ("台北", "big5"),
        ("서울", "euc_kr"),
        ("była może", "cp1250"),
        ("café", "mac_roman"),
        ("Café à 5 €: ça va? “Oui” – œuf…", "cp1252"),
        ("Přeji vám hezký den", "cp1250"),
    ],
)
def test_no_code_page_is_guessed(word, encoding):
    content = f"id,text\n1,The office in {word} closes\n".encode(encoding)
    assert "--encoding" in parse(content)[1][0]["problem"]
    assert word in table_of(content, encoding=encoding)[1][1]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le"])
def test_wide_text_without_a_mark_needs_the_flag(encoding):
    with pytest.raises(InputError, match=r"f, line 1: .*--encoding"):
        parse(saved().encode(encoding))
    assert table_of(saved().encode(encoding), encoding=encoding) == TABLE


@pytest.mark.parametrize("size", [5, 1000])
def test_bytes_that_are_not_in_the_given_encoding_are_named_by_their_line(size):
    with pytest.raises(InputError, match="f, line 3: it has bytes that are not cp1252; pass --encoding"):
        parse(b"id,text\n1,caf\xe9\n2,\x81\n", encoding="cp1252", size=size)


@pytest.mark.parametrize(
    "content",
    [
        ",type,body\n0,text,about cats\n1,image,about dogs\n",
        "type,body\nimage,about dogs\n\ntext,about cats\n",
        "kind,\r\n",
        "id,kind\n\n1,text\n\n2,image\n",
        "kind\ntext\nimage\n",
    ],
)
def test_line_1_is_the_header_wherever_it_can_be(content):
    assert parse(content)[0]["header"] == [name or "_c0" for name in content.splitlines()[0].rstrip(",").split(",")]


def test_a_header_that_is_one_cell_short_is_not_taken_for_a_title():
    _, records = parse('"type","body"\n"1","text","about cats"\n')
    assert "3 cell(s) and the header has 2" in records[0]["problem"]


def test_a_long_quoted_cell_is_read_and_one_that_never_closes_is_refused(monkeypatch):
    monkeypatch.setattr(delimited, "_LONG_CELL", 50)
    monkeypatch.setattr(even_rows, "whole_rows", lambda *given: None)
    cell = 'a line, with "quotes"\n' * 300
    _, records = parse(saved([["id", "text"], ["1", cell], ["2", "b"]]))
    assert [(one["line"], one["cells"]) for one in records] == [(2, ["1", cell]), (303, ["2", "b"])]
    for rest in ("", '9,"a later cell"\n'):
        with pytest.raises(InputError, match="f, line 3: a quote opens a cell, and none closes it"):
            parse('id,text\n1,a\n2,"open\n' + "3,row\n" * 300 + rest)


def test_a_wet_page_must_have_its_digest():
    digest = base64.b32encode(hashlib.sha1(b"a page").digest())
    content = wet(["a page"]).replace(b"WARC-Record-ID", b"WARC-Block-Digest: sha1:%b\r\nWARC-Record-ID" % digest)
    assert parse(content, "wet")[1][0]["cells"][-1] == "a page"
    with pytest.raises(InputError, match=r"damaged .* record 2: .*WARC-Block-Digest"):
        parse(content.replace(b"a page", b"a cage"), "wet")


def test_wet_pages_keep_their_blank_lines_and_what_looks_like_a_record():
    pages = ["one\r\n\r\nWARC/1.0\r\n\r\né", "", "last\n"]
    assert [one["cells"] for one in parse(wet(pages), "wet")[1]] == [
        [f"<urn:uuid:{number}>", f"https://example.org/{number}", "2024-03-09T10:11:12Z", page]
        for number, page in enumerate(pages)
    ]


def test_a_wet_file_that_is_cut_off_inside_a_record_is_refused():
    content, whole_records = wet(["a page", "another"]), len(wet(["a page"]))
    for end in range(whole_records + 1, len(content) - 2):
        with pytest.raises(InputError, match="f is damaged or cut off at record 3"):
            parse(content[:end], "wet")
    with pytest.raises(InputError, match="raw pages"):
        parse(content.replace(b"conversion", b"response"), "wet")
