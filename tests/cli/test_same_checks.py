"""What holds for `dedup` holds for each command that removes rows, and for each command's output as an input."""

import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests import brute

STORY, OTHER, QUESTION = (" ".join(brute.words(count, tag)) for count, tag in ((200, "a"), (60, "b"), (12, "q")))


def save(path, *records):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def read(folder, *names):
    return sorted(zip(*pq.read_table(folder).select(names).to_pydict().values()))


def report(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.mark.parametrize("name", ["dedup", "pairs", "cluster", "split", "rank", "sweep --thresholds 1", "index"])
def test_threshold_1_with_several_columns(command, tmp_path, name):
    (tmp_path / "in.tsv").write_text("ferry\tFähre\nferry\tBoot\ndogs\tHunde\ndogs\tHunde\n")
    command(name, "@in.tsv @out --no-header --column 1 --column 2", "" if "sweep" in name else "--threshold 1")
    if name == "dedup":
        assert read(tmp_path / "out/removed", "id") == [("in.tsv:000000004",)]


def test_a_mix_refuses_a_role_that_no_source_has(command, tmp_path):
    save(tmp_path / "a.jsonl", {"messages": [{"role": "user", "content": "Hi"}]})
    save(tmp_path / "b.jsonl", {"messages": [{"role": "user", "content": "Hi"}, {"role": "tool", "content": "5"}]})
    sources = "--source a=@a.jsonl --source b=@b.jsonl".replace("@", f"{tmp_path}/")
    assert "has the role asistant" in command("mix @out --roles user,asistant", sources, status=2).err
    assert (
        "no compared column is one" in command(f"mix @out --roles user --source a={tmp_path}/notes.jsonl", status=2).err
    )
    command("mix @out --roles user,tool", sources)
    assert report(tmp_path / "out")["removed"] == 0


@pytest.mark.parametrize("flags", ["", "--output-format jsonl"])
def test_a_mix_tells_of_lost_labels_and_of_spared_rows(command, tmp_path, flags):
    (tmp_path / "a.csv").write_text(f"text,label,stars\n{STORY} {QUESTION},spam,5\n")
    own = STORY + " " + " ".join(brute.words(12, "own"))
    save(tmp_path / "b.jsonl", {"text": f"{STORY} {QUESTION}", "label": "ham", "stars": 5}, {"text": own})
    out = command(f"mix @out --source a={tmp_path}/a.csv --source b={tmp_path}/b.jsonl", flags).out
    assert report(tmp_path / "out")["differing_columns"] == [{"column": "label", "rows": 1}]
    assert '"label" in 1' in out and "spared                 1" in out


def test_trim_tells_of_lost_labels_and_of_a_wipe_out(command, tmp_path):
    save(tmp_path / "in.jsonl", *({"text": OTHER, "label": row == 3} for row in range(20)))
    said = command("trim @in.jsonl @out")
    assert '"label" in 1' in said.out and "warning: 19 of 20 rows are removed" in said.err
    assert "Other columns that differ" in (tmp_path / "out/report.html").read_text()


def test_decontaminate_tells_of_a_wipe_out(command, tmp_path):
    save(tmp_path / "in.jsonl", *({"text": f"{QUESTION} {row}"} for row in range(6)))
    assert "warning: 6 of 6 rows are removed" in command("decontaminate @in.jsonl @out --items @in.jsonl").err


@pytest.mark.parametrize("measure", ["jaccard", "containment"])
@pytest.mark.parametrize("words", ["dedup @in @out", "mix @out --source a=@in"])
def test_a_test_row_outlasts_a_training_row_under_every_measure(command, tmp_path, words, measure):
    save(tmp_path / "in/train.jsonl", {"id": 1, "text": f"{STORY} and more"}, {"id": 2, "text": OTHER})
    save(tmp_path / "in/test.jsonl", {"id": 3, "text": STORY})
    command(words.replace("=@", f"={tmp_path}/"), f"--measure {measure}")
    assert [str(row) for (row,) in read(tmp_path / "out/removed", "id")] == ["1"]


@pytest.mark.parametrize("listed", ["page", "id"])
def test_protected_ids_may_be_those_that_new_ids_made(command, tmp_path, listed):
    save(tmp_path / "keep.jsonl", {listed: "notes.jsonl:000000002"})
    command("dedup @notes.jsonl @out --new-ids page --protect-ids @keep.jsonl")
    assert read(tmp_path / "out/kept", "id") == [("7",), ("8",)]


@pytest.fixture
def mixed(command, tmp_path):
    """The later source sorts first by name and by id. Its ids are of another type, and its column has another name."""
    pages = [f"Zebra. {OTHER}.", *(f"Page {row}" for row in range(99))]
    pq.write_table(pa.table({"id": range(100), "text": pages, "source": ["own"] * 100}), tmp_path / "wiki.parquet")
    records = ({"id": str(row), "body": f"Post {row}"} for row in range(1, 100))
    save(tmp_path / "blog.jsonl", {"id": "0", "body": f"{STORY}. {OTHER}."}, *records)
    sources = f"--source wiki={tmp_path}/wiki.parquet --source blog={tmp_path}/blog.jsonl --column body"
    return lambda flags="": command("mix @mixed --overwrite", sources, flags)


@pytest.mark.parametrize("flags", ["", "--output-format jsonl", "--output-format csv"])
def test_the_kept_rows_of_a_mix_are_trimmed_in_its_order(command, tmp_path, mixed, flags):
    mixed(flags)
    command("trim @mixed/kept @out")
    assert read(tmp_path / "out/cuts", "id", "copy_in") == [("blog:0", "wiki:0")]
    kept = {row["id_2"]: row for row in pq.read_table(tmp_path / "out/kept").to_pylist()}
    assert len(kept) == 200 and kept["wiki:0"]["text"] == f"Zebra. {OTHER}."
    assert kept["blog:0"]["body"] == f"{STORY}. " and kept["blog:0"]["text"] is None
    assert (kept["wiki:5"]["source"], kept["wiki:5"]["source_2"], kept["wiki:5"]["id"]) == ("own", "wiki", "5")


def test_why_reads_the_kept_rows_of_a_mix_again(command, tmp_path, mixed):
    mixed()
    command("dedup @mixed/kept @out --threshold 0.2 --no-spare")
    out = command("why @out blog:0").out
    assert "blog:0 was removed in favour of wiki:0" in out and "+ Zebra." in out


def test_the_same_commands_give_the_same_split(command, tmp_path, mixed):
    def sides(first):
        first()
        command("split @mixed/kept @out --new-ids row --weights train=1,test=1 --overwrite")
        return read(tmp_path / "out", "row", "split")

    def deduplicated():
        shutil.rmtree(tmp_path / "mixed")
        command("dedup @wiki.parquet @mixed")

    assert sides(mixed) == sides(mixed)
    assert sides(deduplicated) == sides(deduplicated)


def test_the_first_source_wins_though_it_is_itself_a_mix(command, tmp_path):
    for name, text in {"a": OTHER, "b": STORY, "c": STORY}.items():
        save(tmp_path / f"{name}.jsonl", {"id": name, "text": text})
    command(f"mix @first --source a={tmp_path}/a.jsonl --source b={tmp_path}/b.jsonl")
    command(f"mix @out --source first={tmp_path}/first/kept --source c={tmp_path}/c.jsonl")
    assert read(tmp_path / "out/removed", "id", "duplicate_of") == [("c", "b")]


def test_the_longest_is_kept_against_an_index(command, tmp_path):
    save(tmp_path / "known.jsonl", {"id": 0, "text": OTHER})
    save(
        tmp_path / "new.jsonl", *({"id": row, "text": text} for row, text in enumerate([OTHER, STORY, f"{STORY}!"], 1))
    )
    command("index @known.jsonl @index")
    command("dedup @new.jsonl @out --against @index --keep longest")
    assert sorted(read(tmp_path / "out/removed", "id", "duplicate_of")) == [(1, 0), (2, 3)]
