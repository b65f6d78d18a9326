PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = pytest -q -n auto --dist worksteal
# The examples of a property test in `make test-slow`. `make test` has 35.
DEPTH ?= 210

.PHONY: demo test test-slow test-lowest notebooks

demo: $(VENV)/installed
	mkdir -p demo
	$(BIN)/markovseries genes examples --gene YDR223W --gene YDR233C --gene YOR045W --order 3 \
		--out demo/genes.csv --plot demo/genes.png
	@echo "Wrote demo/genes.csv and demo/genes.png"

# The tests start many processes, which should share their bytecode and not compete for threads.
test test-slow: export PYTHONDONTWRITEBYTECODE =
test test-slow: export OPENBLAS_NUM_THREADS = 1
test: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python tests/support/warm_up.py & $(BIN)/mypy && wait $$!
	$(BIN)/$(PYTEST) -m "not slow"

# Hypothesis marks its own tests.
test-slow: $(VENV)/installed-dev
	$(BIN)/python tests/support/warm_up.py
	$(BIN)/$(PYTEST) -m slow
	EXAMPLES=$(DEPTH) $(BIN)/$(PYTEST) -m hypothesis

# Every lower bound in pyproject.toml, as an exact version.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -n '/^dependencies/,$$s/.*"\([a-z][a-z-]*\)[][a-z]*>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml > $(VENV)-lowest/bounds.txt
	$(VENV)-lowest/bin/python -m pip install -q -c $(VENV)-lowest/bounds.txt -e '.[dev]'
	PATH="$(abspath $(VENV)-lowest/bin):$$PATH" NUMBA_CACHE_DIR=$(abspath $(VENV)-lowest/kernels) \
		$(PYTEST)

notebooks: $(VENV)/installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb
	$(BIN)/python notebooks/tidy.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[$*]'
	touch $@
