PYTHON ?= python3
# The newest Python at hand that gets a newer JAX than 3.11 does; empty if there is none.
NEWER_PYTHON ?= $(shell .ci/newer-python)
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := $(VENV)-newest
OLDEST := $(VENV)-oldest
PYTEST := pytest -n 2 --dist loadfile

.PHONY: demo test test-oldest test-newest gpu-check experiments benchmark

demo: $(VENV)/.product
	$(BIN)/pmab run

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check pmab_jax experiments tests
	$(BIN)/mypy
	$(BIN)/$(PYTEST)

test-oldest: $(OLDEST)/.test
	$(OLDEST)/bin/$(PYTEST) -W ignore::DeprecationWarning @tests/short-selection.txt

test-newest: $(NEWEST)/.test
	$(NEWEST)/bin/$(PYTEST) @tests/short-selection.txt

gpu-check: $(NEWEST)/.cuda
	PYTHONPATH=$(NEWEST)/cuda-plugin $(NEWEST)/bin/python -m experiments.gpu.check $(GPU_CHECK)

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

# Each of the product's requirements at exactly its declared lower bound.
$(OLDEST)/.test: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) .ci/lowest_versions.py > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python -m pip install --quiet -c $(OLDEST)/lowest.txt -e ".[dask]" pytest pytest-xdist hypothesis beartype
	touch $@

$(NEWEST)/.test: pyproject.toml
	@test -n "$(NEWER_PYTHON)" || { echo "This needs Python 3.12 or later: set NEWER_PYTHON."; exit 1; }
	$(NEWER_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet -e ".[dask]" pytest pytest-xdist hypothesis beartype
	touch $@

# XLA's CUDA plugin and NVIDIA's compiler, without the gigabytes of libraries that running needs.
# The plugin is kept apart, so that tests in this environment do not load it.
$(NEWEST)/.cuda: $(NEWEST)/.test
	$(NEWEST)/bin/python -m pip install --quiet "nvidia-cuda-nvcc==13.*"
	version=$$($(NEWEST)/bin/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$(NEWEST)/bin/python -m pip install --quiet --upgrade --no-deps --target $(NEWEST)/cuda-plugin \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
	touch $@
