"""The README's first example, the recipes and the measured pairs, run from the pages' own text."""

import gzip
import json
import re
import shlex
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from tests import brute
from tests.conftest import SAIL
from tests.helpers import rows, texts

ROOT = Path(__file__).parent.parent
RECIPES = dict(re.findall(r"^## ([^\n]+)\n\n```sh\n(.+?)```", (ROOT / "docs/recipes.md").read_text(), re.M | re.S))
STORY, OTHER = (" ".join(brute.words(60, tag)) for tag in "ab")


def follow(recipe):
    for line in RECIPES[recipe].splitlines():
        assert main(shlex.split(line)[1:]) == 0


def as_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def column(folder, name):
    return sorted(pq.read_table(folder)[name].to_pylist())


@pytest.fixture(autouse=True)
def here(spark, tmp_path, monkeypatch):
    if not SAIL:
        pytest.skip("a JVM that is running does not follow a change of folder")
    monkeypatch.chdir(tmp_path)


def test_the_readme_runs_as_pasted(capsys):
    code, printed = re.search(
        r"```python\n(.+?)```\n\n```text\n(.+?)```", (ROOT / "README.md").read_text(), re.S
    ).groups()
    exec(code, {})
    assert capsys.readouterr().out.strip() == printed.strip()


def test_a_crawl():
    pages = [("en", STORY), ("en", f"{STORY} more"), ("de", STORY)]
    Path("crawl").mkdir()
    Path("crawl/0.jsonl.gz").write_bytes(gzip.compress(as_lines({"language": a, "text": b} for a, b in pages).encode()))
    follow("A crawl")
    kept = map(json.loads, gzip.decompress(Path("out/kept/0.jsonl.gz").read_bytes()).splitlines())
    assert [(one["language"], one["text"], one["copies"]) for one in kept] == [(*pages[1], 2), (*pages[2], 1)]


def test_a_crawl_trimmed():
    pages = [f"{STORY}.", f"{STORY} more", f"{OTHER}. {STORY}."]
    pq.write_table(pa.table({"id": [1, 2, 3], "text": pages}), "pages.parquet")
    follow("A crawl, trimmed")
    assert column("trimmed/kept", "text") == [pages[0], f"{OTHER}. "]


def test_a_training_mix():
    pq.write_table(pa.table({"title": ["One"], "text": [STORY]}), "books.parquet")
    Path("web.jsonl").write_text(as_lines({"content": text} for text in (f"{STORY} more", OTHER)))
    follow("A training mix")
    assert (column("out/kept/books", "title"), column("out/kept/web", "content")) == (["One"], [OTHER])


def test_a_sweep_and_a_review(capsys):
    pq.write_table(pa.table({"id": [1, 2], "text": [STORY, f"{STORY} {'and more ' * 5}"]}), "pages.parquet")
    follow("Choosing a threshold")
    assert column("out/steps", "removed") == [1, 1, 1, 1, 1]
    shutil.rmtree("out")
    Path("must-stay.txt").write_text("2\n")
    follow("A review")
    assert "2 was removed in favour of 1" in capsys.readouterr().out and column("out/kept", "id") == [2]


def test_conversations():
    turns = ([{"role": "user", "content": STORY}, {"role": "assistant", "content": said}] for said in ("No", OTHER))
    Path("chats.jsonl").write_text(as_lines({"messages": some} for some in turns))
    follow("Conversations")
    assert json.loads(Path("out/report.json").read_text())["removed"] == 1


def test_code():
    Path("repositories/a").mkdir(parents=True)
    for name, code in {"a/x.py": "y = f(x) + 1", "copy.py": "y=f(x)+1\n", "other.py": "y = f(x) - 1"}.items():
        Path("repositories", name).write_text(code)
    follow("Code")
    assert column("out/removed", "id") == ["copy.py"] and Path("out/kept/a/x.py").read_text() == "y = f(x) + 1"


def test_leakage():
    pq.write_table(pa.table({"id": [1, 2], "text": [STORY, OTHER]}), "pages.parquet")
    Path("benchmark.jsonl").write_text(as_lines([{"question": " ".join(STORY.split()[9:30]), "answer": "7"}]))
    follow("A benchmark's leakage")
    assert column("out/kept", "id") == [2]


def test_a_split():
    pq.write_table(pa.table({"id": range(200), "text": [f"page {row % 100}" for row in range(200)]}), "pages.parquet")
    follow("A train and test split")
    train, test = (column(f"out/split={side}", "text") for side in ("train", "test"))
    assert len(train) + len(test) == 200 and test and set(train).isdisjoint(test)


def test_a_daily_batch():
    pq.write_table(pa.table({"id": [1], "text": [STORY]}), "kept-so-far.parquet")
    pq.write_table(pa.table({"id": [2, 3], "text": [STORY, OTHER]}), "tuesday.parquet")
    follow("A daily batch")
    for line in RECIPES["A daily batch"].splitlines()[1:]:
        assert main(shlex.split(line)[1:]) == 0
    assert column("out/kept", "id") == [3]


def test_the_pairs_that_help_to_choose(spark, corpora):
    licences = dict(zip(*pq.read_table(corpora / "spdx_licenses.parquet").to_pydict().values()))
    page, checked = (ROOT / "docs/choosing.md").read_text(), 0
    for first, second, cells in re.findall(r"^\| `(\S+)`, `(\S+)` ((?:\| \d\.\d\d )+)", page, re.M):
        figures = cells.replace("|", "").split()
        for setting, figure in zip(["word:13", "word:5", "word:3", "char:5", "word:1"][len(figures) == 1 :], figures):
            assert (
                f"{brute.jaccard(*(brute.shingles(licences[one], setting) for one in (first, second))):.2f}" == figure
            )
            checked += 1
    assert checked == 22
    edited = {}
    for count in (20, 50, 100, 500):
        words = brute.words(count, count)
        edited |= {count: " ".join(words), count + 1: " ".join([*words[:10], "other", *words[11:]])}
    scores = sorted(rows(bcs.similar_pairs(texts(spark, edited), "text", threshold=0.5, recall=1.0)))
    assert " | ".join(f"{score:.2f}" for *_, score in scores) in page
