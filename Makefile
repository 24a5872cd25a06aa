PYTHON ?= python3
OLD_PYTHON ?= $(PYTHON)
NEW_PYTHON ?= python3.12
INPUT ?= examples/notices.csv
OUTPUT ?= demo-output
# Sail, with the latest PySpark that suits it; the latest Spark; the oldest; and the latest that Delta and Iceberg take.
VENV ?= .venv
SPARK_VENV ?= .venv-spark
OLD_VENV ?= .venv-old
LAKE_VENV ?= .venv-lake
BIN := $(VENV)/bin
ON_SAIL := SPARK_BCS_TEST_SAIL=1 $(BIN)/python -m pytest
ON_SPARK := $(SPARK_VENV)/bin/python -m pytest
IN_TWO := -n 2 --dist loadfile

.PHONY: demo test test-slow test-engines test-spark test-spark-core test-spark-cross test-spark-only test-connect test-old test-old-core \
	test-lake test-lake-core test-parts test-matrix lint dist bench

demo: $(VENV)/.installed
	@$(BIN)/spark-bcs dedup "$$DEMO_INPUT" "$$DEMO_OUTPUT" $(if $(filter demo-output,$(OUTPUT)),--overwrite) $(FLAGS)
	@$(BIN)/python examples/explain.py "$$DEMO_OUTPUT"

# Through the environment, so that the shell takes a path as it is.
demo: export DEMO_INPUT = $(value INPUT)
demo: export DEMO_OUTPUT = $(value OUTPUT)

test: $(VENV)/.installed-test $(VENV)/.installed-test-writers
	$(ON_SAIL) $(IN_TWO) -m "not slow"

test-slow: $(VENV)/.installed-test $(VENV)/.installed-notebook
	$(ON_SAIL) -m slow

test-engines: $(VENV)/.installed-test
	$(BIN)/python -m pytest tests/system/test_engines.py

CORE_TESTS = tests/engine/test_contract.py tests/dedup/test_cases.py tests/dedup/test_routes.py tests/search/test_containment.py \
	tests/io/test_index.py tests/cli/test_commands.py tests/test_connect.py tests/test_serverless.py tests/test_ml.py
# Of these files CI runs on Spark only the tests against a brute force that take the most routes. `test-spark` runs all.
ONE_EACH = tests/trimming/test_trim.py::test_every_stage_distributed \
	tests/dedup/test_by_containment.py::test_chinese_with_every_stage_distributed \
	tests/dedup/test_review.py::test_a_sweep_equals_separate_runs \
	tests/cli/test_mix_and_review.py::test_a_mix_equals_one_run_on_the_union \
	tests/frames/test_frames.py::test_the_kept_rows_are_the_inputs_own
MORE_TESTS = $(ONE_EACH) tests/functions tests/dedup/test_groups.py tests/cli/test_training_data.py tests/cli/test_own_content.py \
	tests/dedup/test_sparing.py tests/dedup/test_fields.py tests/io/test_released_indexes.py
# Unusual values, and features that meet.
CROSS_TESTS = tests/combined tests/dedup/test_keep_order.py tests/dedup/test_unfit_values.py \
	tests/dedup/test_conversation_formats.py tests/frames/test_unusual_frames.py tests/cli/test_output_places.py \
	tests/cli/test_same_checks.py tests/system/test_callers.py tests/sketches tests/cli/test_stored_sketches.py
# Inputs, values and refusals, which the two engines reach by different routes.
FILE_TESTS = tests/cli/test_every_byte.py tests/cli/test_same_values.py tests/cli/test_refusals.py
# All that leans on NumPy's or pyarrow's version.
ARRAY_TESTS = tests/kernels tests/sketches/test_band_keys.py tests/io/test_json.py tests/io/test_parsing.py tests/io/test_reading.py

test-spark: $(SPARK_VENV)/.installed
	$(ON_SPARK) $(IN_TWO)

test-spark-core: $(SPARK_VENV)/.installed
	$(ON_SPARK) -m "not slow and not thorough and not spark and not classic" $(CORE_TESTS) $(MORE_TESTS) $(FILE_TESTS)

test-spark-cross: $(SPARK_VENV)/.installed
	$(ON_SPARK) -m "not slow and not thorough and not spark and not classic" $(CROSS_TESTS)

# What `test` and `test-slow` skip.
test-spark-only: $(SPARK_VENV)/.installed
	$(ON_SPARK) -m "(spark or classic) and not thorough"

# ANSI mode is on by default in the latest Spark and off in 3.5, so Connect takes the third combination.
# Adaptive execution is on in `test-spark`, and off here and in `test-old`.
test-connect: $(SPARK_VENV)/.installed
	SPARK_BCS_TEST_CONNECT=1 SPARK_BCS_TEST_ANSI=false SPARK_BCS_TEST_ADAPTIVE=false \
		$(ON_SPARK) -m "not slow" $(CORE_TESTS)

# The oldest supported set-up: Spark 3.5, NumPy 1.x, pyarrow 14, and no numba.
test-old test-old-core: $(OLD_VENV)/.installed
	SPARK_BCS_TEST_ADAPTIVE=false $(OLD_VENV)/bin/python -m pytest \
		$(if $(filter %-core,$@),-m "not slow" $(CORE_TESTS) tests/functions $(ARRAY_TESTS),-m "not slow or shipping")

# Delta, Iceberg and S3, on the Spark that their extras bring. Jars are fetched into the user's cache folder.
test-lake test-lake-core: $(LAKE_VENV)/.installed
	SPARK_BCS_TEST_LAKE=delta,iceberg,s3 $(LAKE_VENV)/bin/python -m pytest tests/lake \
		-m "not slow$(if $(filter %-core,$@), and not thorough)"

# Killed commands on those; HDFS; a standalone cluster; and Connect servers of the latest Spark and of 3.5.
test-parts: $(LAKE_VENV)/.installed $(SPARK_VENV)/.installed .venv-matrix/3.5/.installed
	SPARK_BCS_TEST_LAKE=delta,iceberg,s3 $(LAKE_VENV)/bin/python -m pytest -m slow tests/lake
	SPARK_BCS_TEST_PARTS=1 $(ON_SPARK) tests/parts
	SPARK_BCS_TEST_PARTS=1 .venv-matrix/3.5/bin/python -m pytest tests/parts

SPARKS = 3.5 4.0 4.1 4.2
CONNECTORS = delta,iceberg,s3
test-version-4.2: CONNECTORS = delta,s3

test-matrix: $(SPARKS:%=test-version-%)

test-version-%: .venv-matrix/%/.installed
	.venv-matrix/$*/bin/python -m pytest -m "not slow" $(CORE_TESTS) $(MORE_TESTS)
	SPARK_BCS_TEST_LAKE=$(CONNECTORS) .venv-matrix/$*/bin/python -m pytest -m "not slow" tests/lake

# Spark Connect 3.5 wants NumPy 1.x, which later pyarrows refuse.
.venv-matrix/3.5/.installed: PINS = "pyarrow<26"
# Delta's Python package, which some tests make their tables with. Left to itself, it would choose the version of PySpark.
DELTA = 4.4
.venv-matrix/3.5/.installed: DELTA = 3.3

.PRECIOUS: .venv-matrix/%/.installed
.venv-matrix/%/.installed: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --upgrade pip
	$(@D)/bin/python -m pip install --quiet --editable ".[test,test-lake]" "pyspark[connect]==$*.*" $(PINS)
	$(@D)/bin/python -m pip install --quiet --no-deps "delta-spark==$(DELTA).*" importlib_metadata zipp
	touch $@

$(SPARK_VENV)/.installed: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --upgrade pip
	$(@D)/bin/python -m pip install --quiet --editable ".[test,test-writers,connect,bench]"
	touch $@

$(LAKE_VENV)/.installed: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --upgrade pip
	$(@D)/bin/python -m pip install --quiet --editable ".[delta,iceberg,test,test-lake]"
	touch $@

dist: $(VENV)/.installed
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(BIN)/python tools/make_hosted_wheel.py dist/hosted
	$(BIN)/python tools/make_zip.py dist/spark_bcs.zip

PEERS = sail frames fastsketch daft datatrove decon dolma curator datasketch kernels spark35 lake

bench: $(SPARK_VENV)/.installed $(PEERS:%=.venv-peers/%/.installed)
	$(SPARK_VENV)/bin/python -m benchmarks $(ONLY)

# decon needs Python 3.12 or later.
.venv-peers/decon/.installed: PYTHON = $(NEW_PYTHON)

# Only its Rust core is used.
.venv-peers/dolma/.installed: PEER_FLAGS = --no-deps

.venv-peers/%/.installed: benchmarks/peers/requirements/%.txt
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --upgrade pip
	$(@D)/bin/python -m pip install --quiet $(PEER_FLAGS) --requirement $<
	touch $@

$(OLD_VENV)/.installed: .ci/old-requirements.txt
	test -x $(OLD_VENV)/bin/pip || $(OLD_PYTHON) -m venv $(OLD_VENV)
	$(OLD_VENV)/bin/python -m pip install --quiet --upgrade pip
	$(OLD_VENV)/bin/python -m pip install --quiet --requirement $<
	touch $@

lint: $(VENV)/.installed-lint $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip
	$(BIN)/python -m pip install --quiet --editable ".[embedded]"
	$(BIN)/python -m compileall -q spark_bcs
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[embedded,$*]"
	touch $@
