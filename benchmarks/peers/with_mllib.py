"""MLlib's MinHashLSH, to verified pairs: the later row of each counts as removed."""

from __future__ import annotations

import sys

from pyspark.ml.feature import HashingTF, MinHashLSH, NGram, RegexTokenizer

from benchmarks.peers import on_spark


def main(path: str, output: str) -> None:
    df = on_spark.session().read.parquet(path)
    words = RegexTokenizer(inputCol="text", outputCol="words", pattern=r"\W+").transform(df)
    shingles = NGram(n=5, inputCol="words", outputCol="shingles").transform(words).where("size(shingles) > 0")
    # With the default of 2^18 features, unrelated rows would share minima.
    hashing = HashingTF(inputCol="shingles", outputCol="features", binary=True, numFeatures=2**30)
    vectors = hashing.transform(shingles).select("id", "features")
    model = MinHashLSH(inputCol="features", outputCol="hashes", numHashTables=3, seed=0).fit(vectors)
    hashed = model.transform(vectors).cache()
    pairs = model.approxSimilarityJoin(hashed, hashed, 0.2 + 1e-9).where("datasetA.id < datasetB.id")
    on_spark.finish(pairs.select("datasetB.id").distinct(), output)


if __name__ == "__main__":
    main(*sys.argv[1:])
