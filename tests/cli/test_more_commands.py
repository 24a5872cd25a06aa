import csv
import json
import math
import re

import numpy as np
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from spark_bcs.evaluation import methods, paper
from spark_bcs.kernels.search.searching import Scored
from spark_bcs.report import audit
from tests import brute
from tests.brute import words
from tests.cli.test_commands import stored
from tests.helpers import lists, texts


def write_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def test_a_retried_batch_does_not_match_its_own_append(command, tmp_path):
    command("index @notes.jsonl @index --batch monday")
    (tmp_path / "new.csv").write_text("id,text\n20,A dog.\n21,a bird\n")
    for _ in range(2):
        command("dedup @new.csv @out --against @index --batch tuesday --overwrite")
        assert [row["id"] for row in stored(tmp_path / "out/kept")] == ["21"]
        command("index @out/kept @index --append --batch tuesday")
    assert "--batch names a batch of an index" in command("pairs @new.csv @pairs --batch tuesday", status=2).err


def test_a_daily_batch_through_an_index(command, tmp_path):
    command("index @notes.jsonl @index --append --batch monday --shingle word:2 --no-store-sets")
    assert "nothing was added" in command("index @notes.jsonl @index --append --batch monday").err
    assert "built with 'word:2'" in command("index @notes.jsonl @index --append --shingle word:3", status=2).err
    (tmp_path / "new.csv").write_text("ID;Text\n8;A dog.\n9;a bird\n10;a bird\n")
    assert "warning: the index has no sets" in command("dedup @new.csv @out --against @index --no-within").err
    assert stored(tmp_path / "out/removed") == [{"id": "8", "duplicate_of": "8", "jaccard": 1.0, "in_reference": True}]
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert (report["scores"], report["reference_scores"], report["settings"]["shingle"]) == (
        "exact",
        "estimated",
        "word:2",
    )
    command("pairs @new.csv @pairs --against @notes.jsonl")
    assert [tuple(row.values()) for row in stored(tmp_path / "pairs", "id_a")] == [
        ("10", "9", 1.0, False),
        ("8", "8", 1.0, True),
    ]
    command("rank @index @ranked --queries @new.csv --threshold 0.5")
    assert stored(tmp_path / "ranked") == [{"query_id": "8", "id": "8", "rank": 1, "jaccard": 1.0}]


def test_two_days_files_with_one_name_and_no_ids_share_an_index(command, tmp_path):
    for day, lines in {"one": ["a cat", "a dog"], "two": ["a bird", "a fish", "a frog"], "three": ["an owl"]}.items():
        (tmp_path / day).mkdir()
        write_lines(tmp_path / day / "part-0.jsonl", [{"text": line} for line in lines])
    command("index @one @index --append")
    assert "2 id(s) made from file and line" in command("index @two @index --append --batch tuesday").err
    assert "warning" not in command("index @two @index --append --batch tuesday").err
    assert "is in the index already" in command("index @one @index --append", status=2).err
    command("dedup @three @out --against @index")
    command("index @out/kept @index --append")
    assert "other rows" in command("index @one @index --append --batch tuesday").err
    write_lines(
        tmp_path / "all.jsonl", [{"id": word, "text": word} for word in ("a cat", "a bird", "a frog", "an owl")]
    )
    command("pairs @all.jsonl @pairs --against @index")
    found = {row["id_a"]: row["id_b"] for row in stored(tmp_path / "pairs", "id_a")}
    assert re.fullmatch(r"[0-9a-f]{12}/part-0.jsonl:000000001", found.pop("an owl"))
    assert found == {
        "a cat": "part-0.jsonl:000000001",
        "a bird": "tuesday/part-0.jsonl:000000001",
        "a frog": "part-0.jsonl:000000003",
    }


def test_rank_a_corpus_against_itself(command, tmp_path):
    command("rank @notes.jsonl @out -k 1")
    assert [(row["query_id"], row["id"]) for row in stored(tmp_path / "out", "query_id")] == [
        ("007", "007"),
        ("7", "007"),
        ("8", "8"),
    ]
    assert "k is 0" in command("rank @notes.jsonl @none -k 0", status=2).err


HOSTILE = '<script>document.title="run"</script> <img src=x> &amp; \x1b[31m'


def test_the_report_marks_differences_and_keeps_text_as_text(command, tmp_path):
    page = " ".join(words(80, "w"))
    write_lines(
        tmp_path / "in.jsonl",
        [{"id": "<b>", "text": f"{HOSTILE} {page} old"}, {"id": "<i>", "text": f"{HOSTILE} {page} <new>"}],
    )
    command("dedup @in.jsonl @out")
    html = (tmp_path / "out/report.html").read_text()
    assert "<ins>old</ins>" in html and "<del>&lt;new&gt;</del>" in html and "&lt;script&gt;" in html
    assert not re.search("<script|<img|<i>|https?:", html)
    command("dedup @in.jsonl @private --no-excerpts")
    assert not any("wx7" in file.read_text() for file in tmp_path.glob("private/report.*"))
    assert "&lt;i&gt;" in (tmp_path / "private/report.html").read_text()


def test_explain_summarises_a_result(spark):
    found = bcs.find_duplicates(texts(spark, ["a"] * 5 + ["b"] * 2 + ["c"]), "text")
    report = bcs.explain(found)
    assert report.data["cluster_sizes"] == [{"up_to": 2, "count": 1}, {"up_to": 8, "count": 1}]
    assert report.data["similarity"] == [{"percent": 100, "count": 5}]
    assert report.data["largest_clusters"][0] == {"duplicate_of": 0, "in_reference": False, "rows": 5, "excerpt": "a"}
    assert report._repr_html_().startswith('<iframe sandbox srcdoc="&lt;!doctype')
    assert bcs.explain(found.limit(1)).data["removed"] == 1
    with pytest.raises(bcs.InputError, match="straight from find_duplicates"):
        bcs.explain(found.select("id"))


def test_an_audit_counts_what_the_bands_missed(command, tmp_path):
    rows = [
        {"id": 2 * pair + extra, "items": list(range(50 * pair, 50 * pair + 40 + 10 * extra))}
        for pair in range(200)
        for extra in (0, 1)
    ]
    write_lines(tmp_path / "in.jsonl", rows)
    assert "95% interval" in command("dedup @in.jsonl @out --recall 0.9 --audit 400").out
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert 0 < report["audit"]["missed"] == 200 - report["removed"]
    assert report["audit"]["interval"][0] < report["audit"]["recall"] == report["removed"] / 200


def test_wilson_interval():
    assert audit.wilson(81, 263) == pytest.approx([0.2553, 0.3662], abs=1e-4)
    assert audit.wilson(20, 20) == pytest.approx([0.8389, 1], abs=1e-4)


def test_plan(command, tmp_path):
    said = command("plan @notes.jsonl").out
    assert "16 bands of 6" in said and "99.23%" in said and "none seen" in said
    assert "100% of the texts are so short" in said
    write_lines(tmp_path / "in.jsonl", [{"text": " ".join(words(200, "menu") + words(20, row))} for row in range(3000)])
    said = command("plan @in.jsonl --sample 500").out
    assert "median 216" in said and re.search(r"hot buckets +\d+ above 1,000 rows", said)
    assert "at random already have Jaccard 0.83" in said and "so short" not in said


def test_compare(command, tmp_path):
    sets = brute.tangled_sets(1, families=30)
    write_lines(tmp_path / "in.jsonl", [{"id": row, "items": list(items)} for row, items in sets.items()])
    assert "recall@5" in command("compare @in.jsonl @out --bytes 4,4096 -k 5").out
    with (tmp_path / "out/comparison.csv").open() as file:
        found = {(row["method"], int(row["bytes"])): row for row in csv.DictReader(file)}
    assert len(found) == 8
    assert {int(row["true_pairs"]) for row in found.values()} == {len(brute.pairs(sets, 0.8))}
    assert min(float(found[methods.BCS_ESTIMATE, 4096][name]) for name in ("precision", "recall", "recall_at_k")) > 0.95
    assert float(found[methods.MINHASH_BYTES, 4]["precision"]) < 0.9
    assert (tmp_path / "out/comparison.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("make", [paper.all_pairs_trial, paper.nearest_trial])
def test_the_papers_generators(make):
    sets = lists(make(np.random.default_rng(0), 30).sets)
    assert len(sets) == 1000
    assert all(1 <= len(one) == len(set(one)) <= 30 and max(one) < 100_000 for one in sets)
    related = (
        zip(sets[:400:2], sets[1:400:2]) if make is paper.all_pairs_trial else ((sets[0], one) for one in sets[1:250])
    )
    assert all(set(a) & set(b) for a, b in related)


def test_the_papers_accuracy_with_and_without_empty_answers():
    trial = paper.Trial(None, slice(3, 9), slice(0, 3), 9)
    truth = Scored(np.array([0, 1, 2]), np.array([0, 0, 1]), np.array([0.9, 0.9, 0.2]))
    found = Scored(np.array([1, 2, 2]), np.array([0, 0, 1]), np.array([0.9, 0.9, 0.9]))
    assert paper.accuracy(trial, truth, found, 0.5) == pytest.approx(((1 / 3 + 0 + 1) / 3, 1 / 3))
    assert math.isnan(paper.accuracy(trial, truth, found, 0.95)[1])


def test_reproduce(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "QUICK", paper.Grid((50, 300), (20,), 1))
    monkeypatch.setattr(paper, "FIXED_LENGTH", 500)
    entries = [f"{document} {word} 1" for document in range(1, 21) for word in range(document % 3 + 1, 9)]
    (tmp_path / "docword.tiny.txt").write_text("\n".join(["20", "9", str(len(entries)), *entries]))
    assert main(["reproduce", str(tmp_path / "out"), "--quick", "--docword", str(tmp_path / "docword.tiny.txt")]) == 0
    with (tmp_path / "out/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == (2 + 1 + 2 + 1 + 2) * 5 * 9
    assert len(list(tmp_path.glob("out/*.png"))) == 5
    chosen = [
        row
        for row in rows
        if (row["experiment"], row["length"], row["method"]) == ("UCI tiny", "300", methods.BCS_PAPER)
    ]
    assert {(row["accuracy"], row["bytes"], row["random_bits"]) for row in chosen} == {("1", "37.5", "81")}
