"""The corpus functions on the caller's own frames."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from tests import brute
from tests.helpers import rows, texts

STORY, OTHER, FOOTER = (" ".join(brute.words(60, tag)) for tag in "abc")
TEXTS = [f"{STORY} more", OTHER, None, STORY, f"{OTHER}. {FOOTER}.", f"Hi. {FOOTER}."]
KEPT = [0, 1, 2, 4, 5]


def table():
    columns = {
        "text": pa.array(TEXTS, pa.large_string()),
        "label": pa.DictionaryArray.from_arrays(pa.array([0, 1, 0, 2, 1, 0], pa.int8()), ["b", "a", "gone"]),
        "stars": pa.array([1, 2, 3, 4, None, 6], pa.uint8()),
        "at": pa.array([datetime.datetime(2020, 1, day) for day in range(1, 7)], pa.timestamp("ns", "Asia/Tokyo")),
    }
    return pa.table(columns, metadata={"owner": "me"})


class Arrow:
    make = staticmethod(lambda source: pa.concat_tables([source[:2], source[2:]]))
    pick = staticmethod(lambda frame, chosen: frame.take(chosen))
    as_dict = staticmethod(lambda frame: frame.to_pydict())

    @staticmethod
    def assert_equal(found, expected):
        assert found.equals(expected, check_metadata=True)


class Pandas:
    pick = staticmethod(lambda frame, chosen: frame.iloc[chosen])
    as_dict = staticmethod(lambda frame: frame.astype(object).where(frame.notna(), None).to_dict("list"))

    @staticmethod
    def make(source):
        frame = source.to_pandas().set_axis(pd.Index(list("zzyxwv")[: len(source)], name="key"))
        frame.attrs["owner"] = "me"
        return frame.assign(unconvertible=[range(2), 1, "x", {}, None, 2.5][: len(source)])

    @staticmethod
    def assert_equal(found, expected):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_index_type=True)
        assert found.attrs == expected.attrs


class Polars:
    make = staticmethod(lambda source: pytest.importorskip("polars").from_arrow(source))
    pick = staticmethod(lambda frame, chosen: frame[chosen])
    as_dict = staticmethod(lambda frame: frame.to_dict(as_series=False))

    @staticmethod
    def assert_equal(found, expected):
        pytest.importorskip("polars.testing").assert_frame_equal(found, expected, check_exact=True)


class Dataset:
    pick = staticmethod(lambda frame, chosen: frame.select(chosen))
    as_dict = staticmethod(lambda frame: frame.to_dict())

    @staticmethod
    def make(source):
        datasets = pytest.importorskip("datasets")
        backwards = list(range(len(source)))[::-1]
        found = datasets.Dataset(source.take(backwards).drop_columns("label"), split="train").select(backwards)
        return (
            found.add_column("label", [0, 1, 0, 1, 1, 0][: len(source)])
            .cast_column("label", datasets.ClassLabel(names=["b", "a"]))
            .shuffle(0)
            .sort("at")
        )

    @staticmethod
    def assert_equal(found, expected):
        assert (found.features, found.split, found.format) == (expected.features, expected.split, expected.format)
        assert found.with_format("arrow")[:].equals(expected.with_format("arrow")[:])


@pytest.fixture(params=[Arrow, Pandas, Polars, Dataset])
def kind(request, spark):
    return request.param


def test_the_kept_rows_are_the_inputs_own(kind):
    frame = kind.make(table())
    kind.assert_equal(bcs.deduplicate(frame, "text"), kind.pick(frame, KEPT))
    kind.assert_equal(bcs.deduplicate(frame, "text", keep="stars:desc"), kind.pick(frame, [1, 2, 3, 4, 5]))
    kind.assert_equal(frame, kind.make(table()))


def test_new_columns_and_lists(kind):
    frame = kind.make(table())
    counted = bcs.deduplicate(frame, "text", count_col="copies")
    assert type(counted) is type(frame) and kind.as_dict(counted)["copies"] == [2, 1, 1, 1, 1]
    found = bcs.find_duplicates(frame, "text")
    assert type(found) is type(frame) and kind.as_dict(found) == {"id": [3], "duplicate_of": [0], "jaccard": [56 / 57]}
    report = bcs.explain(found, by="label").data
    assert report["closest_removals"][0]["pieces"][-1] == ["more", "", True]
    assert {one["column"] for one in report["differing_columns"]} == {"label", "stars", "at"}
    assert sum(one["removed_bytes"] for one in report["by"]["values"]) == report["removed_bytes"] == len(STORY)


def test_trim_changes_only_the_texts(kind):
    trimmed = table().set_column(0, "text", pa.array([*TEXTS[:4], f"{FOOTER}.", "Hi. "], pa.large_string()))
    kind.assert_equal(bcs.trim(kind.make(table()), "text"), kind.pick(kind.make(trimmed), KEPT))


def test_no_rows(kind):
    frame = kind.pick(kind.make(table()), np.arange(0))
    assert len(bcs.deduplicate(frame, "text")) == len(bcs.find_duplicates(frame, "text")) == 0


@pytest.mark.filterwarnings("ignore::spark_bcs.SplitWarning")
def test_the_other_functions(spark):
    frame, items = pd.DataFrame({"text": TEXTS}), pa.table({"question": ["x y", FOOTER]})
    assert bcs.cluster(frame, "text")["cluster_id"].tolist() == [0, 1, 2, 0, 4, 5]
    assert bcs.similar_pairs(frame, "text").to_numpy()[:, :2].tolist() == [[0, 3]]
    sides = bcs.split(frame, "text", weights={"a": 1, "b": 1}, seed=1)["split"]
    assert sides[0] == sides[3] and set(sides) == {"a", "b"}
    with pytest.warns(bcs.ShortItemsWarning):
        assert bcs.decontaminate(frame, items, "text", item_column="question").index.tolist() == [0, 1, 2, 3]
    found = bcs.find_contained(frame, items[1:], "text", item_column="question")
    assert found.to_dict("list") == {"id": [4, 5], "item_id": [0, 0], "containment": [1.0, 1.0]}
    assert bcs.rank(frame, frame[3:4], "text", k=2)["id"].tolist() == [3, 0]
    assert bcs.find_repeats(frame, "text")["id"].tolist() == [3, 4, 5]
    assert bcs.sweep(frame, "text", thresholds=[1, 0.9])["removed"].tolist() == [1, 0]


def test_ids_keep_their_type_and_decide_the_order(spark):
    frame = pa.table({"id": pa.array([9, 8, 7, 6, 5, 4], pa.uint64()), "text": TEXTS})
    found = bcs.find_duplicates(frame, "text")
    assert found.select([0, 1]).equals(pa.table({"id": frame["id"][:1], "duplicate_of": frame["id"][3:4]}))


def test_references_of_any_kind(spark, tmp_path):
    frame, old = pd.DataFrame({"text": [OTHER, STORY, STORY]}), pd.DataFrame({"id": ["é"], "text": [OTHER]})
    index = bcs.SketchIndex.build(old, "text", tmp_path / "index", batch="monday")
    for reference in (old, texts(spark, {"é": OTHER}, "string"), index, pa.table({"text": [OTHER]})):
        assert bcs.deduplicate(frame, "text", against=reference).index.tolist() == [1]
    found = bcs.find_duplicates(frame, "text", against=old, within=False)
    assert found.to_dict("list") == {"id": [0], "duplicate_of": ["é"], "jaccard": [1.0], "in_reference": [True]}
    assert rows(bcs.deduplicate(texts(spark, [OTHER, STORY]), "text", against=frame[:1])) == {(1, STORY)}
    with pytest.raises(bcs.InputError, match="positions would repeat"):
        index.append(frame, "text")


def test_columns_masks_conversations_and_sets(spark):
    frame = pd.DataFrame({"Text": [STORY] * 3, "n": [1, 2, 3], "items": [[1, 2], [2, 1], [3]]})
    assert bcs.deduplicate(frame, "text", protect=frame["n"] > 1).index.tolist() == [1, 2]
    assert bcs.deduplicate(frame, F.col("Text"), keep=[F.desc("n")], group_by=F.col("n") > 2).index.tolist() == [1, 2]
    assert bcs.deduplicate(frame, "items").index.tolist() == [0, 2]
    chats = pd.DataFrame({"chat": [[{"role": "user", "content": said}] for said in (STORY, OTHER, STORY)]})
    assert bcs.deduplicate(chats, "chat").index.tolist() == [0, 1]


def test_an_index_that_is_named_id_has_the_ids(spark):
    frame = pd.DataFrame({"text": [STORY, OTHER, STORY]}, index=pd.Index([50, 0, 40], name="id"))
    assert bcs.find_duplicates(frame, "text").values.tolist() == [[50, 40, 1.0]]
    pd.testing.assert_frame_equal(bcs.deduplicate(frame, "text"), frame.drop(50))
    assert bcs.deduplicate(frame, "text", id_col=None).index.tolist() == [50, 0]
    with pytest.raises(bcs.InputError, match="reset_index"):
        bcs.trim(pd.DataFrame(index=pd.Index(TEXTS[4:], name="text")), "text")


def test_what_is_no_frame_is_refused():
    with pytest.raises(bcs.InputError, match="df is a RecordBatch"):
        bcs.deduplicate(pa.record_batch({"text": [STORY]}), "text")


def test_trimming_categories_and_fields(spark):
    frame = pd.DataFrame({"text": pd.Categorical(TEXTS[4:]), "meta": [{"body": text, "n": 1} for text in TEXTS[4:]]})
    found = bcs.trim(frame, "text")["text"]
    assert found.dtype == "category" and found.tolist() == [TEXTS[4], "Hi. "]
    assert bcs.trim(frame, "meta.body")["meta"].tolist() == [frame["meta"][0], {"body": "Hi. ", "n": 1}]
    assert frame["text"].tolist() == TEXTS[4:] and frame["meta"][1]["body"] == TEXTS[5]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"column": "txt"}, 'column "txt" not found; the input has: text, label, stars, at, unconvertible, key'),
        ({"column": "unconvertible"}, "cannot be converted"),
        ({"id_col": "no"}, 'id column "no" not found'),
        ({"protect": [True]}, "each of the 6 rows"),
        ({"protect": pd.Series([True] * 6, index=range(100, 106))}, "another index than the frame"),
        ({"count_col": "stars"}, "one that the input has"),
    ],
)
def test_refusals(spark, options, said):
    with pytest.raises(bcs.InputError, match=said):
        bcs.deduplicate(Pandas.make(table()), **{"column": "text", **options})
