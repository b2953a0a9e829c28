# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow test-oldest lint docs paper studies bench

run: $(VENV)/.installed
	$(BIN)/jaxanyons spectrum --model fibonacci --lattice 7x7 --anyons 2 --levels 4 \
		--momentum 0,0 --momentum 0,1 --momentum 1,1 --momentum 0,2

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -m slow

# The same tests on the lowest JAX that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet -e '.[dev]' \
		$$(sed -n 's/^ *"\(jax[a-z]*\)>=\(.*\)",/\1==\2/p' pyproject.toml)
	$(MAKE) test VENV=.venv-oldest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pages open as files. For search too: python -m http.server -b localhost -d build/docs
docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

# make paper ARGS=--paper-sizes
paper: $(VENV)/.installed
	$(BIN)/python -m experiments.table
	$(BIN)/python -m experiments.level_statistics $(ARGS)
	$(BIN)/python -m experiments.quench $(ARGS)

studies: $(VENV)/.installed
	$(BIN)/python -m experiments.chains
	$(BIN)/python -m experiments.braiding
	$(BIN)/python -m experiments.ladder

# make bench ARGS="reach exchange"
bench: $(VENV)/.installed-bench
	$(BIN)/python -m experiments.benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[$*]'
	touch $@
