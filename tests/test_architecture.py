"""The layout that docs/development.md describes."""

import ast
import re
from collections import Counter
from pathlib import Path

import spark_bcs

ROOT = Path(spark_bcs.__file__).parent
FILES = sorted(ROOT.rglob("*.py"))
# A module imports only from its own layer and from those after it. The rest of the top level is the last.
LAYERS = ["cli", "ml", "evaluation", "report", "index", "frames", "io", "lake", "search", "trimming", "dedup"]
LAYERS += ["corpus", "functions", "engine", "values", "io.formats", "kernels"]
WITHOUT_SPARK = ("io.formats", "kernels")


def name_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts)


def layer_of(name):
    return max((layer for layer in LAYERS if f"{name}.".startswith(f"{layer}.")), key=len, default=None)


def rank_of(name):
    return LAYERS.index(layer_of(name)) if layer_of(name) else len(LAYERS)


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layers():
    upward = [
        (name_of(file), name)
        for file in FILES
        if name_of(file) not in ("__init__", "__main__", "theory")
        for name in imports_of(file)
        if name.startswith("spark_bcs.") and rank_of(name.removeprefix("spark_bcs.")) < rank_of(name_of(file))
    ]
    assert len(FILES) > 100 and upward == []


def test_kernels_and_formats_import_no_spark():
    plain = [file for file in FILES if layer_of(name_of(file)) in WITHOUT_SPARK]
    assert plain and [name_of(file) for file in plain if any("pyspark" in name for name in imports_of(file))] == []


def test_only_the_engines_and_their_choice_ask_which_one_runs():
    asking = re.compile(r"(Local|Spark|Classic|Connect)Engine\b|is_at_hand|weakref\.finalize|\.name [=!]= .s[ap]")
    found = {name_of(file) for file in FILES if asking.search(file.read_text("utf-8"))}
    assert {name for name in found if layer_of(name) != "engine"} == {"cli.engines"}


def test_nothing_outside_the_engines_imports_one_of_them():
    own = ("spark_bcs.engine.spark.", "spark_bcs.engine.local.")
    outside = [file for file in FILES if layer_of(name_of(file)) != "engine"]
    assert [name_of(file) for file in outside if any(f"{one}.".startswith(own) for one in imports_of(file))] == []


def test_the_engines_basics_import_no_flow():
    basics = [ROOT / "engine" / name for name in ("base.py", "store.py", "folder_store.py")]
    assert [one for file in basics for one in imports_of(file) if ".flows." in one] == []


def test_no_public_class_name_has_two_meanings():
    without_twins = (file for file in FILES if not name_of(file).startswith("kernels.plain"))
    names = Counter(
        name for file in without_twins for name in re.findall(r"(?m)^class ([A-Z]\w*)", file.read_text("utf-8"))
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_has_more_than_fifteen_modules():
    assert max(Counter(file.parent for file in FILES).values()) <= 15
