import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spark_bcs

pytest.importorskip("numba")

COUNT = """
import sys, numpy as np
from spark_bcs.kernels import backend, elias_fano, graph, keys, layout, rows
from spark_bcs.kernels.matching import buckets, forest, resolving, set_store
counts = backend().set_bits(np.array([0, 1]), np.array([7], np.uint64))
print(backend().NAME, counts, "pyspark" in sys.modules)
"""


def count_bits(package_parent, **environment):
    environment = {**os.environ, "PYTHONPATH": str(package_parent), **environment}
    done = subprocess.run([sys.executable, "-c", COUNT], env=environment, capture_output=True, text=True, cwd="/")
    assert done.stdout.endswith("numba [3] False\n"), done.stderr
    return done.stdout


@pytest.fixture
def copy(tmp_path):
    source = Path(spark_bcs.__file__).parent
    shutil.copytree(source, tmp_path / "spark_bcs", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_compiled_code_is_cached_and_a_damaged_cache_costs_time_only(copy):
    assert "data saved" in count_bits(copy, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in count_bits(copy, NUMBA_DEBUG_CACHE="1")
    for cached in copy.rglob("*.nb?"):
        cached.write_bytes(b"cut")
    count_bits(copy)
    assert "data loaded" in count_bits(copy, NUMBA_DEBUG_CACHE="1")


def test_kernels_run_with_nowhere_to_cache(copy):
    blocked = copy / "spark_bcs/kernels/compiled/__pycache__"
    blocked.write_text("a file, where a folder is wanted: this stops root too")
    count_bits(copy, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR=str(blocked))


def test_a_change_to_a_constant_in_another_file_is_compiled_even_if_saving_it_fails(copy):
    def hashed():
        program = "import numpy as np; from spark_bcs.kernels import backend; from tests.helpers import ragged"
        program += "; print(backend().fingerprints(*ragged([[1, 2]]), np.uint64(3), np.uint64(4)))"
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(copy), str(Path(__file__).parents[2])])}
        return subprocess.check_output([sys.executable, "-c", program], env=environment, cwd="/")

    before, source = hashed(), copy / "spark_bcs/kernels/hashing.py"
    source.write_text(source.read_text() + "\nMIX_FIRST = MIX_SECOND\n")
    stale = {file: file.read_bytes() for file in copy.rglob("*.nbc")}
    after = hashed()
    assert stale and after != before
    for file, content in stale.items():  # as if the index had been written, and the disk had then been full
        file.write_bytes(content)
    assert hashed() == after


@pytest.mark.parametrize("name", ["numba.core.caching.FunctionCache", "numba.core.runtime.rtsys"])
def test_a_numba_without_a_private_name_gives_the_numpy_kernels(name):
    program = f"import {name.rpartition('.')[0]}; del {name}\n{COUNT}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "numpy [3] False\n" and "numba cannot be used" in done.stderr


@pytest.mark.parametrize(("choice", "expected"), [(None, "numpy numba"), ("numpy", "numpy numpy")])
@pytest.mark.parametrize(
    "work",
    [
        "list(sets.set_chunks(pa.array(['a few words ' * 800_000]), sets.Shingle('word', 5)))",
        "rows, words = np.arange(5000), np.random.default_rng(0).integers(1 << 63, size=(5000, 1), dtype=np.uint64)\n"
        "    Forest(Ragged.of_matrix(words), np.full(5000, 30), 0.9).add(rows, np.full(5000, 3), 9999, False, True)",
    ],
    ids=["much text", "many pairs"],
)
def test_an_input_that_only_looks_small_gets_the_compiled_kernels(work, choice, expected, monkeypatch):
    program = f"""
import numpy as np, pyarrow as pa
from spark_bcs.kernels import backend, compiling_late, sets
from spark_bcs.kernels.matching.forest import Forest
from spark_bcs.kernels.ragged import Ragged
with compiling_late():
    list(sets.set_chunks(pa.array(['a few words']), sets.Shingle('word', 5)))
    first = backend().NAME
    {work}
    print(first, backend().NAME)
"""
    monkeypatch.delenv("SPARK_BCS_KERNELS", raising=False)
    if choice:
        monkeypatch.setenv("SPARK_BCS_KERNELS", choice)
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == expected
