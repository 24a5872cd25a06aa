import contextlib

import numpy as np

from spark_bcs.kernels.ragged import Ragged


def ragged(rows):
    values = [value % 2**64 for row in rows for value in row]
    return Ragged.of(np.array([len(row) for row in rows], np.int64), np.array(values, np.uint64))


def lists(rows):
    return [rows.values[start:stop].tolist() for start, stop in zip(rows.offsets, rows.offsets[1:])]


def texts(spark, values, id_type="long"):
    rows = values.items() if isinstance(values, dict) else enumerate(values)
    return spark.createDataFrame(list(rows), f"id {id_type}, text string").coalesce(1)


def baskets(spark, sets):
    rows = [(row, list(items)) for row, items in sets.items()]
    return spark.createDataFrame(rows, "id long, items array<long>")


def rows(df):
    found = [tuple(row) for row in df.collect()]
    assert len(found) == len(set(found)), "a row appears twice"
    return set(found)


@contextlib.contextmanager
def configured(spark, **settings):
    settings = {f"spark.sql.{key.replace('_', '.')}": value for key, value in settings.items()}
    previous = {key: spark.conf.get(key) for key in settings}
    try:
        for key, value in settings.items():
            spark.conf.set(key, value)
        yield
    finally:
        for key, value in previous.items():
            spark.conf.set(key, value)


@contextlib.contextmanager
def scaled(spark, scale):
    spark.conf.set("spark.bcs.limitScale", scale)
    try:
        yield
    finally:
        spark.conf.unset("spark.bcs.limitScale")


def tree(folder):
    """Every file and folder under a folder, with its mode, and a file's bytes."""
    return {
        str(path.relative_to(folder)): (path.lstat().st_mode, path.is_file() and path.read_bytes())
        for path in folder.rglob("*")
    }


def contents(folder):
    """Every file under a folder, with its bytes."""
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def meanwhile(monkeypatch, owner, name, action):
    """Once, just before that function runs."""
    original, waiting = getattr(owner, name), [action]

    def overtaken(*given, **named):
        while waiting:
            waiting.pop()()
        return original(*given, **named)

    monkeypatch.setattr(owner, name, overtaken)
