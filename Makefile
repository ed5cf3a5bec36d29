# Every target sets up what it needs in .venv, from Python 3.11 or later and make alone.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PACKAGE = clients/typescript
# Or each of the many processes that tests and benchmarks start would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

IN_PARALLEL = --numprocesses auto --maxprocesses 4 --dist loadfile
LOWEST_TESTS = tests/released tests/tables tests/cli/test_main_job.py tests/policies/test_reading.py \
	tests/stores/test_contract.py tests/stores/test_sqlite.py tests/auditor/test_remote.py \
	tests/service/test_authorise.py tests/service/test_http_client.py tests/service/test_page.py \
	tests/service/test_schema.py tests/trust/test_encrypted_keys.py

.PHONY: demo example test test-slow test-typescript lowest lint bench accuracy soak fuzz mutate clean
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-core
	$(BIN)/bitmeter demo

# A browser device with its meter, a fleet and the analyst's page. It needs Node.js.
example: $(VENV)/.with-server $(PACKAGE)/node_modules/.package-lock.json
	cd $(PACKAGE) && npm run --silent build
	exec $(BIN)/python -m examples.browser

test: $(VENV)/.with-test
	$(BIN)/pytest $(IN_PARALLEL) -m 'not slow'

test-slow: $(VENV)/.with-test
	$(BIN)/pytest $(IN_PARALLEL) -m slow

# These alone need Node, 20.19 or later.
test-typescript: $(VENV)/.with-test $(PACKAGE)/node_modules/.package-lock.json
	cd $(PACKAGE) && npm run --silent lint && npm test
	$(BIN)/pytest tests/typescript

# The lowest stated version of every requirement, under tests that use each one.
lowest: | $(BIN)/python
	$(PYTHON) -m venv $(VENV)-lowest
	$(BIN)/python .ci/lowest.py test > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/pip install --quiet --no-compile -r $(VENV)-lowest/pins.txt --editable .
	$(VENV)-lowest/bin/pytest $(IN_PARALLEL) -m 'not slow' $(LOWEST_TESTS)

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
	rm -rf $(VENV) $(VENV)-lowest build dist .*_cache .hypothesis $(PACKAGE)/node_modules $(PACKAGE)/dist

$(PACKAGE)/node_modules/.package-lock.json: $(PACKAGE)/package-lock.json
	cd $(PACKAGE) && npm ci --no-audit --no-fund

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
