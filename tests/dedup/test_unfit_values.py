"""Columns whose type can be compared, and whose values are no text and no set."""

import random

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.cli import main
from tests import brute
from tests.helpers import baskets, rows

CALLS = {
    "deduplicate": lambda df, _: bcs.deduplicate(df, "sketch"),
    "among several": lambda df, _: bcs.cluster(df, ["id", "sketch"]),
    "split": lambda df, _: bcs.split(df, "sketch"),
    "reference": lambda df, _: bcs.similar_pairs(df.withColumn("sketch", F.lit("a")), "sketch", against=df),
    "rank": lambda df, _: bcs.rank(df, df.withColumn("sketch", F.lit("a")), "sketch"),
    "decontaminate": lambda df, _: bcs.decontaminate(df, df, "sketch"),
    "index": lambda df, folder: bcs.SketchIndex.build(df, "sketch", folder / "index"),
}


@pytest.mark.parametrize("call", CALLS)
def test_sketches_are_never_compared_as_text(spark, tmp_path, call):
    sketch = bcs.minhash("items") if len(call) % 2 else bcs.compress("items", num_bits=300)
    df = baskets(spark, {1: [1, 2], 2: [3, 4]}).select("id", sketch.alias("sketch"))
    with pytest.raises(bcs.InputError, match='column "sketch" holds sketches'):
        CALLS[call](df, tmp_path)


@pytest.mark.parametrize("words", ["dedup @sketches @out", "mix @out --source a=@sketches", "compress @sketches @out"])
def test_nor_by_a_command(spark, tmp_path, capsys, words):
    (tmp_path / "in.jsonl").write_text('{"items": [1, 2]}\n{"items": [3]}\n')
    assert main(["compress", f"{tmp_path}/in.jsonl", f"{tmp_path}/sketches"]) == 0
    assert main(words.replace("@", f"{tmp_path}/").split()) == 2
    assert "holds sketches" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("shingle", ["text:5", "char:1", "code:1"])
@pytest.mark.parametrize("compared", ["value", ["value", "same"]], ids=["alone", "a field"])
def test_binary_values_that_are_no_text_match_only_their_equals(spark, shingle, compared):
    picture = b"\x89PNG\r\n\x1a\n\0" + random.Random(0).randbytes(3000)
    story = " ".join(brute.words(60, "a")).encode()
    values = [picture, picture[:-1] + b"x", picture, b"\0\1", b"\1\0", story, story + b"\t\r\n", None]
    table = pa.table({"value": values, "same": ["a"] * len(values)})
    found = bcs.similar_pairs(table, compared, shingle=shingle, threshold=0.01, recall=1.0)
    assert [tuple(row.values()) for row in found.to_pylist()] == [(0, 2, 1.0), (5, 6, 1.0)]


@pytest.mark.spark
def test_dense_vectors_are_refused_and_sparse_ones_are_sets(spark):
    from pyspark.ml.linalg import Vectors

    dense = [(0, Vectors.dense([0.0] * 20)), *((row, Vectors.dense([row + 0.5] * 19 + [0])) for row in range(1, 4))]
    with pytest.raises(bcs.InputError, match=r'"embedding" holds dense vectors, with 95% of their places'):
        bcs.deduplicate(spark.createDataFrame(dense, ["id", "embedding"]), "embedding")
    counts = [(1, Vectors.dense(2, 0, 0, 5)), (2, Vectors.sparse(4, [0, 3], [1, 1])), (3, Vectors.dense(0, 1, 0, 0))]
    assert rows(bcs.find_duplicates(spark.createDataFrame(counts, ["id", "v"]), "v")) == {(2, 1, 1.0)}


def test_a_dense_libsvm_file_is_refused(spark, tmp_path, capsys):
    (tmp_path / "in.libsvm").write_text("".join(f"1 1:{row}.5 2:0.25 3:7\n" for row in range(4)))
    assert main(["dedup", f"{tmp_path}/in.libsvm", f"{tmp_path}/out"]) == 2
    assert "holds dense vectors, with 100%" in capsys.readouterr().err
