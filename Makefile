PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: train test lint notebooks dev

train: .venv/installed
	@$(BIN)/python scripts/train_trust.py $(ARGS)

test: .venv/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: dev
	$(BIN)/python scripts/run_notebooks.py $(ARGS)

dev: .venv/installed-dev

.venv/installed: pyproject.toml constraints.txt
	@echo "Installing into .venv; the first time takes a few minutes." >&2
	$(PYTHON) -m venv .venv
	$(INSTALL) ".[test]"
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) ".[test,lint,notebooks,dask,benchmark]"
	touch $@
