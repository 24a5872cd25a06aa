"""`mix`, `sweep`, `why`, protected rows, and kept rows as files."""

import gzip
import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from tests import brute
from tests.helpers import contents, tree

STORY, OTHER = (" ".join(brute.words(200, tag)) for tag in "ab")
QUESTION = " ".join(brute.words(12, "q"))
REVIEWED = {
    1: f"{STORY} first end of it all now and for good",
    2: f"{STORY} \x1b[2Jfirst end of it all now and for ever",
    3: f"{STORY} {QUESTION}",
    4: OTHER,
}


def listed(folder, *names):
    return sorted(zip(*pq.read_table(folder).select(names).to_pydict().values()))


def report(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.fixture
def sources(tmp_path):
    """Three formats, with their own columns and ids. Returns the texts in keep order."""
    pages = brute.pages(7, 90)
    web = pa.table({"id": pa.array(range(29, -1, -1), pa.uint8()), "text": pages[:30], "lang": ["en", "de"] * 15})
    pq.write_table(web, tmp_path / "web.parquet")
    (tmp_path / "mail.jsonl").write_text(
        "".join(json.dumps({"body": page, "lang": "en"}) + "\n" for page in pages[30:60])
    )
    pd.DataFrame({"no": range(30), "text": pages[60:], "lang": "de"}).to_csv(
        tmp_path / "news.dat", sep=";", index=False
    )
    names = [f"web:{at}" for at in range(30)] + [f"mail:mail.jsonl:{at + 1:09}" for at in range(30)]
    return dict(zip([*names, *(f"news:{at}" for at in range(30))], [*pages[:30][::-1], *pages[30:]]))


def mix(tmp_path, *more):
    flags = {"web": "web.parquet", "mail": "mail.jsonl --column body", "news": "news.dat --format csv --id no"}
    return [
        "mix",
        "@out",
        *(word for name, own in flags.items() for word in f"--source {name}={tmp_path}/{own}".split()),
        *more,
    ]


def test_a_mix_equals_one_run_on_the_union(command, tmp_path, sources):
    command(mix(tmp_path, "--recall", "1", "--by", "lang"))
    removed, spared = brute.verdicts({name: brute.as_fields(page) for name, page in sources.items()})
    for folder, other, expected in (("removed", "duplicate_of", removed), ("spared", "similar_to", spared)):
        found = listed(tmp_path / "out" / folder, "source", "id", "kept_source", other, "jaccard")
        assert {(f"{a}:{b}", f"{c}:{d}", score) for a, b, c, d, score in found} == expected
    kept = {name: pq.read_table(tmp_path / "out/kept" / name) for name in ("web", "mail", "news")}
    assert kept["web"].schema == pq.read_schema(tmp_path / "web.parquet")
    assert [sorted(kept[name].column_names) for name in ("mail", "news")] == [
        ["body", "id", "lang"],
        ["lang", "no", "text"],
    ]
    names = {
        f"{name}:{one}" for name, rows in kept.items() for one in rows["no" if name == "news" else "id"].to_pylist()
    }
    assert names == sources.keys() - {row[0] for row in removed}

    found = report(tmp_path / "out")
    losses = {(one["value"], one["to"]): one["rows"] for one in found["sources"]["losses"]}
    assert losses[("news", "web")] == sum(row[0][:4] + row[1][:3] == "newsweb" for row in removed) > 0
    assert ("web", "news") not in losses and {one["value"] for one in found["by"]["values"]} == {"en", "de"}
    assert found["removed_bytes"] == sum(len(sources[row[0]]) for row in removed)
    row, keeper, _ = min(
        row for row in removed if row[0].startswith("mail") and row[1].startswith("web") and row[2] < 1
    )
    said = command(["why", "@out", row]).out
    assert f"{row} was removed in favour of {keeper}" in said and f"+ only in {keeper}" in said


def test_a_mix_with_groups_keys_and_protected_rows(command, tmp_path):
    for name in "ab":
        records = [
            {"id": at, "text": STORY, "lang": "en" if at < 3 else name, "stars": at, "safe": name + str(at) == "b0"}
            for at in range(4)
        ]
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps(one) + "\n" for one in records))
    (tmp_path / "ids.txt").write_text("a:1\r\n\r\n")
    both = f"--source a={tmp_path}/a.jsonl --source b={tmp_path}/b.jsonl --group-by lang --keep stars:desc --keep-files"
    for flags, expected in (("", [[2, 3], [3]]), ("--protect safe --protect-ids @ids.txt", [[1, 3], [0, 3]])):
        command("mix @out --overwrite", both, flags)
        kept = [(tmp_path / f"out/kept/{name}/{name}.jsonl").read_text().splitlines() for name in "ab"]
        assert [[json.loads(line)["id"] for line in lines] for lines in kept] == expected


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("--source WEB=x", "named twice"),
        ("--source ../up=x", "a folder's name"),
        ("--source _hidden=x", "a folder's name"),
        ("--source web", "NAME=PATH"),
        ("--keep no", 'in the source "web": keep column "no" not found'),
        ("--by body", 'in the source "web": by column "body" not found'),
        ("--source sets=SETS", 'in the source "sets": cannot compare sets of integers'),
    ],
)
def test_a_mix_that_is_refused_writes_nothing(command, tmp_path, sources, more, said):
    (tmp_path / "sets.jsonl").write_text('{"items": [1]}\n{"items": [2]}\n')
    before = tree(tmp_path)
    assert said in command(mix(tmp_path, *more.replace("SETS", f"{tmp_path}/sets.jsonl").split()), status=2).err
    assert tree(tmp_path) == before


def test_a_mix_with_an_empty_source(command, tmp_path):
    (tmp_path / "none.csv").write_text("text\n")
    (tmp_path / "some.csv").write_text(f"text\n{STORY}\n{OTHER}\n{STORY}\n")
    said = command(f"mix @out --source a={tmp_path}/none.csv --source b={tmp_path}/some.csv").out
    assert said.startswith("a: 0 of 0 rows kept\nb: 2 of 3 rows kept")
    (tmp_path / "some.csv").unlink()
    assert " was kept." in command("why @out b:some.csv:000000003").out


def test_sweep(command, tmp_path):
    pd.DataFrame({"text": [STORY, f"{STORY} and a few more words", STORY]}).to_csv(tmp_path / "in.csv", index=False)
    assert "at 0.99" in command("sweep @in.csv @out --thresholds 0.99,0.9").out
    steps = listed(tmp_path / "out/steps", "threshold", "removed", "removed_bytes")
    assert steps == [(0.9, 2, 2 * len(STORY) + 21), (0.99, 1, len(STORY))]
    assert "<del>and a few more words</del>" in (tmp_path / "out/report.html").read_text("utf-8")
    assert bcs.explain(tmp_path / "out").data == report(tmp_path / "out")
    assert "is not like" in command("sweep @in.csv @other --thresholds high", status=2).err


@pytest.mark.parametrize(("name", "flags"), [("in.parquet", ""), ("in.csv", "--output-format jsonl")])
def test_why(command, tmp_path, name, flags):
    frame = pd.DataFrame({"id": REVIEWED.keys(), "text": REVIEWED.values()})
    (frame.to_csv if name.endswith("csv") else frame.to_parquet)(tmp_path / name, index=False)
    command(f"dedup @{name} @out", flags)
    removed, spared, kept, alone = (command(f"why @out {row}").out for row in (2, 3, 1, 4))
    assert removed.startswith("2 was removed in favour of 1: jaccard 0.9") and "- ever\n+ good" in removed
    assert "\x1b" not in removed and "\\x1b[2J" in removed
    assert spared.startswith("3 was spared. It is similar to 1") and f"- {QUESTION}" in spared
    assert kept.startswith("1 was kept.\nRemoved in its favour: 2.") and alone.startswith("4 was kept. No row")
    for row in ("5", "x", "02"):
        assert "is not in this run" in command(f"why @out {row}", status=2).err
    frame.loc[4] = 5, "came after the run"
    (frame.to_csv if name.endswith("csv") else frame.to_parquet)(tmp_path / name, index=False)
    assert "is not in this run" in command("why @out 5", status=2).err and command("why @out 4").out == alone
    assert "has changed since" in command("why @out 2").out and "has changed since" not in removed
    (tmp_path / name).unlink()
    assert "not at hand" in command("why @out 2").out and command("why @out 4").out == alone
    assert "has no report.json" in command("why @nowhere 1", status=2).err


def test_why_with_times_for_ids(command, tmp_path):
    times = pd.to_datetime(["2020-01-01 10:00:00.5", "2020-01-02 10:00:00.0"])
    pd.DataFrame({"id": times.as_unit("us"), "text": STORY}).to_parquet(tmp_path / "in.parquet")
    command("dedup @in.parquet @out")
    said = command(["why", "@out", "2020-01-02 10:00:00"]).out
    assert "in favour of 2020-01-01 10:00:00.5:" in said and said.endswith("The two texts are the same.\n")


def test_protected_rows_and_counts_by_a_column(command, tmp_path):
    frame = pd.DataFrame({"id": range(5), "text": STORY, "safe": ["no", "", "TRUE", "0", "no"], "shop": list("aabbb")})
    frame.to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "ids.csv").write_text("id,reason\n4,read it\n4,again\n")
    command("dedup @in.csv @out --protect safe --protect-ids @ids.csv --by shop")
    assert listed(tmp_path / "out/removed", "id", "duplicate_of") == [("0", "2"), ("1", "2"), ("3", "2")]
    assert pq.read_table(tmp_path / "out/kept").column_names == [*frame]
    losses = [(one["value"], one["to"], one["rows"]) for one in report(tmp_path / "out")["by"]["losses"]]
    assert losses == [("a", "b", 2), ("b", "b", 1)]
    (tmp_path / "ids.txt").write_text("4\n44\n")
    assert "'44', which no row has" in command("dedup @in.csv @other --protect-ids @ids.txt", status=2).err
    assert "has the value 'a'" in command("dedup @in.csv @other --protect shop", status=2).err
    assert not (tmp_path / "other").exists()


def test_keep_takes_the_longest_among_other_keys(command, tmp_path):
    frame = pd.DataFrame({"id": range(3), "text": [f"{STORY} a b", STORY, f"{STORY} a"], "stars": [1, 2, 2]})
    frame.to_parquet(tmp_path / "in.parquet")
    command("dedup @in.parquet @out --keep stars:desc,longest")
    assert listed(tmp_path / "out/kept", "id") == [(2,)]


def test_kept_files_are_the_same_tree(command, tmp_path):
    kept = {
        "a/x y.py": b"\xef\xbb\xbfy = f(x) + 1\r\n",
        "a/__init__.py": b"",
        ".env.example": b"KEY=1",
        "b=1/wide.txt": "wide é".encode("utf-16"),
        "notes.txt.gz": gzip.compress(b"packed notes"),
        "run.sh": b"echo run",
    }
    for name, content in {**kept, "copy/z.py": b"y=f(x)+1", ".git/HEAD": b"ref"}.items():
        (tmp_path / "code" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "code" / name).write_bytes(content)
    (tmp_path / "code/run.sh").chmod(0o750)
    (tmp_path / "outside").write_bytes(b"linked text")
    (tmp_path / "code/link.txt").symlink_to(tmp_path / "outside")
    command("dedup @code @out --format files --shingle code:5 --output-format files")
    assert contents(tmp_path / "out/kept") == {**kept, "link.txt": b"linked text"}
    assert not (tmp_path / "out/kept/link.txt").is_symlink() and not (tmp_path / "out/kept/copy").exists()
    assert (tmp_path / "out/kept/run.sh").stat().st_mode & 0o777 == 0o750
    assert listed(tmp_path / "out/removed", "id") == [("copy/z.py",)]
    assert "is not in this run" in command("why @out nowhere.py", status=2).err
    assert "pass that too" in command("dedup @notes.jsonl @other --output-format files", status=2).err
    assert "no place" in command("dedup @code @other --format files --output-format files --mark", status=2).err


def test_an_index_lists_its_batches(command, tmp_path):
    command("index @notes.jsonl @seen --batch monday")
    (tmp_path / "more.jsonl").write_text('{"id": "x", "text": "more"}\n')
    command("index @more.jsonl @seen --append --batch tuesday")
    lines = [line.replace(",", "").split() for line in command("index @seen --list").out.splitlines()[1:3]]
    assert [(line[0], line[2]) for line in lines] == [("3", "monday"), ("1", "tuesday")]
    assert sum(int(line[1]) for line in lines) == sum(one.stat().st_size for one in tmp_path.glob("seen/**/*.parquet"))
