import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.settings import Settings
from spark_bcs.engine.limits import Limits
from spark_bcs.search.ranking import Search, find_ranking
from tests import brute
from tests.dedup.test_real_corpora import load
from tests.helpers import baskets, configured, rows, texts

SETS = brute.tangled_sets(4, families=25)
QUERIES = {**dict(list(SETS.items())[::9]), 9001: set(), 9002: {-5}}


def ranked(scores, k, threshold=0):
    """From {query: {id: score}}."""
    found = set()
    for query, by_id in scores.items():
        best = sorted((-score, row) for row, score in by_id.items() if score > 0 and score >= threshold)[:k]
        found |= {(query, row, place, -score) for place, (score, row) in enumerate(best, 1)}
    return found


def true_scores(sets, queries):
    return {query: {row: brute.jaccard(items, sets[row]) for row in sets} for query, items in queries.items()}


@pytest.mark.parametrize(("k", "threshold"), [(3, None), (None, 0.2), (4, 0.5), (10**6, None)])
def test_exact_ranking_equals_brute_force(spark, k, threshold):
    with configured(spark, execution_arrow_maxRecordsPerBatch=40):
        found = bcs.rank(baskets(spark, SETS), baskets(spark, QUERIES), "items", k=k, threshold=threshold)
    assert rows(found) == ranked(true_scores(SETS, QUERIES), k, threshold or 0)


@pytest.mark.parametrize("method", ["bcs", "minhash"])
def test_the_scan_ranks_by_the_column_functions_estimate(spark, method):
    sketch, estimate = (bcs.compress, bcs.estimate_jaccard) if method == "bcs" else (bcs.minhash, bcs.minhash_jaccard)
    corpus, queries = baskets(spark, SETS), baskets(spark, QUERIES)
    sides = [
        df.select("id", sketch("items")).toDF(name, f"{name}_").collect()
        for df, name in ((queries, "q"), (corpus, "d"))
    ]
    both = spark.createDataFrame(
        [(*query, *document) for query in sides[0] for document in sides[1]], "q long, a binary, d long, b binary"
    )
    scores = {}
    for query, row, score in both.select("q", "d", estimate("a", "b")).collect():
        scores.setdefault(query, {})[row] = score
    assert rows(bcs.rank(corpus, queries, "items", k=30, verify="sketch", method=method)) == ranked(scores, 30)


def test_a_corpus_against_itself_in_blocks(spark):
    df, stages = baskets(spark, SETS), []
    request = Request(
        df, "items", "id", Settings(), against=df, limits=Limits(query_block_bytes=60_000), on_stage=stages.append
    )
    assert rows(find_ranking(Search(request, "id", 2, None)).result) == ranked(true_scores(SETS, SETS), 2)
    assert stages.count("rank") > 1


def test_texts_with_other_id_types_and_no_queries(spark):
    corpus = texts(spark, {"b": "x y", "a": "X, y", "é": "x y", "c": None}, "string")
    queries = texts(spark, {1: "x y", 2: None}, "smallint").withColumnRenamed("id", "key")
    found = bcs.rank(corpus, queries, "text", k=2, query_id_col="key")
    assert rows(found) == {(1, "a", 1, 1.0), (1, "b", 2, 1.0)}
    nothing = bcs.rank(corpus, queries.limit(0), "text", query_id_col="key", verify="sketch")
    assert (nothing.count(), nothing.dtypes) == (0, found.dtypes)
    assert found.schema.simpleString() == "struct<query_id:smallint,id:string,rank:int,jaccard:double>"


def test_bad_requests(spark):
    df = texts(spark, ["a"])
    for corpus, queries, options, message in [
        (df, df, {"k": 0}, "k is 0; give a whole number from 1"),
        (df, df, {"k": None}, "give k, a threshold, or both"),
        (df, df.drop("text"), {}, 'in the queries: column "text" not found'),
        (df, df.union(df), {}, "on 2 rows of the queries"),
        (df.withColumn("id", F.lit(None).cast("int")), df, {}, "the id is null"),
    ]:
        with pytest.raises(bcs.InputError, match=message):
            bcs.rank(corpus, queries, "text", **options)


@pytest.mark.parametrize("name", ["docword.kos.txt.gz", "reuters21578.parquet"])
def test_exact_ranking_on_real_corpora(spark, corpora, name):
    df, values = load(spark, corpora / name)
    sets = {row: brute.as_set(value) for row, value in values.items()}
    queries = {row: sets[row] for row in np.random.default_rng(0).choice(sorted(sets), 60, replace=False).tolist()}
    found = bcs.rank(df, df.where(F.col("id").isin(list(queries))), df.columns[1])
    assert rows(found) == ranked(true_scores(sets, queries), 10)
