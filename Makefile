PYTHON ?= python3
VENV ?= .venv
INPUT ?= examples/notices.csv
OUTPUT ?= demo-output
OLD_PYTHON ?= $(PYTHON)
OLD_VENV ?= .venv-old
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-connect test-old test-lake lint dist bench

demo: $(VENV)/.installed
	@$(BIN)/spark-bcs dedup "$$DEMO_INPUT" "$$DEMO_OUTPUT" $(if $(filter demo-output,$(OUTPUT)),--overwrite) $(FLAGS)
	@$(BIN)/python examples/explain.py "$$DEMO_OUTPUT"

# Through the environment, so that the shell takes a path as it is.
demo: export DEMO_INPUT = $(value INPUT)
demo: export DEMO_OUTPUT = $(value OUTPUT)

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m "not slow"

test-slow: $(VENV)/.installed-test $(VENV)/.installed-notebook
	$(BIN)/python -m pytest -m slow

CORE_TESTS = tests/functions tests/test_docstrings.py tests/dedup/test_cases.py tests/dedup/test_options.py \
	tests/test_connect.py tests/io/test_index.py tests/cli/test_commands.py tests/cli/test_overwriting.py

# ANSI mode is on by default in the latest Spark and off in 3.5, so Connect takes the third combination.
# Adaptive execution is on in `test` and `test-slow`, and off here and in `test-old`.
test-connect: $(VENV)/.installed-test $(VENV)/.installed-connect
	SPARK_BCS_TEST_CONNECT=1 SPARK_BCS_TEST_ANSI=false SPARK_BCS_TEST_ADAPTIVE=false \
		$(BIN)/python -m pytest -m "not slow" $(CORE_TESTS)

# The oldest supported set-up: Spark 3.5, NumPy 1.x, pyarrow 14, and no numba.
test-old: $(OLD_VENV)/.installed
	SPARK_BCS_TEST_ADAPTIVE=false $(OLD_VENV)/bin/python -m pytest -m "not slow or shipping"

LAKE_JARS = io.delta:delta-spark_2.12:3.3.2 io.delta:delta-storage:3.3.2 \
	org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.9.2

# Delta and Iceberg, on Spark 3.5. Maven fetches their jars.
test-lake: $(OLD_VENV)/.installed $(OLD_VENV)/jars/.fetched
	SPARK_BCS_TEST_JARS=$(OLD_VENV)/jars $(OLD_VENV)/bin/python -m pytest tests/lake

$(OLD_VENV)/jars/.fetched: Makefile
	rm -rf $(@D)
	for jar in $(LAKE_JARS); do mvn --quiet dependency:copy -Dartifact=$$jar -DoutputDirectory=$(@D) || exit; done
	touch $@

dist: $(VENV)/.installed
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(BIN)/python tools/make_zip.py dist/spark_bcs.zip

PEERS = daft datatrove curator datasketch kernels spark35

bench: $(VENV)/.installed-bench $(PEERS:%=.venv-peers/%/.installed)
	$(BIN)/python -m benchmarks $(ONLY)

.venv-peers/%/.installed: benchmarks/peers/requirements/%.txt
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --upgrade pip
	$(@D)/bin/python -m pip install --quiet --requirement $<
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
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
