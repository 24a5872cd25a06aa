"""The stages for pyspark.ml."""

import subprocess
import sys
from pathlib import Path

import pyspark
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.linalg import Vectors

import spark_bcs as bcs
from spark_bcs.ml import BCSLSH, BCSLSHModel, Deduplicator
from tests import brute
from tests.conftest import CONNECT
from tests.helpers import rows

pytestmark = [
    pytest.mark.spark,
    pytest.mark.skipif(CONNECT and pyspark.__version__ < "4", reason="Spark Connect 3.5 has no pyspark.ml"),
]
SETS = {row: sorted({one % 500 for one in items}) for row, items in brute.tangled_sets(3, families=5).items() if items}


def vector(items):
    return Vectors.sparse(500, items, [2.0] * len(items))


@pytest.fixture(scope="module")
def df(spark):
    return spark.createDataFrame([(row, vector(items)) for row, items in SETS.items()], ["id", "features"])


def distances(distance):
    every = ((a, b, 1 - brute.jaccard(set(SETS[a]), set(SETS[b]))) for a in SETS for b in SETS)
    return {pair for pair in every if pair[2] < min(distance, 1)}


@pytest.mark.parametrize("distance", [0, 0.25, 0.5, 7])
def test_a_join_has_each_ordered_pair_below_the_distance(df, distance):
    model = BCSLSH(inputCol="features", outputCol="hashes", recall=1.0).fit(df)
    joined = model.approxSimilarityJoin(df, df, distance)
    assert rows(joined.select("datasetA.id", "datasetB.id", "distCol")) == distances(distance)


def test_a_join_of_rows_without_ids_keeps_their_repeats(spark):
    left = spark.createDataFrame([(["a", "b"],), (["a", "b"],), (None,), ([],)], "`a.set` array<string>")
    right = spark.createDataFrame([(["b", "a", "c", None], "x")], "`a.set` array<string>, label string")
    model = BCSLSH().setInputCol("a.set").setOutputCol("sketch").fit(left)
    found = model.approxSimilarityJoin(left, model.transform(right), 0.5, distCol="d").collect()
    assert [(one.datasetA["a.set"], one.datasetB.label, one.d) for one in found] == [(["a", "b"], "x", 1 - 2 / 3)] * 2
    assert [one.d for one in model.approxNearestNeighbors(left, ["a"], 9, "d").collect()] == [0.5, 0.5]


@pytest.mark.classic
def test_columns_and_distances_are_those_of_minhashlsh(df):
    from pyspark.ml.feature import MinHashLSH

    key = vector(next(iter(SETS.values())))
    ours, theirs = (
        kind(inputCol="features", outputCol="hashes", numHashTables=5).fit(df) for kind in (BCSLSH, MinHashLSH)
    )
    joins = [model.approxSimilarityJoin(df, df.where("id % 2 = 0"), 0.4) for model in (ours, theirs)]
    assert len({(*one.columns, *one.select("datasetA.*", "datasetB.*").columns) for one in joins}) == 1
    found, expected = (rows(one.select("datasetA.id", "datasetB.id", "distCol")) for one in joins)
    assert len(expected) > len(SETS) and expected <= found
    near = [model.approxNearestNeighbors(df, key, 3) for model in (ours, theirs)]
    assert near[0].columns == near[1].columns
    assert [one.distCol for one in near[0].collect()] == sorted(one.distCol for one in near[1].collect())


def test_transform_gives_the_sketches_of_compress(df):
    model = BCSLSH(inputCol="features", outputCol="hashes", seed=5, numBits=300).fit(df)
    assert (
        model.transform(df).collect()
        == df.withColumn("hashes", bcs.compress("features", num_bits=300, seed=5)).collect()
    )
    dense = Vectors.dense(vector(next(iter(SETS.values()))).toArray())
    assert model.approxNearestNeighbors(df, dense, 1).first().distCol == 0


def test_a_pipeline_is_saved_and_loaded(df, tmp_path):
    stages = [
        Deduplicator(inputCol="features", keep=["id:desc"], countCol="copies").setRecall(1.0),
        BCSLSH(inputCol="features", outputCol="hashes", numBits=256),
    ]
    Pipeline(stages=stages).save(f"{tmp_path}/pipeline")
    fitted = Pipeline.load(f"{tmp_path}/pipeline").fit(df)
    for _ in range(2):
        fitted.write().overwrite().save(f"{tmp_path}/fitted")
        fitted.stages[1].write().overwrite().save(f"{tmp_path}/model")
    assert BCSLSHModel.load(f"{tmp_path}/model").getNumBits() == 256
    found = PipelineModel.load(f"{tmp_path}/fitted").transform(df)
    removed = brute.removals({row: set(items) for row, items in SETS.items()}, 0.8, sorted(SETS, reverse=True))
    assert {one.id for one in found.collect()} == set(SETS) - {one[0] for one in removed}
    assert found.columns == ["id", "features", "copies", "hashes"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: BCSLSH().fit(df), "inputCol is not set"),
        (lambda df: BCSLSH(inputCol="id").fit(df), "has type bigint"),
        (lambda df: BCSLSH(inputCol="features", numHashTables=0).fit(df), "numHashTables is 0"),
        (lambda df: BCSLSH(inputCol="features", outputCol="id").fit(df).transform(df), "which the input has"),
        (lambda df: BCSLSH(inputCol="features").fit(df).approxNearestNeighbors(df, vector([]), 1), "no element"),
        (lambda df: Deduplicator(treshold=0.5), "treshold is no parameter"),
        (lambda df: Deduplicator().transform(df), "set inputCol or inputCols"),
    ],
)
def test_bad_parameters_are_named(df, call, message):
    with pytest.raises(bcs.InputError, match=message):
        call(df)


@pytest.mark.slow
@pytest.mark.classic
def test_sparks_own_example_runs_with_only_its_import_changed(tmp_path):
    example = Path(pyspark.__file__).parent / "examples/src/main/python/ml/min_hash_lsh_example.py"
    own_import = "from pyspark.ml.feature import MinHashLSH"
    assert own_import in example.read_text()
    program = example.read_text().replace(own_import, "from spark_bcs.ml import BCSLSH as MinHashLSH")
    (tmp_path / "example.py").write_text(program)
    settings = ["--conf=spark.ui.enabled=false", "--conf=spark.driver.bindAddress=127.0.0.1", "--master=local[2]"]
    submit = [str(Path(sys.executable).with_name("spark-submit")), *settings, "example.py"]
    said = subprocess.run(submit, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    joined = {tuple(line.replace("|", " ").split()) for line in said.splitlines()}
    assert {("0", "5", "0.5"), ("1", "4", "0.5"), ("1", "5", "0.5"), ("2", "5", "0.5")} <= joined
    assert said.count("0.75|") == 2
