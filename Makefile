# Every target sets up what it needs in a virtual environment. With `make VENV= ..` nothing is
# installed, and PYTHON runs the checkout as it is: that needs no network.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUN := $(if $(VENV),$(abspath $(BIN))/python,PYTHONPATH=$(CURDIR) $(PYTHON))
installed = $(if $(VENV),$(VENV)/.installed$1)

.PHONY: run test test-all test-slow test-gpu gpu-report rehearsal test-accelerators test-newest \
	test-on-newest test-oldest lint docs paper gallery tutorial bench

run: $(call installed)
	$(RUN) -m jaxanyons spectrum --model fibonacci --lattice 7x7 --anyons 2 --levels 4 \
		--momentum 0,0 --momentum 0,1 --momentum 1,1 --momentum 0,2

PYTEST = $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(TESTS)

test: $(call installed,-dev)
	$(PYTEST) -m 'not long and not slow'

# pytest ends with 5 where TESTS names no long test.
test-all: test
	$(PYTEST) -m 'long and not slow' || [ $$? = 5 ]

# These two install nothing: PYTHON must have a JAX that sees the GPU.
test-gpu:
	JAXANYONS_TEST_ON=gpu $(PYTHON) -m pytest -q -m 'gpu and not slow' -n auto --maxprocesses 8 $(TESTS)

# Some parts alone: make gpu-report ARGS="matvec largest"
gpu-report:
	$(PYTHON) -m experiments.gpu_report --out results/gpu $(ARGS)

rehearsal: $(call installed)
	$(RUN) -m experiments.gpu_report --rehearse --out results/rehearsal $(ARGS)

test-slow: $(call installed,-dev)
	$(RUN) -m pytest -q -m slow

# XLA's real GPU and TPU compilers, with no device. libtpu looks for a cloud metadata address, so it
# has an environment of its own, is told not to, and runs where there is no network.
# Colab's JAX: make test-accelerators JAX=0.7.2 LIBTPU=0.0.23
JAX ?= 0.10.2
LIBTPU ?= 0.0.42
COMPILERS := .venv-accelerators-$(JAX)
NO_NETWORK = unshare $(if $(filter 0,$(shell id -u)),-n,-rn)

# Not every package index serves libtpu. Only QUICK=1 goes on without it.
WITHOUT_LIBTPU = $(if $(QUICK),echo "test-accelerators: TPU NOT RUN: pip could not install libtpu",false)

test-accelerators: $(COMPILERS)/.installed
	$(if $(LIBTPU),$(COMPILERS)/bin/pip install --quiet --no-deps 'libtpu==$(LIBTPU).*' || $(WITHOUT_LIBTPU))
	TPU_SKIP_MDS_QUERY=1 $(NO_NETWORK) $(COMPILERS)/bin/pytest -q -rfEs -n auto --maxprocesses 4 --dist worksteal \
		tests/accelerators/test_compiled_programs.py $(if $(QUICK),-m 'not exhaustive') $(ARGS)

$(COMPILERS)/.installed: pyproject.toml
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/pip install --quiet -e . pytest pytest-xdist nvidia-cuda-nvcc-cu12==12.9.86 \
		$(addsuffix ==$(JAX),jax jaxlib jax-cuda12-plugin jax-cuda12-pjrt)
	touch $@

# The tests and the GPU compilers on the newest Python here, with the JAX that pip gives its users.
# The compilers take the newest JAX that has a CUDA plugin, which can be a release behind.
# Another one: make test-newest NEWEST_PYTHON=/path/to/python3.14
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/newest_python.py)
# QUICK=1 keeps one GPU, and the tests that depend most on the versions of JAX and Python.
VERSION_TESTS := $(addprefix tests/,project/test_every_public_call.py project/test_package.py \
	space/test_precision_mode.py kernels/test_kernels_agree.py kernels/test_native_lanczos.py \
	models/test_folders.py solvers/test_waits.py solvers/evolution/test_evolve_recognition.py \
	storage/test_storage.py)

test-newest:
	@newest='$(NEWEST_PYTHON)'; \
	if [ -z "$$newest" ]; then \
		echo "test-newest: NOT RUN, since no Python 3.13 or later is on PATH or in pyenv"; \
	else \
		$(MAKE) test-on-newest PYTHON="$$newest"; \
	fi

test-on-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade jax jaxlib -e '.[dev]'
	.venv-newest/bin/python -c 'import sys, jax; print("Python", sys.version, "JAX", jax.__version__)'
	$(MAKE) test-all VENV=.venv-newest $(if $(QUICK),TESTS='$(VERSION_TESTS)')
	$(MAKE) test-accelerators LIBTPU= ARGS='-k "$(if $(QUICK),h100-complex128-1,not v5e)"' \
		JAX=$$(.venv-newest/bin/pip index versions jax-cuda12-plugin | sed -n '1s/.*(\(.*\))/\1/p')

# The same tests on the lowest JAX that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet -e '.[dev]' \
		$$(sed -n 's/^ *"\(jax[a-z]*\)>=\(.*\)",/\1==\2/p' pyproject.toml)
	$(MAKE) test-all VENV=.venv-oldest

lint: $(call installed,-dev)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# Pages open as files. For search too: python -m http.server -b localhost -d build/docs
docs: $(call installed,-docs)
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build --strict

# make paper ARGS=--paper-sizes
paper: $(call installed)
	$(RUN) -m experiments.table
	$(RUN) -m experiments.level_statistics $(ARGS)
	$(RUN) -m experiments.quench $(ARGS)

# The manual's pictures and printed results. One script: make gallery SCRIPTS=stiffness
# The Haagerup chain runs only with its table: make gallery HAAGERUP=/path/to/F.txt
SCRIPTS ?= $(filter-out $(if $(HAAGERUP),,haagerup_chain),$(basename $(notdir $(wildcard gallery/*.py))))

gallery: $(call installed)
	cd docs/figures/gallery && for name in $(SCRIPTS); do \
		output=$$($(RUN) $(CURDIR)/gallery/$$name.py $(abspath $(HAAGERUP))) || exit; \
		echo "$$output" | tee $$name.txt; \
	done

# Draws the diagrams, runs docs/tutorial.md to renew its results, and writes the notebook from it.
tutorial: $(call installed,-dev)
	$(RUN) docs/site/diagrams.py
	$(RUN) docs/site/tutorial.py

# make bench ARGS="reach exchange"
bench: $(call installed,-bench)
	$(RUN) -m experiments.benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[$*]'
	touch $@
