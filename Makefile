PYTHON ?= python3
VENV ?= .venv
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.14
BIN := $(VENV)/bin
WHICH ?= quick
MARKS_all := not examples and not exhaustive
MARKS_quick := $(MARKS_all) and not slow

.PHONY: demo test test-slow site test-versions test-oldest test-newest lint docs bench-setup

demo: $(VENV)/.dev
	$(BIN)/jaxssm demo --out out --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m '$(MARKS_$(WHICH))'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-versions: test-oldest test-newest

test-oldest:
	$(OLDEST_PYTHON) -m venv --clear $(VENV)-oldest
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(VENV)-oldest/bounds.txt
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/bounds.txt --editable '.[dev]'
	$(VENV)-oldest/bin/pytest -n 2 --dist loadfile -m '$(MARKS_all)'

test-newest:
	$(NEWEST_PYTHON) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet --editable '.[dev]'
	$(VENV)-newest/bin/pytest -n 2 --dist loadfile -m '$(MARKS_all)'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

site: $(VENV)/.docs
	$(BIN)/mkdocs build

docs: site
	$(BIN)/pytest -n 2 -m examples

bench-setup: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable '.[bench]'

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/.docs: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@
