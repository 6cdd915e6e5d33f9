PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# pip is told not to compile every module, so Python must keep those that it does compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-oldest lint docs bench wheel-check

demo: $(VENV)/.plot
	$(BIN)/python -m experiments.demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2

test-all: $(VENV)/.test
	JAXMIX_TEST_OPTIMISED=1 $(BIN)/python -m pytest -q -n 2 -m ""

# The suite on the lower bounds in pyproject.toml. They have wheels for Python 3.11 and 3.12.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q uv
	.venv-oldest/bin/uv pip install -q --python .venv-oldest --resolution lowest-direct -e ".[test]"
	.venv-oldest/bin/python -m pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

# REFERENCE= names a folder of public clustering sets. Without it, simulated ones stand in.
bench: $(VENV)/.bench
	$(BIN)/python -m experiments.benchmark $(if $(REFERENCE),--reference "$(REFERENCE)")

wheel-check:
	PYTHON=$(PYTHON) bash .ci/install-check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.test)
