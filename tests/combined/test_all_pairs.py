"""Most faults lie where two features meet, so every pair of them meets here, against the brute force.

SPARK_BCS_TEST_SEED picks other cases that cover the same pairs.
"""

import os
from collections import Counter

import pytest

from tests import brute
from tests.combined.carriers import Command, Library
from tests.combined.cases import FRAMES, covering_cases
from tests.combined.truth import KNOWN, ROWS, THRESHOLDS, Truth, records
from tests.helpers import scaled

CASES = covering_cases(int(os.environ.get("SPARK_BCS_TEST_SEED", "0")))
ON_SPARK_IN_CI = 12  # one case in so many


def numbers(rows):
    return sorted(int(row["n"]) for row in rows)


def check_removals(truth, carrier, kept, listed):
    own = set(range(KNOWN if truth.command.startswith("against") else 0, ROWS))
    if "linkage" in truth.given:
        expected, found = set(truth.followers().items()), carrier.listed(listed, "id", "duplicate_of")
    else:
        expected = truth.removals(truth.threshold)
        found = carrier.listed(listed, "id", "duplicate_of", truth.given.get("measure", "jaccard"))
    assert sorted(found) == sorted(expected)
    assert numbers(kept) == sorted(own - {one[0] for one in expected})
    if "count_col" in truth.given:
        copies = Counter(one[1] for one in expected)
        assert all(row["copies"] == 1 + copies[int(row["n"])] for row in kept)


def check_sweep(truth, carrier, _, listed):
    expected = [(threshold, len(truth.removals(threshold))) for threshold in THRESHOLDS]
    assert sorted(carrier.listed(listed, "threshold", "removed")) == expected


def check_pairs(truth, carrier, _, listed):
    assert all(row["id_a"] < row["id_b"] for row in listed)  # as text, where a CSV file's ids are
    found = [(*sorted(pair), score) for *pair, score in carrier.listed(listed, "id_a", "id_b", "jaccard")]
    assert sorted(found) == sorted(truth.pairs())


def check_cluster(truth, carrier, _, listed):
    expected = brute.components(range(ROWS), truth.pairs())
    assert sorted(carrier.listed(listed, "id", "cluster_id")) == sorted(expected.items())


def check_split(truth, _, rows, __):
    sides = {int(row["n"]): row["split"] for row in rows}
    assert numbers(rows) == list(range(ROWS)) and set(sides.values()) <= {"train", "test"}
    assert all(sides[first] == sides[second] for first, second, _ in truth.pairs())


def check_rank(truth, carrier, _, listed):
    assert sorted(carrier.listed(listed, "query_id", "id", "rank", "jaccard")) == sorted(truth.ranking())


def check_decontaminate(truth, carrier, kept, listed):
    expected = truth.contained()
    assert sorted(carrier.listed(listed, "id", "item_id", "containment")) == sorted(expected)
    assert numbers(kept) == sorted(set(range(ROWS)) - {one[0] for one in expected})


def check_trim(truth, _, kept, __):
    found = {int(row["n"]): (row["meta"]["body"] if "meta" in row else row["value"]) or None for row in kept}
    assert len(kept) == len(found) and found == truth.trimmed()


@pytest.mark.filterwarnings("ignore::spark_bcs.SplitWarning", "ignore::spark_bcs.EstimateWarning")
@pytest.mark.parametrize(
    "case",
    [pytest.param(one, marks=[pytest.mark.thorough] * bool(at % ON_SPARK_IN_CI)) for at, one in enumerate(CASES)],
    ids=repr,
)
def test_it_equals_the_brute_force(spark, tmp_path, case):
    carrier = (Library if case.carrier in FRAMES else Command)(case, spark, tmp_path)
    with scaled(spark, case.given.get("limit_scale", "1")):
        kept, listed = carrier.run()
    globals().get(f"check_{case.command}", check_removals)(Truth(case), carrier, kept, listed)
    for row in kept or ():
        language = records()[int(row["n"])]["language"]
        assert (row["language"] or None) == language


def test_the_rows_give_each_command_something_to_do():
    truth = Truth(CASES[0]._replace(command="dedup", value="text", options=()))
    removed = [len(truth.removals(threshold)) for threshold in THRESHOLDS]
    assert removed[0] > removed[1] > removed[2] > 0 and len(truth.pairs()) > removed[1]
    assert truth.contained() and 0 < len(truth.trimmed()) < ROWS
