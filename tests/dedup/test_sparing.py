"""A row that reaches the threshold stays if it has a passage of its own."""

import functools
import random

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus.request import origin_of
from tests import brute
from tests.helpers import rows, scaled, texts

TINY = "0.00002"
PAGES = dict(enumerate(brute.pages(7, 260, lengths=(150, 300, 700))))
OLD = {row: text for row, text in PAGES.items() if row < 60}
NEW = {row: text for row, text in PAGES.items() if row >= 60}
PASSAGE = " ".join(brute.words(400, "shared"))


def verdicts(df, column="text", **options):
    found = bcs.find_duplicates(df, column, **options)
    spared = origin_of(found)[2].listed
    return {one[:3] for one in rows(found)}, {one[:3] for one in rows(spared)}


def as_rows(pages, shingle="text:5"):
    return {row: brute.as_fields(text, shingle) for row, text in pages.items()}


@functools.cache
def expected(against=False, within=True):
    found = brute.verdicts(as_rows(NEW), reference=as_rows(OLD) if against else (), within=within)
    assert min(map(len, found)) > 15
    return found


@pytest.mark.parametrize("scale", ["1", TINY])
def test_within_a_corpus(spark, scale):
    with scaled(spark, scale):
        assert verdicts(texts(spark, NEW).repartition(3), recall=1.0) == expected()


@pytest.mark.parametrize("scale", ["1", pytest.param(TINY, marks=pytest.mark.slow)])
@pytest.mark.parametrize("within", [True, False])
def test_against_a_reference(spark, scale, within):
    with scaled(spark, scale):
        found = verdicts(texts(spark, NEW), against=texts(spark, OLD), within=within, recall=1.0)
    assert found == expected(True, within)


@pytest.mark.parametrize("scale", ["1", pytest.param(TINY, marks=pytest.mark.slow)])
def test_against_an_index(spark, tmp_path, scale):
    """An index cannot give recall 1, so this asks for as near to it as one can."""
    index = bcs.SketchIndex.build(texts(spark, OLD), "text", tmp_path / "index", recall=1 - 1e-12)
    with scaled(spark, scale):
        assert verdicts(texts(spark, NEW), against=index, recall=1 - 1e-12) == expected(True)


@pytest.mark.parametrize("shingle", ["word:2", "code:3"])
def test_under_other_shingles_and_in_another_keep_order(spark, shingle):
    backwards = as_rows(dict(reversed(OLD.items())), shingle)
    found = verdicts(texts(spark, OLD), shingle=shingle, keep=[F.desc("id")], recall=1.0)
    assert found == brute.verdicts(backwards, width=int(shingle[-1])) and all(found)


@pytest.mark.parametrize(
    "options", [{"spare": False}, {"shingle": "char:9"}, {"verify": "sketch"}, {"linkage": "transitive"}]
)
def test_where_no_row_is_spared(spark, options):
    df = texts(spark, [PASSAGE, f"{PASSAGE} {' '.join(brute.words(50, 'own'))}"])
    removed, spared = verdicts(df, **options)
    assert [one[:2] for one in removed] == [(1, 0)] and not spared


def test_a_footer_goes_and_a_passage_stays_with_its_copies_gone(spark):
    footer, passage = (" ".join(brute.words(count, "own")) for count in (30, 50))
    df = texts(spark, [PASSAGE, f"{PASSAGE} {footer}", f"{passage} {PASSAGE}", f"{passage.upper()} {PASSAGE} end"])
    removed, spared = verdicts(df)
    assert {one[:2] for one in removed} == {(1, 0), (3, 2)} and spared == {(2, 0, 396 / 446)}
    assert rows(bcs.deduplicate(df, "text", count_col="n").select("id", "n")) == {(0, 2), (2, 2)}


def test_rows_with_one_set_are_each_judged_by_their_own_text(spark):
    """Six laughs have the same shingles as sixty, and only the sixty are a passage."""
    for order in ([6, 60], [60, 6]):
        pages = dict(enumerate([PASSAGE, *(PASSAGE + " ha" * count for count in order)]))
        found = verdicts(texts(spark, pages))
        assert found == brute.verdicts(as_rows(pages)) and all(found)


def test_cases_86_and_87_many_rows_round_one_passage(spark):
    """Each question is asked twice, once with a word of the passage changed."""
    chance, pages = random.Random(1), {}
    for number in range(1500):
        words = [*PASSAGE.split()[:186], *brute.words(14, f"q{number}")]
        pages[2 * number] = " ".join(words)
        words[chance.randrange(186)] = "changed"
        pages[2 * number + 1] = " ".join(words)
    removed, spared = verdicts(texts(spark, pages), recall=1.0)
    assert {one[:2] for one in removed} == {(row, row - 1) for row in range(1, 3000, 2)}
    assert spared == {(row, 0, 182 / 210) for row in range(2, 3000, 2)}


def test_a_report_marks_a_spared_rows_passage_also_against_an_index(spark, tmp_path):
    own = "Which <b>ferry</b> leaves the harbour first on a Sunday in winter"
    start, end = " ".join(PASSAGE.split()[:200]), " ".join(PASSAGE.split()[211:])
    old, new = texts(spark, {1: PASSAGE}), texts(spark, {2: f"{start} {own} {end}"})
    for reference in (old, bcs.SketchIndex.build(old, "text", tmp_path / "index")):
        report = bcs.explain(bcs.find_duplicates(new, "text", against=reference))
        [shown] = report.data["spared_rows"]
        assert (report.data["spared"], shown["id"], shown["similar_to"]) == (1, 2, 1)
        assert [text.strip() for text, marked in shown["passage"] if marked] == [own]
        assert "<mark> Which &lt;b&gt;ferry" in report.to_html()
    assert "ferry" not in bcs.explain(bcs.find_duplicates(new, "text", against=old), excerpts=False).to_html()


def test_spare_takes_true_or_false(spark):
    with pytest.raises(bcs.InputError, match="spare is 'no'; give True or False"):
        bcs.find_duplicates(texts(spark, ["a"]), "text", spare="no")
