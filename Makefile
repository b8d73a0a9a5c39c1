PYTHON ?= python3
DEVICE ?= cuda
FOLDER ?= experiments/results/gpu
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
# Nothing is compiled at installation, so without a cache each test's subprocess would compile torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs gpu test test-all test-triton lint

demo: .venv/.installed
	$(BIN)/torchnpsem demo

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

# It installs nothing, so that it runs in a CUDA image without a network: on the project's
# environment if there is one, and otherwise on $(PYTHON) as it stands.
gpu:
	$(if $(wildcard .venv/.installed),$(BIN)/python,$(PYTHON)) experiments/gpu.py --device $(DEVICE) --out $(FOLDER)

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-all: .venv/.installed-dev
	$(PYTEST)

# Triton takes a gigabyte, so it stands apart. Its interpreter and its compiler need a process each.
test-triton: .venv/.installed-dev
	$(PIP) triton
	TRITON_INTERPRET=1 $(BIN)/python -m pytest -n 2 --dist worksteal tests/smoothers -k cuda
	$(BIN)/python -m pytest -n 2 tests/smoothers/test_kernels.py -k sm_80

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e ".[dev]"
	touch $@ .venv/.installed
