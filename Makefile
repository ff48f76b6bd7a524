PYTHON ?= python3
# The newest Python at hand that gets a newer JAX than 3.11 does; empty if there is none.
NEWER_PYTHON ?= $(shell .ci/newer-python)
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := $(VENV)-newest
OLDEST := $(VENV)-oldest
# What an image for machine learning with JAX seldom has, of all that the package and its tests need.
GPU_WHEELS ?= platformdirs h5netcdf openpyxl et-xmlfile tzdata beartype \
	dask distributed tornado partd locket tblib zict
GPU_PYTHON_VERSION ?= 3.12
PYTEST := pytest -n 2 --dist loadfile
# Compiling every installed module takes minutes, so Python is left to compile those that it loads.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
# The tests fill both cores, so BLAS's idle threads would spin at another test's expense.
test-%: export OPENBLAS_NUM_THREADS = 1

.PHONY: help docs demo test lint test-quick test-slow test-oldest test-newest gpu-check experiments benchmark
.PHONY: gpu-report gpu-wheels gpu-rehearsal

demo: $(VENV)/.product ## play a thousand seasonal bandits, and draw regret.png
	$(BIN)/pmab run

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-14s %s\n", $$1, $$2 }' Makefile

docs: $(VENV)/.docs ## run the examples, and build the site in build/site
	rm -rf build/site docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/site

# mypy uses one core, so it runs beside the tests.
test: $(VENV)/.test ## ruff, mypy and the quick tests
	@$(MAKE) --no-print-directory -j 2 lint test-quick

lint: $(VENV)/.test ## ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check pmab_jax experiments examples tests docs/conf.py
	$(BIN)/mypy

test-quick: $(VENV)/.test ## the quick tests alone
	$(BIN)/$(PYTEST) -m "not slow and not as_shipped"

test-slow: $(VENV)/.test ## the other tests
	$(BIN)/$(PYTEST) -m "slow and not as_shipped"
	XLA_FLAGS= $(BIN)/pytest -n 2 -m as_shipped

# The oldest jaxtyping starts its check of shapes too late, so the usual options are replaced.
test-oldest: $(OLDEST)/.test ## some tests, at the oldest versions allowed
	$(OLDEST)/bin/$(PYTEST) -o addopts=--import-mode=importlib -W ignore::DeprecationWarning \
		@tests/short-selection.txt

# Its Dask, matplotlib and pandas are the newest, as in `make test`, so their tests are not repeated.
test-newest: $(NEWEST)/.test ## some tests, on the newest JAX
	$(NEWEST)/bin/$(PYTEST) @tests/short-selection.txt \
		--deselect tests/sweeps/test_executors.py --deselect tests/test_plots.py \
		--deselect tests/files/test_reader.py --deselect tests/files/test_exports.py

gpu-check: $(NEWEST)/.cuda ## compile for an H100, and check the budgets
	PYTHONPATH=$(NEWEST)/cuda-plugin $(NEWEST)/bin/python -m experiments.gpu.check $(GPU_CHECK)

# It makes no environment, since a machine with a GPU has its own JAX and may have no network.
gpu-report: ## check and time the package on a GPU; GPU_REPORT=--help lists the parts
	@rm -rf build/wheels
	@for wheel in $(wildcard .wheels/*.whl); do $(PYTHON) -m zipfile -e $$wheel build/wheels || exit; done
	PYTHONPATH=build/wheels$${PYTHONPATH:+:$$PYTHONPATH} $(PYTHON) -m experiments.gpu.report $(GPU_REPORT)

gpu-wheels: ## download into .wheels what gpu-report needs on a machine with no network
	rm -f .wheels/*.whl
	$(PYTHON) -m pip download --quiet --dest .wheels --no-deps --only-binary :all: \
		--python-version $(GPU_PYTHON_VERSION) --platform manylinux_2_28_x86_64 \
		--platform manylinux2014_x86_64 $(GPU_WHEELS)

gpu-rehearsal: $(NEWEST)/.numba ## gpu-report at a tiny size, on the newest JAX and with no GPU
	PYTHONPATH=$(NEWEST)/numba $(MAKE) --no-print-directory gpu-report \
		PYTHON=$(NEWEST)/bin/python GPU_REPORT="--any-device --out build/gpu-rehearsal"

experiments: $(VENV)/.product ## the manual's figures and tables, in results/
	$(BIN)/python -m experiments

benchmark: $(VENV)/.benchmark ## speed and memory
	$(BIN)/python -m experiments.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.benchmark $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) -e ".[$*]"
	touch $@

# Each of the product's requirements at exactly its declared lower bound.
$(OLDEST)/.test: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) .ci/lowest_versions.py > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python $(INSTALL) -c $(OLDEST)/lowest.txt -e ".[dask]" pytest pytest-xdist hypothesis beartype
	touch $@

$(NEWEST)/.test: pyproject.toml
	@test -n "$(NEWER_PYTHON)" || { echo "This needs Python 3.12 or later: set NEWER_PYTHON."; exit 1; }
	$(NEWER_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python $(INSTALL) -e ".[dask]" pytest pytest-xdist hypothesis beartype
	touch $@

# Numba is kept apart, since it may need an older NumPy than the tests in this environment get.
$(NEWEST)/.numba: $(NEWEST)/.test
	rm -rf $(NEWEST)/numba
	$(NEWEST)/bin/python $(INSTALL) --target $(NEWEST)/numba numba
	touch $@

# XLA's CUDA plugin and NVIDIA's compiler, without the gigabytes of libraries that running needs.
# The plugin is kept apart, so that tests in this environment do not load it. It may be published
# later than JAX, so the JAX of its own version goes beside it.
$(NEWEST)/.cuda: $(NEWEST)/.test
	$(NEWEST)/bin/python $(INSTALL) "nvidia-cuda-nvcc==13.*"
	rm -rf $(NEWEST)/cuda-plugin
	$(NEWEST)/bin/python $(INSTALL) --no-deps --target $(NEWEST)/cuda-plugin jax-cuda13-plugin
	version=$$(PYTHONPATH=$(NEWEST)/cuda-plugin $(NEWEST)/bin/python -c \
		"from importlib.metadata import version; print(version('jax-cuda13-plugin'))"); \
	$(NEWEST)/bin/python $(INSTALL) --no-deps --target $(NEWEST)/cuda-plugin \
		jax-cuda13-pjrt==$$version jax==$$version jaxlib==$$version
	touch $@
