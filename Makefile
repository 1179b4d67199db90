# Every target makes the environment it needs. PYTHON=/path/to/python picks the interpreter.
VENV := .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile
# Whole models: each method against its paper, every pair of an emulator and a discrepancy, many sites.
MODELS := tests/pinned/test_models.py tests/methods tests/contracts tests/discrepancies/test_many_sites.py tests/emulators/test_many_sites.py

.PHONY: demo test test-models test-plain test-lowest lint validate bench docs serve-docs check-docs check-install clean

demo: $(VENV)/installed
	$(BIN)/python examples/ball_drop.py

test: lint
	$(PYTEST) $(addprefix --ignore=,$(MODELS))

test-models: $(VENV)/installed-test
	$(PYTEST) $(MODELS)

# The contracts again, with no approximation, no change of coordinates and no tape.
test-plain: $(VENV)/installed-test
	$(PYTEST) --all-off tests/contracts

# The tests, on the lowest versions that pyproject.toml allows. ONLY="tests/data ..." replaces
# pytest's arguments. Compiled code is kept apart, as it belongs to those versions.
# Old packages call what their newer dependencies deprecate, which Python hides from users too.
test-lowest: $(LOWEST)/installed
	OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR="$(abspath $(LOWEST))/numba" \
	PYTENSOR_FLAGS="base_compiledir=$(abspath $(LOWEST))/pytensor" \
	$(LOWEST)/bin/python -m pytest -q -W ignore::DeprecationWarning $(or $(ONLY),-n 2 --dist loadfile)

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# The long ones. ONLY="name ..." picks some of the studies, benchmarks or pages.
validate: $(VENV)/installed
	$(BIN)/python validation/run.py $(ONLY)

bench: $(VENV)/installed-bench
	$(BIN)/python benchmarks/run.py $(ONLY)

# Runs the start page and the tutorials, unless they and the library are as they last were.
# ONLY="index flagp" runs just those, and ONLY=none runs nothing.
docs: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" OPENBLAS_NUM_THREADS=1 NO_MKDOCS_2_WARNING=1 \
	RUN="$(or $(ONLY),all)" $(BIN)/mkdocs build --strict

serve-docs: docs
	$(BIN)/python -m http.server --bind 127.0.0.1 --directory site

check-docs: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python scripts/run_docs.py $(ONLY)

check-install:
	sh scripts/check-install.sh

clean:
	rm -rf $(VENV) $(LOWEST) build dist site .docs_cache

$(BIN)/python:
	python="$$(sh scripts/find-python.sh)" && "$$python" -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Made afresh, because uv keeps any installed version that still fits.
$(LOWEST)/installed: pyproject.toml
	python="$$(sh scripts/find-python.sh)" && "$$python" -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test]"
	touch $@
