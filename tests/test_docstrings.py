"""The examples in the docstrings, the README and the docs, run from their own text."""

import doctest
import re
from pathlib import Path

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs

ROOT = Path(__file__).parent.parent
PUBLIC = [
    getattr(bcs, name)
    for name in bcs.__all__
    if callable(getattr(bcs, name)) and not name.endswith(("Error", "Warning"))
]
PUBLIC += [getattr(bcs.theory, name) for name in bcs.theory.__all__ if name not in bcs.__all__]
PAGES = [page for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if ">>>" in page.read_text()]


class TableChecker(doctest.OutputChecker):
    """`show()` ends with a blank line in some Spark versions."""

    def check_output(self, want, got, flags):
        return want.strip() == got.strip()


def run_examples(text, name, spark, folder):
    baskets = spark.createDataFrame([(1, [1, 2, 3, 4]), (2, [1, 2, 3, 4, 5]), (3, [7, 8])], ["id", "items"]).coalesce(1)
    one_to_one = bcs.BucketMap(range(16), 16)
    sketched = spark.range(1).select(
        *(
            bcs.compress(F.lit(list(range(size))), bucket_map=one_to_one).alias(side)
            for side, size in (("a", 4), ("b", 5))
        )
    )
    names = {"spark": spark, "bcs": bcs, "F": F, "baskets": baskets, "sketched": sketched, "folder": folder}
    examples = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    said = []
    result = doctest.DocTestRunner(checker=TableChecker(), verbose=False).run(examples, out=said.append)
    assert result.attempted
    assert not result.failed, "".join(said)


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_docstring(spark, tmp_path, public):
    run_examples(public.__doc__, public.__name__, spark, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(spark, tmp_path, page):
    run_examples(re.sub(r"^```.*$", "", page.read_text(), flags=re.MULTILINE), page.name, spark, tmp_path)
