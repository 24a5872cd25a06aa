"""find_contained and group_by, warm; the defaults on real pages; and the command beside other decontaminators."""

from __future__ import annotations

import json
import random
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_bcs as bcs
from benchmarks import harness, peers, questions
from benchmarks.corpora import corpus
from benchmarks.formats import converted

_SETTINGS = [("word:5", 0.5, 5), ("word:5", 0.6, 8), ("word:5", 0.8, 8), ("word:8", 0.7, 8)]
_LENGTHS = {"under 8 words": (0, 8), "8 to 19": (8, 20), "20 to 49": (20, 50), "50 and more": (50, 1 << 30)}
_PEERS = {"decon": ("decon", "peers.with_decon"), "datatrove": ("datatrove", "peers.with_datatrove_ngrams")}


def _stored(spark: SparkSession, texts: list[str], folder: str) -> DataFrame:
    spark.createDataFrame(list(enumerate(texts)), "id long, text string").write.parquet(folder)
    return spark.read.parquet(folder)


def speed(scratch: str) -> None:
    spark = harness.session()
    df, real = spark.read.parquet(str(corpus())), _stored(spark, questions.questions(), f"{scratch}/real")
    # One in a hundred is a passage of the corpus.
    passages = df.limit(10_000).select(-F.col("id") - 1, F.substring("text", 40, 250))
    spark.read.parquet(str(corpus("questions", 990_000))).union(passages).write.parquet(f"{scratch}/million")
    million = spark.read.parquet(f"{scratch}/million")
    works: dict[str, Callable[[], object]] = {
        "the floor": partial(harness.floor, df),
        "15,525 questions": lambda: bcs.find_contained(df, real, "text").count(),
        f"a million items, {harness.text_bytes(million) / 1e6:.0f} MB": lambda: bcs.find_contained(
            df, million, "text"
        ).count(),
    }
    costs = harness.costs(spark, works, runs=5, warm_ups=2)
    table = [
        [name, one.seconds, one.seconds / costs["the floor"].seconds, one.worker >> 20] for name, one in costs.items()
    ]
    harness.print_table(["Work", "Seconds", "Times the floor", "Worker, MB"], table)
    spark.stop()


def groups(scratch: str) -> None:
    """Most copies start as their original does, so they stay in its group and the work is the same."""
    spark, table = harness.session(), []
    for name, folder in {"the corpus": corpus(), "short texts": corpus("short", 2_000_000)}.items():
        words = F.substring_index("text", " ", 3)
        spark.read.parquet(str(folder)).withColumns({"many": F.md5(words), "few": F.length(words) % 4}).write.parquet(
            f"{scratch}/{name}"
        )
        df = spark.read.parquet(f"{scratch}/{name}")
        times = harness.in_turn(
            {by: partial(bcs.find_duplicates, df, "text", group_by=by or None) for by in ("", "few", "many")}
        )
        table += [
            [name, df.select(by).distinct().count() if by else 1, taken, taken / times[""]]
            for by, taken in times.items()
        ]
    harness.print_table(["Corpus", "Groups", "Seconds", "Times one group"], table)
    spark.stop()


def defaults(scratch: str) -> None:
    spark, chance, maths, table = harness.session(), random.Random(0), questions.questions("gsm8k_test"), []
    items, clean = (
        _stored(spark, questions.questions(), f"{scratch}/i"),
        _stored(spark, questions.clean_pages(), f"{scratch}/c"),
    )
    changed = _stored(
        spark, [questions.edited(one, count, chance) for count in (1, 2, 3) for one in maths], f"{scratch}/e"
    )
    for shingle, threshold, min_tokens in _SETTINGS:
        options: dict[str, Any] = {"shingle": shingle, "threshold": threshold, "min_tokens": min_tokens}
        flagged = bcs.find_contained(clean, items, "text", **options).select("id").distinct().count()
        found = bcs.find_contained(changed, items, "text", **options).where(
            F.col("id") % len(maths) == F.col("item_id")
        )
        counts = np.bincount([row["id"] // len(maths) for row in found.collect()], minlength=3)
        table.append(
            [f"`{shingle}`, {threshold}, {min_tokens}", flagged, *(f"{one / len(maths):.1%}" for one in counts)]
        )
    harness.print_table(["Shingle, threshold, least tokens", "Clean rows flagged", "1 word changed", "2", "3"], table)
    spark.stop()


def _as_lines(texts: Iterable[str], file: Path, first: int = 0) -> None:
    file.parent.mkdir(exist_ok=True)
    file.write_text("".join(json.dumps({"id": str(row), "text": text}) + "\n" for row, text in enumerate(texts, first)))


def _run(tool: str, source: Path, items: Path, output: Path) -> None:
    shutil.rmtree(output, ignore_errors=True)
    if tool in _PEERS:
        command = peers.command(*_PEERS[tool], source, items, output)
    else:
        flags = "--items", items, "--output-format", "jsonl"
        command = peers.ours(tool.rpartition(" ")[2], "decontaminate", source, output, *flags)
    harness.run_to_exit(command, peers.variables())


def tools(scratch: str) -> None:
    plants, clean, folder = questions.plants(8000), questions.clean_pages(), Path(scratch)
    pages = [*(one.page for one in plants), *clean]
    order = random.Random(0).sample(range(len(pages)), len(pages))
    for part in range(4):
        _as_lines(
            (pages[row] for row in order[part * len(pages) // 4 : (part + 1) * len(pages) // 4]),
            folder / f"pages/{part}.jsonl",
            part * len(pages) // 4,
        )
    _as_lines(questions.questions(), folder / "items/items.jsonl")
    names = ["spark-bcs on Sail", "spark-bcs on Spark", *_PEERS]
    real = harness.in_turn(
        {name: partial(_run, name, folder / "pages", folder / "items", folder / name) for name in names},
        warm_ups=0,
        once_above=25,
    )
    on_corpus = {
        name: partial(_run, name, converted("jsonl"), folder / "items", folder / "large") for name in names[:-1]
    }
    large, flagged = harness.in_turn(dict(on_corpus), warm_ups=0, once_above=25), {}
    for name in names:
        flagged[name] = np.ones(len(pages), bool)
        for file in (folder / name / "kept").rglob("[!.]*.json*"):
            with pa.input_stream(str(file)) as lines:
                flagged[name][[order[int(json.loads(line)["id"])] for line in lines.read().splitlines()]] = False
    words, changed = (np.array([getattr(one, field) for one in plants]) for field in ("words", "changed"))
    kinds = {f"found, of {label}": (low <= words) & (words < high) for label, (low, high) in _LENGTHS.items()}
    kinds |= {f"found, with {count} changed": changed == count for count in range(4)} | {"found, of all": words >= 0}
    table: list[list[Any]] = [
        [f"seconds on these pages, {sum(map(len, pages)) / 1e6:.0f} MB", *real.values()],
        ["seconds on the generated corpus", *(large.get(name, "") for name in names)],
        ["clean rows flagged", *(int(one[len(plants) :].sum()) for one in flagged.values())],
    ]
    table += [
        [label, *(f"{one[: len(plants)][chosen].mean():.1%}" for one in flagged.values())]
        for label, chosen in kinds.items()
    ]
    harness.print_table(["", *names], table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bcs.ShortItemsWarning)
    for part in sys.argv[1:] or ["speed", "groups", "defaults", "tools"]:
        with tempfile.TemporaryDirectory() as temporary:
            {"speed": speed, "groups": groups, "defaults": defaults, "tools": tools}[part](temporary)
