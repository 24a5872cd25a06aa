"""Columns whose type can be compared, and whose values are no text and no set."""

import random

import pyarrow as pa
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from tests import brute
from tests.helpers import rows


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
