"""A daily pipeline: the new rows of a Delta table, less their duplicates, go to a clean Delta table.

    python examples/daily.py RAW_TABLE CLEAN_TABLE STATE_FOLDER

It needs the `delta` extra. The tables are folders, and RAW_TABLE has unique ids in `id` and documents in `text`.
Stop it at any point and run it again: no row is lost, and none arrives twice.

It follows appends. A delete is passed over, so the clean table keeps that row. After any other change to RAW_TABLE,
such as a MERGE, an UPDATE or an overwrite, or if an id comes again with another text, it stops before it writes.
"""

from __future__ import annotations

import sys

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_bcs as bcs


def refuse_rewrites(spark: SparkSession, raw: str, progress: str) -> None:
    """The stream skips a commit that removes a file, and with it any new rows that the commit has."""
    try:
        offsets = spark.read.schema("reservoirVersion long, isStartingVersion boolean").json(f"{progress}/offsets")
    except AnalysisException:  # the first run reads the table as it is now
        return
    [[first_unread]] = offsets.selectExpr("min(reservoirVersion + int(isStartingVersion))").collect()
    actions = (
        "add struct<dataChange: boolean>, remove struct<dataChange: boolean>, commitInfo struct<operation: string>"
    )
    log = spark.read.schema(actions).json(f"{raw}/_delta_log/{'[0-9]' * 20}.json")
    commits = log.groupBy(F.expr("bigint(left(_metadata.file_name, 20)) as version")).agg(
        F.expr("any(add.dataChange) and any(remove.dataChange) as rewrites"),
        F.expr("max(commitInfo.operation) as operation"),
    )
    skipped = commits.where(F.col("version") >= F.lit(first_unread)).where("rewrites and not operation <=> 'DELETE'")
    if (commit := skipped.orderBy("version").first()) is not None:
        raise bcs.InputError(
            f"version {commit['version']} of {raw} ({commit['operation']}) replaced rows, and only appends can be "
            "followed; start again, with a new clean table and a new state folder"
        )


def clean_new_rows(spark: SparkSession, raw: str, clean: str, state: str) -> None:
    refuse_rewrites(spark, raw, f"{state}/progress")
    try:
        index = bcs.SketchIndex.open(spark, f"{state}/index")
    except bcs.InputError:
        index = bcs.SketchIndex.build(spark.read.format("delta").load(raw).limit(0), "text", f"{state}/index")

    def take(batch: DataFrame, number: int) -> None:
        # The stream offers a failed batch again: the same rows, under the same number. Its id changes only if its
        # progress is deleted, and the numbers then start again.
        stream = spark.sparkContext.getLocalProperty("sql.streaming.queryId")
        name = f"{stream} {number}"
        # Without its own earlier append, a retry keeps the same rows.
        kept = bcs.deduplicate(batch, "text", against=index.without(name))
        # The index and Delta each pass over a batch that they have already. The index comes first, since it refuses
        # an id that an earlier batch had.
        index.append(kept, "text", batch=name)
        kept.write.format("delta").mode("append").options(txnAppId=stream, txnVersion=number).save(clean)

    new_rows = spark.readStream.format("delta").option("skipChangeCommits", True).load(raw)
    writer = new_rows.writeStream.foreachBatch(take).option("checkpointLocation", f"{state}/progress")
    writer.trigger(availableNow=True).start().awaitTermination()
    refuse_rewrites(spark, raw, f"{state}/progress")  # one may have come meanwhile
    if len(index.batches) % 30 == 0:
        index.compact()


def main(raw: str, clean: str, state: str) -> None:
    from delta import configure_spark_with_delta_pip

    builder = (
        SparkSession.Builder()
        .config("spark.sql.extensions", "io.delta.sql.DeltaSparkSessionExtension")
        .config("spark.sql.catalog.spark_catalog", "org.apache.spark.sql.delta.catalog.DeltaCatalog")
    )
    spark = configure_spark_with_delta_pip(builder).getOrCreate()
    clean_new_rows(spark, raw, clean, state)
    print(f"{clean} has {spark.read.format('delta').load(clean).count():,} rows")


if __name__ == "__main__":
    main(*sys.argv[1:])
