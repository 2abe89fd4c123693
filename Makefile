PYTHON ?= python3
BIN := .venv/bin
DEVICE ?= cuda
TABLE ?= gpu.md

.PHONY: demo test lint docs notebooks gpu

demo: .venv/.installed
	$(BIN)/python tutorials/quick_start.py

# Otherwise glibc hands every large tensor's memory back to the system, and asks for it again.
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: export MALLOC_TRIM_THRESHOLD_ = 268435456
test: .venv/.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/zensical build --strict --clean

# It installs nothing, since a GPU's machine may have no network. A failed test still gets timings.
gpu: RUN := DEVICE=$(DEVICE) PYTHONPATH=$(CURDIR) $(or $(wildcard $(BIN)/python),$(PYTHON))
gpu:
	$(RUN) -m pytest -q tests/test_devices.py; failed=$$?; \
	$(RUN) studies/gpu.py --device $(DEVICE) --output $(TABLE) && exit $$failed

notebooks: .venv/.installed
	$(BIN)/jupytext --to ipynb tutorials/*.py

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
