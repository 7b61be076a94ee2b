PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin

.PHONY: demo test test-newest test-oldest

demo: .venv/installed
	$(BIN)/mfgjax run market --out out

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/pytest -n 2 --dist loadfile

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

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
