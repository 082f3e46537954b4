PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: train test test-slow lint notebooks lab docs dev

train: .venv/installed
	@$(BIN)/python scripts/train_trust.py $(ARGS)

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup $(ARGS)

test-slow: .venv/installed
	$(MAKE) test ARGS="-m slow $(ARGS)"

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: dev
	$(BIN)/python scripts/run_notebooks.py $(ARGS)

lab: .venv/installed-lab
	$(BIN)/jupyter-lab notebooks $(ARGS)

docs: .venv/installed-docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

dev: .venv/installed-dev

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "trustdro needs Python 3.11 or newer, but $(PYTHON) is $$($(PYTHON) --version 2>&1)." >&2; \
		echo "Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	@echo "Installing into .venv; the first time takes a few minutes." >&2
	@$(BIN)/python -c 'import pip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
		|| $(PYTHON) -m venv --clear .venv || { rm -rf .venv; exit 1; }
	$(INSTALL) ".[test]"
	touch $@

.venv/installed-docs: .venv/installed
	$(INSTALL) ".[docs]"
	touch $@

.venv/installed-lab: .venv/installed
	$(INSTALL) ".[lab]"
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) ".[test,lint,notebooks,dask,benchmark]"
	touch $@
