PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
COMPILED := .venv/compiled

.PHONY: demo test benchmark

demo: $(INSTALLED) $(COMPILED)
	$(BIN)/estim run datasets/sifaka/study.toml --out build/demo

test: $(INSTALLED) $(COMPILED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest

benchmark: $(INSTALLED) $(COMPILED)
	$(BIN)/python tests/benchmarks/geese.py $(GEESE)
	$(BIN)/python tests/benchmarks/fit_tests.py $(GEESE)
	$(BIN)/python tests/benchmarks/sifaka.py
	$(BIN)/python tests/benchmarks/stochastic.py

# Numba's cache watches only a function's own file, not the files of those that it calls.
$(COMPILED): $(wildcard estim/recapture/compiled/*.py) | $(INSTALLED)
	rm -rf estim/recapture/compiled/__pycache__
	touch $@

$(INSTALLED): pyproject.toml .ci/constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("estim needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint .ci/constraints.txt --editable ".[test]"
	touch $@
