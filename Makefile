PYTHON ?= python3
DEVICE ?= cuda
FOLDER ?= experiments/results/gpu
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
# Nothing is compiled at installation, so without a cache each test's subprocess would compile torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs gpu test test-long lint

demo: .venv/.installed
	$(BIN)/torchnpsem demo

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

# Without a .venv it runs on $(PYTHON) as that stands, since a CUDA image may have no network.
gpu: $(if $(wildcard .venv),.venv/.installed-dev)
	$(if $^,$(BIN)/python,$(PYTHON)) experiments/gpu.py --device $(DEVICE) --out $(FOLDER)

test: .venv/.installed-dev
	$(PYTEST) -m "not long"

test-long: .venv/.installed-dev
	$(PYTEST) -m long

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
