# Every target sets up what it needs in .venv, from Python 3.11 or later and make alone.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Or each of the many processes that tests and benchmarks start would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench accuracy soak fuzz mutate clean
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-core
	$(BIN)/bitmeter demo

test: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.with-test $(VENV)/.with-bench $(VENV)/.with-peers
	$(BIN)/python -m benchmarks.speed

accuracy: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.accuracy

soak: $(VENV)/.with-test
	$(BIN)/python -m tests.faults.soak

fuzz: $(VENV)/.with-test $(VENV)/.with-fuzz
	$(BIN)/python -m tests.fuzz.run

mutate: $(VENV)/.with-test
	$(BIN)/python -m tests.mutation.run

clean:
	rm -rf $(VENV) build dist .*_cache .hypothesis

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bitmeter needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# Extras are large and little of them is imported, so compiling them ahead would waste time.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
