"""Layouts, empty columns, transforms and later edits."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import spark_bcs as bcs
from tests import brute

pytestmark = pytest.mark.usefixtures("spark")
FOOTER = " ".join(brute.words(60, "f")) + "."
TEXTS = [f"Hello. {FOOTER}", "Other", f"Hello. {FOOTER}", f"Goodbye now. {FOOTER}"]
TRIMMED = [TEXTS[0], "Other", "Goodbye now. "]


@pytest.mark.parametrize("layout", ["string_view", "run_end_encoded"])
def test_views_and_run_end_encoding_come_back(layout):
    def laid_out(values):
        if not hasattr(pa, layout):
            pytest.skip("needs a later pyarrow")
        return pa.array(values, pa.string_view()) if layout == "string_view" else pc.run_end_encode(pa.array(values))

    table = pa.table({"id": laid_out(list("abcd")), "text": laid_out(TEXTS)})
    kept, trimmed = bcs.deduplicate(table, "text", threshold=1), bcs.trim(table, "text")
    assert kept.schema == trimmed.schema == table.schema
    assert kept["id"].to_pylist() == list("abd") and trimmed["text"].to_pylist() == TRIMMED
    assert bcs.find_duplicates(table, "text", threshold=1)["id"].to_pylist() == ["c"]


@pytest.mark.parametrize("values", [[], [np.nan, np.nan]], ids=["no rows", "all NaN"])
def test_a_pandas_column_with_no_text(values):
    frame = pd.DataFrame({"text": values, "reviewed": values})
    pd.testing.assert_frame_equal(bcs.deduplicate(frame, "text", protect="reviewed"), frame)
    pd.testing.assert_frame_equal(bcs.trim(frame, "text"), frame)
    assert bcs.find_duplicates(frame, "text").empty


@pytest.mark.parametrize(
    "mask", [pd.array([pd.NA, True, pd.NA], "boolean"), pd.Series([None, True, np.nan]), [None, True, False]]
)
def test_a_missing_value_in_a_mask_protects_nothing(mask):
    assert bcs.deduplicate(pd.DataFrame({"text": ["a"] * 3}), "text", protect=mask).index.tolist() == [1]


def test_trimming_a_field_changes_none_of_its_siblings():
    siblings = [{"n": 1.5, "tags": ("a",)}, {"n": 2}, {"n": 3}, {"n": 4, "tags": ("b",)}]
    frame = pd.DataFrame({"meta": [{"body": text, **more} for text, more in zip(TEXTS, siblings)]})
    before = repr(frame["meta"].tolist())
    expected = [{"body": text, **siblings[at]} for text, at in zip(TRIMMED, (0, 1, 3))]
    assert repr(bcs.trim(frame, "meta.body")["meta"].tolist()) == repr(expected)
    assert repr(frame["meta"].tolist()) == before
    table = pa.table({"meta": pa.StructArray.from_arrays([TEXTS, pa.array([1, 2, 3, 4], pa.uint8())], ["body", "n"])})
    trimmed = bcs.trim(table, "meta.body")
    assert trimmed.schema == table.schema and [one["body"] for one in trimmed["meta"].to_pylist()] == TRIMMED
    backed = bcs.trim(table.to_pandas(types_mapper=pd.ArrowDtype), "meta.body")
    assert pa.array(backed["meta"]).to_pylist() == trimmed["meta"].to_pylist()


def test_a_datasets_transform_is_applied_once():
    datasets = pytest.importorskip("datasets")
    dataset = datasets.Dataset.from_dict({"text": ["a", "b", "a"], "n": [1, 2, 3]})
    doubled = dataset.with_transform(lambda batch: {**batch, "n": [2 * one for one in batch["n"]]})
    kept = bcs.deduplicate(doubled, "text", count_col="copies")
    assert kept[:] == {"text": ["a", "b"], "n": [2, 4], "copies": [2, 1]}


def with_other_ids(frame):
    frame.loc[:, "id"] = [3, 2, 1]


@pytest.mark.parametrize(
    "edit",
    [lambda frame: frame.sort_values("text", inplace=True), lambda frame: frame.drop(0, inplace=True), with_other_ids],
)
def test_explaining_after_the_frame_was_edited_is_refused(edit):
    frame = pd.DataFrame({"id": [1, 2, 3], "text": ["b", "a", "B"]})
    duplicates = bcs.find_duplicates(frame, "text")
    frame["label"] = [0, 1, 2]
    assert bcs.explain(duplicates).data["differing_columns"] == [{"column": "label", "rows": 1}]
    edit(frame)
    with pytest.raises(bcs.InputError, match="has changed since the run"):
        bcs.explain(duplicates)
