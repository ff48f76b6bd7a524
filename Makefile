PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test experiments.benchmarks

demo: $(VENV)/.product
	$(BIN)/pmab run

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check pmab_jax experiments tests
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile

experiments: $(VENV)/.product
	$(BIN)/python -m experiments

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m experiments.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.test $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
