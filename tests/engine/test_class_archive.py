"""The archive of Spark's classes, with a script in place of Java."""

import os
import time

import pytest

from spark_bcs.engine.spark.class_archive import ClassArchive

WORKED = b"java/lang/Object\norg/apache/spark/ArrowPythonRunner\norg/apache/cut-of"


@pytest.fixture
def home(tmp_path, monkeypatch):
    java = tmp_path / "jdk/bin/java"
    java.parent.mkdir(parents=True)
    java.write_text('#!/bin/sh\necho "$@" > archive\n')
    java.chmod(0o755)
    (tmp_path / "spark/jars").mkdir(parents=True)
    (tmp_path / "list").write_bytes(WORKED)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path / "jdk"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "spark"


def test_it_is_made_once_from_sparks_own_jars_and_then_used(home, tmp_path):
    archive, listed = ClassArchive.of(home), tmp_path / "list"
    assert archive.options(listed) == [f"-XX:DumpLoadedClassList={listed}"]
    assert archive.make(listed, f"{home}/jars/a.jar:/other/delta.jar").wait() == 0
    assert f"-cp {home}/jars/a.jar -XX" in (archive.folder / "archive").read_text()
    assert (archive.folder / "classes").read_bytes().endswith(b"ArrowPythonRunner\n")
    assert archive.make(listed, "") is None
    assert ClassArchive.of(home).options(listed)[0] == f"-XX:SharedArchiveFile={archive.folder}/archive"


def test_a_run_that_did_no_work_or_cannot_write_makes_none(home, tmp_path):
    (tmp_path / "idle").write_bytes(b"java/lang/Object\n")
    assert ClassArchive.of(home).make(tmp_path / "idle", "") is None and not (tmp_path / "cache").exists()
    (tmp_path / "cache").write_text("no folder")
    assert ClassArchive.of(home).make(tmp_path / "list", "") is None


def test_other_jars_get_another_and_only_the_last_five_stay(home, tmp_path):
    folders = []
    for number in range(6):
        os.utime(home / "jars", (number, number))
        archive = ClassArchive.of(home)
        archive.make(tmp_path / "list", "").wait()
        os.utime(archive.folder, (time.time() - 100 + number,) * 2)
        folders.append(archive.folder)
    assert [folder.exists() for folder in folders] == [False, *[True] * 5]


@pytest.mark.parametrize("left", [0, 5])
def test_one_that_is_cut_short_or_empty_is_not_used_and_is_made_again(home, tmp_path, left):
    archive, listed = ClassArchive.of(home), tmp_path / "list"
    archive.make(listed, "").wait()
    os.truncate(archive.folder / "archive", left)
    assert archive.options(listed) == [f"-XX:DumpLoadedClassList={listed}"]
    assert archive.make(listed, "").wait() == 0
    assert archive.options(listed)[0].startswith("-XX:SharedArchiveFile")


def test_one_that_was_never_finished_is_made_again_after_a_while(home, tmp_path):
    archive, listed = ClassArchive.of(home), tmp_path / "list"
    archive.folder.mkdir(parents=True)
    (archive.folder / "archive").write_text("half")
    assert archive.options(listed) == [f"-XX:DumpLoadedClassList={listed}"] and archive.make(listed, "") is None
    os.utime(archive.folder, (0, 0))
    assert archive.make(listed, "").wait() == 0
