PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint .ci/constraints.txt
SMALL_STUDY := tests/released/v0_2/fixtures/studies/fitted.toml
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# Python compiles the modules that are imported, and keeps them. pip would compile all the others too.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint test-quick test-ci test-slow test-lowest notebooks reference benchmark calibration

demo: $(INSTALLED)
	$(BIN)/estim run datasets/sifaka/study.toml --out build/demo

test: $(INSTALLED)
	@$(MAKE) --no-print-directory --jobs 2 lint test-quick

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A small study compiles the loops that most tests need, which each worker would otherwise do.
test-quick: $(INSTALLED)
	$(BIN)/python -W ignore -c 'import estim; estim.run_study("$(SMALL_STUDY)", quick=True)'
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST)

# The heavier tests, and the properties with more examples.
test-ci: $(INSTALLED)
	$(BIN)/$(PYTEST) -m "(ci or hypothesis) and not slow" --hypothesis-profile thorough

test-slow: $(INSTALLED)
	$(BIN)/pytest -m slow

# The quick suite on the oldest version that pyproject.toml allows of each direct dependency.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -nE 's/^(dask = \[| +)"([a-z0-9-]+)>=([0-9.]+)".*/\2==\3.*/p' pyproject.toml > build/lowest.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest.txt --editable ".[test]"
	NUMBA_CACHE_DIR=build/lowest/numba build/lowest/bin/$(PYTEST)

# Runs the notebooks, and stores their outputs in them.
notebooks: .venv/jupyter
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python tests/notebooks.py --store

reference: $(INSTALLED)
	$(BIN)/python -m tests.reference

benchmark: $(INSTALLED)
	$(BIN)/python tests/benchmarks/run.py $(ONLY)

calibration: $(INSTALLED)
	$(BIN)/python -m tests.calibration.run $(ONLY)

$(INSTALLED): pyproject.toml .ci/constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("estim needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable ".[test]"
	touch $@

.venv/jupyter: $(INSTALLED)
	$(INSTALL) --editable ".[notebooks]"
	touch $@
