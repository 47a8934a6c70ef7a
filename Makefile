PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint test-install test-lowest

demo: .venv/.runtime
	$(BIN)/mosaicctl testbed field
	$(BIN)/mosaicctl testbed yard --compare

# The tests start hundreds of processes, which is much quicker from bytecode.
test: .venv/.dev
	$(BIN)/python -m compileall -q mosaicd transports
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not realtime"
	$(BIN)/pytest -q -n 3 -m realtime

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs the committed tree as users do, from a wheel and from a git URL, and tries each.
test-install: .venv/.dev
	tests/install.sh $(BIN)

# The transport's and the daemon's quick tests, with each dependency at its lower bound.
test-lowest: .venv/.dev
	tests/lowest.sh $(BIN)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mosaicd needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.runtime
