PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin

# The tests that compile least for what they cover.
QUICK := tests/io tests/plots tests/prices tests/game tests/linear tests/test_imports.py \
	tests/solver/test_solver.py tests/solver/test_grid.py tests/execution/test_live.py \
	tests/market/test_estimates.py tests/market/test_ledger.py tests/market/test_noise.py \
	tests/market/test_published.py tests/foundations/test_text.py

.PHONY: demo lint check test test-slow test-newest test-oldest

demo: .venv/installed
	$(BIN)/mfgjax run market --out out

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python

check: lint
	$(BIN)/pytest -n 2 --dist loadfile $(QUICK)

test: lint
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# JAX goes in first, and is then held, so that a dependency that would replace it is an error.
test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade jax
	.venv-newest/bin/python -m pip freeze | grep -E '^jax(lib)?==' > .venv-newest/held.txt
	.venv-newest/bin/python -m pip install --quiet --constraint .venv-newest/held.txt --editable '.[dev]'
	.venv-newest/bin/pytest -n 2 --dist loadfile

# Every lower bound in pyproject.toml becomes an exact version.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE 's/^ +"([a-z-]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml > .venv-oldest/held.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/held.txt --editable '.[dev]'
	.venv-oldest/bin/pytest -n 2 --dist loadfile $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# pip would make the bytecode on one core, and for the libraries' own tests too.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	-$(BIN)/python -m compileall -qq -j0 -x 'site-packages/.*/tests?/' .venv/lib
	touch $@ .venv/installed
