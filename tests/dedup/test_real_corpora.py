"""Against counts from a separate brute-force program, at threshold 0.8 with word:5 shingles."""

import functools
import gzip

import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from tests import brute
from tests.helpers import baskets, rows

UNSPARED = {"shingle": "word:5", "spare": False}
# pairs, removals
COUNTS = {
    "reuters21578.parquet": (510, 489),
    "20newsgroups.parquet": (126, 112),
    "spdx_licenses.parquet": (394, 143),
    "sms_spam.parquet": (1254, 494),
    "zh_reviews.parquet": (22640, 17779),
    "retail.parquet": (568171, 5035),
    "docword.kos.txt.gz": (268, 57),
    "docword.nips.first140.txt": None,
}


def load(spark, path):
    if path.suffix == ".parquet":
        table = pq.read_table(path)
        return spark.read.parquet(str(path)), dict(zip(*(column.to_pylist() for column in table.columns[:2])))
    values = {}
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        for line in list(file)[3:]:
            document, word, _ = map(int, line.split())
            values.setdefault(document, []).append(word)
    return baskets(spark, values), values


@pytest.mark.parametrize("recall", [0.99, pytest.param(1.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", COUNTS)
def test_real_corpus(spark, corpora, name, recall):
    df, values = load(spark, corpora / name)
    true_set = functools.cache(lambda row: brute.as_set(values[row], "word:5"))
    pairs = rows(bcs.similar_pairs(df, df.columns[1], recall=recall, shingle="word:5"))
    removed = rows(bcs.find_duplicates(df, df.columns[1], recall=recall, **UNSPARED))
    for a, b, score in pairs | removed:
        assert score == brute.jaccard(true_set(a), true_set(b)) >= 0.8
    assert all(a < b for a, b, _ in pairs)

    sets = COUNTS[name] or {row: true_set(row) for row in values}
    all_pairs, all_removals = COUNTS[name] or (len(brute.pairs(sets, 0.8)), len(brute.removals(sets, 0.8)))
    assert recall * all_pairs <= len(pairs) <= all_pairs
    assert len(removed) >= recall * all_removals
    gone = {row for row, _, _ in removed}
    assert not gone & {keeper for _, keeper, _ in removed}
    if recall == 1:
        assert len(removed) == all_removals
        assert removed == removals_from(pairs)
    else:
        kept = [row.id for row in bcs.deduplicate(df, df.columns[1], **UNSPARED).select("id").collect()]
        assert sorted([*kept, *gone]) == sorted(values)


@pytest.mark.parametrize("name", ["reuters21578", "20newsgroups", "spdx_licenses", "labelled/web_extractors"])
def test_no_default_removal_has_fifty_tokens_of_its_own(spark, corpora, name):
    df, values = load(spark, corpora / f"{name}.parquet")
    sequence = functools.cache(lambda row: brute.as_fields(values[row])[""])
    removed = rows(bcs.find_duplicates(df, "text"))
    assert len(removed) >= (0.9 * 489 if name == "reuters21578" else 30)
    for row, keeper, _ in removed:
        assert max(brute.own_runs(sequence(row), set(sequence(keeper)), 5), default=0) < 50


def removals_from(pairs):
    removed = {}
    for a, b, score in sorted(pairs, key=lambda pair: (pair[1], -pair[2], pair[0])):
        if a not in removed:
            removed.setdefault(b, (b, a, score))
    return set(removed.values())


@pytest.mark.parametrize(
    ("name", "removed", "cut"), [("20newsgroups.parquet", 1167, "12.8%"), ("reuters21578.parquet", 744, "1.1%")]
)
def test_containment_and_trimming(spark, corpora, name, removed, cut):
    df, _ = load(spark, corpora / name)
    if name.startswith("reuters"):  # the other program took these ids as numbers
        df = df.withColumn("id", df["id"].cast("long"))
    assert bcs.find_duplicates(df, "text", measure="containment", recall=1.0, **UNSPARED).count() == removed
    repeats = bcs.find_repeats(bcs.deduplicate(df, "text", **UNSPARED), "text", shingle="word:50")
    assert f"{bcs.explain(repeats).data['cut_share']:.1%}" == cut
