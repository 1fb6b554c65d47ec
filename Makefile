PYTHON ?= python3
BIN := .venv/bin
TREE := .venv/tree
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.txt --editable

# As an ordinary install does, even where Python is told to keep no bytecode.
COMPILE := @$(BIN)/python -m compileall -q assets engine jointlife pipelines warehouse

.PHONY: run test lint bench

run: .venv/run.stamp
	$(COMPILE)
	$(BIN)/jointlife run

test: .venv/test.stamp
	$(COMPILE)
	$(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder

# mypy and import-linter read folders, so they get a tree of links laid out as the wheel is.
lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@rm -rf $(TREE)/jointlife && mkdir -p $(TREE)/jointlife
	@for part in jointlife/* assets engine pipelines warehouse; do ln -s "$$PWD/$$part" $(TREE)/jointlife/; done
	cd $(TREE) && ../bin/mypy --config-file ../../pyproject.toml
	cd $(TREE) && ../bin/lint-imports --config ../../pyproject.toml

bench: .venv/bench.stamp
	$(COMPILE)
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jointlife needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml requirements.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/test.stamp: pyproject.toml requirements.txt | $(BIN)/python
	$(INSTALL) '.[dev,cluster,notify]'
	@touch $@

.venv/bench.stamp: pyproject.toml requirements.txt | $(BIN)/python
	$(INSTALL) '.[bench]'
	@touch $@
