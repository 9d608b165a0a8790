# Every target sets up what it needs in .venv. `make PYTHON=python3.12 ...` picks the interpreter.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal

.PHONY: demo install test test-slow test-lowest compose-test lint docs bench figures clean

demo: install
	$(BIN)/gmmfb demo

install: .venv/.installed

test: .venv/.dev-installed
	$(PYTEST) -m 'not slow and not compose'

test-slow: .venv/.dev-installed
	$(PYTEST) -m slow

# The oldest release of each dependency that pyproject.toml allows, in an environment of its own.
test-lowest: .venv/.dev-installed
	$(BIN)/python -m tests.lowest

compose-test: .venv/.dev-installed
	$(BIN)/pytest -m compose tests/test_compose.py

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in build/docs. It runs the tutorial, and any warning fails it.
docs: .venv/.docs-installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --fail-on-warning --quiet docs build/docs

bench: .venv/.dev-installed
	$(BIN)/python -m benchmarks $(ONLY)

# Every figure of quality in the docs. It takes hours, and resumes. SETS is a folder of channels.
# The `sionna` extra brings PyTorch, for the neural scheme.
figures: .venv/.dev-installed
	$(BIN)/pip install --quiet --editable '.[sionna]'
	$(BIN)/python -m benchmarks.figures $(ONLY) $(if $(SETS),--sets $(SETS))

clean:
	rm -rf .venv build dist .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/.installed

.venv/.docs-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ .venv/.installed
