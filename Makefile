# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
.PHONY: demo test test-slow lint bench lowest

demo: .venv/.run
	$(BIN)/fusion demo $(ARGS)

test: .venv/.dev tests/node_modules
	$(BIN)/pytest -n 3 -m "not slow" $(ARGS)

# Those over many seeds, and the long ones with real programs.
test-slow: .venv/.dev tests/node_modules .venv/counterparts/.installed
	$(BIN)/pytest -n 3 -m slow $(ARGS)

# The demo and its map, with each dependency at the lowest version that pyproject.toml allows.
lowest: .venv/.dev
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --requirement pyproject.toml
	$(BIN)/python -m tools.try_demo .venv/lowest/bin/python

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench .venv/norfair
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[terrain]"
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Programs that the slow tests talk to. Their own pins stay out of our environment.
.venv/counterparts/.installed: tests/counterparts.txt | .venv/.dev
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --requirement $<
	touch $@

# Norfair needs NumPy 1.
.venv/norfair: | $(BIN)/python
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet norfair

# Without npm, the tests that need it are skipped.
tests/node_modules: tests/package.json
	if command -v npm >/dev/null; then cd tests && npm install --silent --no-package-lock --no-audit --no-fund && touch node_modules; fi
