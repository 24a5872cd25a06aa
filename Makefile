PYTHON ?= python3
VENV ?= .venv
INPUT ?= examples/notices.csv
OUTPUT ?= demo-output
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint

demo: $(VENV)/.installed
	@$(BIN)/spark-bcs dedup "$$DEMO_INPUT" "$$DEMO_OUTPUT" $(if $(filter demo-output,$(OUTPUT)),--overwrite) $(FLAGS)
	@$(BIN)/python examples/explain.py "$$DEMO_OUTPUT"

# Through the environment, so that the shell takes a path as it is.
demo: export DEMO_INPUT = $(value INPUT)
demo: export DEMO_OUTPUT = $(value OUTPUT)

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m slow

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
