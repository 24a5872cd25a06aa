"""A folder that is replaced where it stands, by a writer that is killed at each of its steps in turn."""

import itertools

import pytest

from spark_bcs.engine.files import ArrowFiles
from spark_bcs.io.finding import patterns
from spark_bcs.io.journal import Journal
from tests.helpers import contents

OLD = {"_SUCCESS": b"", "kept/_SUCCESS": b"", "kept/a=1/old": b"1", "marked/old": b"2", "report.json": b"old"}
ROWS = {"kept/a=1/new": b"3", "kept/a=2/new": b"4", "removed/new": b"5"}
SMALL = {"kept/_SUCCESS": b"", "report.json": b"new", "_SUCCESS": b""}


class Killed(BaseException):
    pass


class Mortal(ArrowFiles):
    """Dies halfway through its nth change, and makes none after it."""

    def __init__(self, changes):
        self.left = itertools.count(changes, -1)

    def write(self, path, content):
        left = next(self.left)
        if left > 0 or (left == 0 and content):
            super().write(path, content if left else content[: len(content) // 2])
        if left <= 0:
            raise Killed

    def delete(self, path):
        if next(self.left) <= 0:
            raise Killed
        super().delete(path)


def replace(files, root):
    journal = Journal(files, f"file:{root}")
    journal.begin()
    for name, content in ROWS.items():
        journal.announce(name.partition("/")[0], can_undo=True)
        files.write(f"{root}/{name}", content)
    journal.finish(journal.plan(SMALL))


def survives(work):
    try:
        work()
    except Killed:
        return False
    return True


@pytest.mark.parametrize("old", [OLD, {}], ids=["overwrite", "first run"])
def test_a_marked_folder_is_whole_and_any_other_can_be_made_so(tmp_path, old):
    new, outcomes = {**ROWS, **SMALL}, []
    for step in itertools.count():
        root = tmp_path / str(step)
        for name, content in old.items():
            ArrowFiles().write(f"{root}/{name}", content)
        finished = survives(lambda: replace(Mortal(step), root))  # noqa: B023
        for attempt in itertools.count():  # the recovery is killed too
            visible = {name: value for name, value in contents(root).items() if not name.startswith("_incomplete/")}
            assert "_SUCCESS" not in visible or visible in (old, new), step
            if survives(Journal(Mortal(attempt), f"file:{root}").recover):
                break
        outcomes.append([old, new].index(contents(root)))
        assert root.exists() == bool(contents(root))
        if finished:
            break
    assert outcomes == sorted(outcomes) and outcomes.count(0) > 5 and outcomes.count(1) > 5


def test_of_two_writers_the_earlier_stops(tmp_path):
    first = Journal(ArrowFiles(), f"file:{tmp_path}")
    first.begin()
    Journal(ArrowFiles(), f"file:{tmp_path}").recover()
    replace(ArrowFiles(), tmp_path)
    with pytest.raises(OSError, match="another run"):
        first.announce("kept", can_undo=True)
    first.abandon()
    assert contents(tmp_path) == {**ROWS, **SMALL}


@pytest.mark.classic
@pytest.mark.parametrize(
    "pattern",
    ["*", "*.csv", "*/*", "a?/x.csv", "{a1,b}/*.{csv,txt}", "[a-b]*/[!x]*", "{a1/x,c}.csv", r"\[*", "a*/deep"],
)
def test_a_flat_listing_matches_what_spark_would(spark, tmp_path, pattern):
    names = ["a1/x.csv", "a2/y.csv", "a2/deep/z.txt", "a2/_hidden.csv", "b/x.txt", "c.csv", "[d].csv", "e,f.txt"]
    for name in names:
        ArrowFiles().write(f"{tmp_path}/{name}", b"1")
    found = patterns.find(ArrowFiles(), f"file:{tmp_path}", pattern)
    paths, name_filter = found.to_load(list(filter(patterns.is_visible, found.matched)))

    def listed(path, **options):
        return sorted(spark.read.format("binaryFile").load(path, recursiveFileLookup=True, **options).inputFiles())

    assert listed(paths, pathGlobFilter=name_filter) == listed(f"{tmp_path}/{pattern}") != []
