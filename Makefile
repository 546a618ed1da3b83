PYTHON ?= python3
NEWEST ?= $(shell for python in python3.15 python3.14 python3.13 $$HOME/.pyenv/versions/3.1[3-9]*/bin/python; \
	do $$python -c '' 2>/dev/null && echo $$python && exit; done; echo python3.13)
VENV ?= .venv
BIN := $(VENV)/bin
# glibc keeps freed arrays for the next ones, and does not fault their pages in again.
HEAP := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456
PYTEST := OPENBLAS_NUM_THREADS=1 $(HEAP) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all test-newest lint bench

demo: $(VENV)/.base
	$(BIN)/jaxinv demo -o out/demo --force

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" --quick-compile

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow or main"

test-all: test test-slow

# The whole suite on the newest Python at hand, with the newest JAX that it can install.
test-newest:
	$(NEWEST) -m venv .venv-newest
	.venv-newest/bin/pip install -q --upgrade jax jaxlib -e ".[dev]"
	touch .venv-newest/.dev
	$(MAKE) test-all VENV=.venv-newest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m bench

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

$(VENV)/.bench: $(VENV)/.base
	$(BIN)/pip install -q -e ".[bench,cluster,seismic]"
	touch $@
