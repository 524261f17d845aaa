# Each target sets up what it needs in a local virtual environment.

# Python 3.12+ gets PyMC 6, and 3.11 gets PyMC 5. Choose with `make test PYTHON=python3.11`.
PYTHON ?= $(shell sh .ci/find-python 3.12 3.13 3.11)
VENV ?= .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
VENV := $(VENV)
BIN := $(VENV)/bin
TESTS ?=
BENCH ?= likelihood sweep start random_walk change_points regime_sweep switching densities grid liu_west birth_death

# The tests run in two processes, whose small matrices gain nothing from more threads.
test validate: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test lint validate bench bench-tracking notebooks

demo: $(VENV)/.examples
	$(BIN)/python examples/nile.py

test: $(VENV)/.test
	$(BIN)/python -m tests.warm_up
	$(BIN)/pytest -n 2 --dist worksteal $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m validate $(TESTS)

# pymc-extras pins its own PyMC, so the benchmarks get a separate environment.
bench:
	$(MAKE) $(VENV)-bench/.bench VENV=$(VENV)-bench
	for name in $(BENCH); do $(VENV)-bench/bin/python -m benchmarks.$$name || exit; done

# The `particles` package needs an older NumPy, and so a third environment.
bench-tracking: $(VENV)/.test
	$(PYTHON) -m venv $(VENV)-particles
	$(VENV)-particles/bin/python -m pip install --quiet particles
	$(BIN)/python -m benchmarks.tracking $(VENV)-particles/bin/python

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter nbconvert --execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
