PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-torch test-oldest test-newest lint bench bench-peers

demo: $(VENV)/.core
	@$(BIN)/python examples/cournot_market.py
	@$(BIN)/python examples/affine_set.py
	@$(BIN)/python examples/verify_prox.py

# The tests run in parallel processes, so BLAS threads would only compete with them.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The PyTorch layer, whose extra the other tests do not need.
test-torch: $(VENV)/.dev
	$(BIN)/python -m pip install -q torch==2.13.0
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q tests/questions/test_torch.py

# The same tests in an environment of their own, with every dependency at its declared floor.
test-oldest:
	$(PYTHON) tests/oldest.py > .oldest.txt
	$(MAKE) test VENV=.venv-oldest PINS="-c .oldest.txt"

# And in a fresh one, on the newest Python at hand and the newest releases that the pins allow.
NEWEST_PYTHON ?= $(firstword $(foreach minor,17 16 15 14 13 12,$(shell python3.$(minor) -c '' 2>/dev/null && echo python3.$(minor))) $(PYTHON))
test-newest:
	rm -rf .venv-newest
	PYTEST_ADDOPTS="-W error::DeprecationWarning -W error::FutureWarning" \
		$(MAKE) test VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.core
	$(BIN)/python -m benchmarks $(ONLY)

bench-peers: $(VENV)/.core
	$(BIN)/python -m pip install -q -e ".[bench]"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PINS) -e ".[dev]"
	touch $@ $(VENV)/.core
