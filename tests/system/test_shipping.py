import importlib.util
import json
import shutil
import sys
from importlib.metadata import requires

import pyspark
import pytest
from packaging.requirements import Requirement

from spark_bcs.engine.local import server
from tests.system.conftest import CLUSTER, ROOT, SAMPLE, SPARK_HOME, removed, run, sample_removals

pytestmark = pytest.mark.slow
SUBMIT, JOB = SPARK_HOME / "bin/spark-submit", ROOT / "jobs/dedup.py"
HAS_NUMBA = importlib.util.find_spec("numba") is not None
# For a copy of the package that compiles its kernels for one tiny run.
QUICK_COMPILE = {"NUMBA_OPT": 0}
PIP = [sys.executable, "-m", "pip", "--quiet"]


def kernels(output):
    assert removed(output) == sample_removals()
    return json.loads((output / "report.json").read_text())["kernels"]


def copy_source(folder):
    shutil.copytree(ROOT / "spark_bcs", folder / "source/spark_bcs")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")


@pytest.mark.spark
@pytest.mark.skipif(pyspark.__version__ < "4.2", reason="this PySpark takes pyarrow 14")
def test_pip_refuses_a_pyarrow_that_is_too_old_for_pyspark(tmp_path):
    copy_source(tmp_path)
    wanted = ["./source", f"pyspark=={pyspark.__version__}", "pyarrow==14.0.2"]
    assert "ResolutionImpossible" in run([*PIP, "install", "--dry-run", *wanted], tmp_path, status=1)[1]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, bare, source):
    python, changes = bare
    if source == "wheel":
        copy_source(tmp_path)
        run([*PIP, "wheel", "--no-deps", "./source"], tmp_path)
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    package = next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}")
    run([python, *PIP[1:], "install", "--no-deps", "--ignore-installed", package], tmp_path, **changes)
    assert list(tmp_path.glob("env/lib/*/site-packages/spark_bcs/py.typed"))
    no_java = {} if server.obstacle() else {"PATH": "", "JAVA_HOME": None}
    run([python.with_name("spark-bcs"), "dedup", SAMPLE, "out"], tmp_path, **changes, **no_java)
    assert kernels(tmp_path / "out") == ["numpy"]  # a small input is not worth compiling for
    if source == "wheel":
        run([SUBMIT, "--properties-file", ROOT / "conf/laptop.properties", JOB, SAMPLE, "job"], tmp_path, **changes)
        assert kernels(tmp_path / "job") == ["numba"]
        assert json.loads((tmp_path / "job/report.json").read_text())["engine"] == "spark"


@pytest.mark.spark
def test_the_hosted_wheel_brings_no_spark(tmp_path):
    """pip does not see a platform's own PySpark, and would put another in front of it."""
    run([sys.executable, ROOT / "tools/make_hosted_wheel.py", "hosted"], tmp_path)
    [wheel] = tmp_path.glob("hosted/*.whl")
    run([*PIP, "install", "--dry-run", "--ignore-installed", "--report", "plan.json", wheel], tmp_path)
    brought = {one["metadata"]["name"] for one in json.loads((tmp_path / "plan.json").read_text())["install"]}
    assert {"spark-bcs", "numba", "pyarrow"} <= brought and not {"pyspark", "py4j"} & brought


@pytest.fixture
def shipped(tmp_path):
    run([sys.executable, ROOT / "tools/make_zip.py", "spark_bcs.zip"], tmp_path)
    return ["--py-files", "spark_bcs.zip"]


@pytest.mark.shipping
@pytest.mark.spark
def test_a_zip_is_enough_on_a_bare_cluster(tmp_path, bare, shipped):
    run([SUBMIT, *CLUSTER, *shipped, JOB, SAMPLE, "out"], tmp_path, **bare[1], **QUICK_COMPILE)
    assert kernels(tmp_path / "out") == ["numba" if HAS_NUMBA else "numpy"]


@pytest.mark.shipping
@pytest.mark.skipif(HAS_NUMBA, reason="shows that an archive brings numba, so needs a Python without it")
@pytest.mark.spark
def test_an_archive_brings_numba(tmp_path, bare, shipped):
    """The recipe in docs/deployment.md."""
    run([*PIP, "install", "--no-deps", "--target", "native", "numba==0.60.0", "llvmlite==0.43.0"], tmp_path)
    run(["sh", "-c", "cd native && tar -cf ../native.tar *"], tmp_path)
    archive = ["--archives", "native.tar#native", "--conf", "spark.executorEnv.PYTHONPATH=native"]
    run([SUBMIT, *CLUSTER, *shipped, *archive, JOB, SAMPLE, "out"], tmp_path, **bare[1], **QUICK_COMPILE)
    assert kernels(tmp_path / "out") == ["numba"]


@pytest.mark.spark
def test_executors_without_the_package_are_told_how_to_get_it(tmp_path, bare):
    driver = tmp_path / "driver.py"
    driver.write_text(f"import sys\nsys.path.append({str(ROOT)!r})\n{JOB.read_text()}")
    out, err = run(
        [SUBMIT, "--master", "local[1]", "--conf", "spark.ui.enabled=false", driver, SAMPLE, "out"],
        tmp_path,
        status=2,
        **bare[1],
    )
    assert "spark-bcs: error: the executors cannot import spark_bcs" in out + err


@pytest.mark.skipif(not HAS_NUMBA, reason="needs both kinds of kernel")
@pytest.mark.spark
def test_workers_of_both_kinds_serve_one_job(tmp_path):
    hook = tmp_path / "hook"
    hook.mkdir()
    (hook / "numba.py").write_text(
        "import os, sys\n"
        f"try:\n    os.mkdir({str(tmp_path / 'first')!r})\n"
        "except FileExistsError:\n"
        f"    sys.path.remove({str(hook)!r})\n    del sys.modules['numba']\n    import numba\n"
        "else:\n    raise ImportError('the first worker to ask goes without')\n"
    )
    script = (
        "import json, pyspark.sql, spark_bcs as bcs\n"
        "spark = pyspark.sql.SparkSession.builder.master('local[2]').config('spark.ui.enabled', False).getOrCreate()\n"
        "items = 'sequence(id % 1000 * 99, id % 1000 * 99 + 40 + id div 1000) v'\n"
        "df = spark.range(0, 2000, 1, 2).selectExpr('id', items)\n"
        "found = bcs.find_duplicates(df, 'v')\n"
        "print(json.dumps([bcs.explain(found, excerpts=False).data['kernels'], sorted(found.collect())]))"
    )
    out, _ = run([sys.executable, "-c", script], tmp_path, PYTHONPATH=f"{hook}:{ROOT}")
    assert json.loads(out) == [["numba", "numpy"], [[row + 1000, row, 41 / 42] for row in range(1000)]]


def test_the_notebook(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit the notebook without outputs"
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": ROOT / "examples"}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)
    assert any("The closest calls" in data.get("text/html", "") for data in shown)
    assert "MinHash" in shown[-1]["text/plain"]


@pytest.mark.skipif(bool(server.obstacle()), reason="needs the package installed with its extra")
def test_pandas_3_may_stay_and_a_python_without_sail_can_install():
    lines = requires("spark-bcs")
    wanted = {one.name: one for one in map(Requirement, lines) if not one.marker or "embedded" in str(one.marker)}
    pythons = ("3.9", "3.10", "3.14", "3.15")
    assert "3.1" in wanted["pandas"].specifier
    brings_sail = [wanted["pysail"].marker.evaluate({"python_version": one, "extra": "embedded"}) for one in pythons]
    assert brings_sail == [False, True, True, False]
