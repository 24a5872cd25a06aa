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


def test_a_change_to_a_constant_in_another_file_is_compiled(copy):
    def hashed():
        program = "import numpy as np; from spark_bcs.kernels import backend; from tests.helpers import ragged"
        program += "; print(backend().fingerprints(*ragged([[1, 2]]), np.uint64(3), np.uint64(4)))"
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(copy), str(Path(__file__).parents[2])])}
        return subprocess.check_output([sys.executable, "-c", program], env=environment, cwd="/")

    before, source = hashed(), copy / "spark_bcs/kernels/hashing.py"
    source.write_text(source.read_text() + "\nMIX_FIRST = MIX_SECOND\n")
    assert hashed() != before


@pytest.mark.parametrize("name", ["numba.core.caching.FunctionCache", "numba.core.runtime.rtsys"])
def test_a_numba_without_a_private_name_gives_the_numpy_kernels(name):
    program = f"import {name.rpartition('.')[0]}; del {name}\n{COUNT}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "numpy [3] False\n" and "numba cannot be used" in done.stderr
