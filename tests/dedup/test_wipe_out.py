import json
import warnings

import pytest
from pyspark.ml.linalg import Vectors

import spark_bcs as bcs
from spark_bcs.cli import main
from tests.brute import words
from tests.helpers import rows, texts

PREAMBLE = " ".join(words(300, "rule"))
OWN = [" ".join(words(8, f"own{row}")) for row in range(40)]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["news", "forum", "help desk"] * 12, "like a label"),
        (["Access denied: please enable cookies to go on"] * 7 + OWN[:3], "placeholder"),
        ([f"{PREAMBLE} {own}" for own in "abcdefghij"], "shared preamble"),
        ([f"thanks {mark}" for mark in "!?;.,:'…"], "punctuation or symbols"),
    ],
)
def test_the_likely_cause_is_named(spark, values, cause):
    with pytest.warns(bcs.WipeOutWarning, match=cause) as said:
        found = bcs.find_duplicates(texts(spark, values), "text")
    [warning] = [one for one in said if one.category is bcs.WipeOutWarning]
    assert warning.filename == __file__
    assert bcs.explain(found).data["warnings"] == [str(warning.message)]


@pytest.mark.spark
def test_full_vectors_and_clusters(spark):
    df = spark.createDataFrame([(row, Vectors.dense(1, 1, 1)) for row in range(8)], ["id", "flags"])
    with pytest.warns(bcs.WipeOutWarning, match="7 of 8 rows join another's cluster.*share most of their elements"):
        bcs.cluster(df, "flags")


def test_a_batch_that_is_in_its_own_reference(spark):
    with pytest.warns(bcs.WipeOutWarning, match=r"10 of 10 rows are removed\. Most match the reference"):
        bcs.deduplicate(texts(spark, OWN[:10]), "text", against=texts(spark, OWN))


@pytest.mark.parametrize("values", [OWN[:10] * 3, OWN[:1] * 10 + OWN[1:11], OWN[:1] * 3])
def test_ordinary_duplicates_give_no_warning(spark, values):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bcs.WipeOutWarning)
        assert bcs.deduplicate(texts(spark, values), "text").count() == len(set(values))


def test_one_hot_arrays_in_the_terminal_and_the_report_and_the_advice_works(spark, tmp_path, capsys):
    lines = [{"id": row, "items": [int(place == row) for place in range(12)]} for row in range(12)]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert main(["dedup", f"{tmp_path}/in.jsonl", f"{tmp_path}/out", "--column", "items"]) == 0
    [warning] = json.loads((tmp_path / "out/report.json").read_text())["warnings"]
    assert warning.startswith("11 of 12 rows are removed") and "{0, 1}" in warning
    assert f"warning: {warning}" in capsys.readouterr().err
    assert "pass the indices of the ones" in (tmp_path / "out/report.html").read_text()
    advice = warning[warning.index("filter(") : warning.rindex(")") + 1]
    indices = spark.read.json(f"{tmp_path}/in.jsonl").selectExpr("id", f"{advice} as items")
    assert rows(bcs.find_duplicates(indices, "items")) == set()
