# Each target sets up what it needs in $(VENV). ARGS goes to the command that it runs.
VENV ?= .venv
BIN := $(VENV)/bin

USABLE := import ensurepip, sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(or $(shell for python in python3 python python3.13 python3.12 python3.11; do \
	$$python -c '$(USABLE)' 2>/dev/null && echo $$python && break; done), \
	$(error found no Python 3.11 or later with venv and ensurepip: install one, or set PYTHON))

# Where there is an NVIDIA card, the environment gets the JAX that uses it.
CUDA := $(shell nvidia-smi -L 2>/dev/null | grep -q '^GPU' && echo 'jax[cuda12]')
CUPY := $(if $(CUDA),cupy-cuda12x)

PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo bench test test-slow mutations dev lint docs released-docs notebooks compatibility install-check gpu-check

demo: $(VENV)/.runtime
	$(BIN)/musejax price $(ARGS)

bench: $(VENV)/.runtime
	$(if $(CUPY),$(INSTALL) . $(CUPY))
	$(BIN)/python bench/this_device.py $(ARGS)

test: $(VENV)/.test
	$(PYTEST) $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

mutations: $(VENV)/.test
	$(BIN)/python scripts/mutations.py $(ARGS)

dev: $(VENV)/.dev

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy musejax
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/mkdocs build $(ARGS)

released-docs: $(VENV)/.test
	$(BIN)/python scripts/released_docs.py $(ARGS)

notebooks: dev
	$(BIN)/python notebooks/run.py --size tiny $(ARGS)

# These three make environments of their own.
compatibility:
	$(PYTHON) scripts/compatibility.py $(ARGS)

install-check:
	$(PYTHON) scripts/install_check.py

gpu-check:
	$(PYTHON) scripts/gpu_check.py $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(if $(CUDA),'$(CUDA)') --editable

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[test]'
	@touch $(VENV)/.runtime $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[docs]'
	@touch $(VENV)/.runtime $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@touch $(VENV)/.runtime $(VENV)/.test $(VENV)/.docs $@
