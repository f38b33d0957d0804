PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock

.PHONY: install demo test lint bench lock

install: .venv/.runtime

demo: .venv/.runtime
	$(BIN)/tidewatt demo $(ARGS)

# Compiled first, since the tests start hundreds of processes, which may not be allowed to cache bytecode.
# Three workers keep two cores busy, since many tests wait for a daemon or for the clock.
test: .venv/.dev
	$(BIN)/python -m compileall -q tidewatt agents controller models runtime simulation
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs the reference cases: see docs/development.md.
bench: .venv/.dev
	$(BIN)/python benchmarks/planner.py $(ARGS)

# Needs uv. CI uses the lock file, so try the lowest versions that pyproject.toml allows by hand:
#   uv venv --python 3.11 /tmp/lowest
#   uv pip install --python /tmp/lowest --resolution lowest-direct --only-binary :all: --editable '.[dask,postgres]'
#   uv pip install --python /tmp/lowest pytest pytest-timeout pytest-xdist hypothesis trustme psutil standardwebhooks openpyxl
#   PATH=/tmp/lowest/bin:$PATH pytest tests/files tests/store tests/ledger tests/report tests/live/test_feeds.py \
#     tests/planner/test_behaviour.py tests/planner/test_command.py tests/security/test_access.py
# Also run a command with --help, and one without its argument.
lock:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-annotate \
		--custom-compile-command "make lock" --quiet --output-file requirements.lock

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "tidewatt needs Python 3.11 or later; name one with PYTHON=")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.runtime: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing into .venv, which takes a minute or two the first time"
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing into .venv, with the test tools, which takes a few minutes the first time"
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.runtime
