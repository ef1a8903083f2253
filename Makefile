PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test slow pinned old-pandas lint manual docs pictures wheel bench

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/cfda-jax demo --out demo-results

test: install
	$(BIN)/python -m pytest -q -n 2

slow: install
	$(BIN)/python -m pytest -q -n 2 -m slow

pinned: install
	$(BIN)/python -m pytest -q -n 2 -m pinned

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

old-pandas: install
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/old-pandas "pandas==2.2.*" pytz tzdata
	PYTHONPATH=.venv/old-pandas $(BIN)/python -m pytest -q -n 2 tests/io tests/data tests/describe tests/cli

manual: install
	$(BIN)/python -m pytest -q -n 2 -m manual tests/manual

docs: install
	$(BIN)/mkdocs build --strict

pictures: install
	$(BIN)/python docs/redraw.py

wheel: install
	PYTHON=$(PYTHON) FROM=$(FROM) bash .ci/wheel

bench: install
	AGAINST="$(AGAINST)" JOBS="$(JOBS)" $(BIN)/python -m benchmarks $(or $(ONLY),$(if $(AGAINST),against))
