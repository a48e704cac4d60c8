# Each target creates the environment that it needs. To use another Python:
#     make test PYTHON=python3.13 VENV=build/py313
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist loadgroup
# Many tests start Python, which would otherwise compile the package each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs paper coverage bench test-lowest test-install

demo: $(VENV)/has-core
	@$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python $(PYTEST)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the guide and the notebooks too.
docs: $(VENV)/has-dev
	$(BIN)/python -m sphinx -q -E -W --keep-going docs build/html
	@echo "The manual is at build/html/index.html"

paper: $(VENV)/has-dev
	$(BIN)/python examples/first_jobs.py docs/figures
	$(BIN)/python examples/why.py docs/figures
	$(BIN)/python examples/reproduce_paper.py docs/figures
	$(BIN)/python examples/noise_bias.py docs/figures

coverage: $(VENV)/has-core
	$(BIN)/python examples/interval_coverage.py

# ONLY="reductions files" runs some sections.
bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

# The tests, with the oldest versions that pyproject.toml allows.
test-lowest: $(VENV)/has-dev
	$(BIN)/uv venv -q --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install -q --compile-bytecode --python build/lowest --resolution lowest-direct -e ".[test]"
	build/lowest/bin/python $(PYTEST) -m "not exhaustive"

# The main job, installed from a wheel and from the last commit.
test-install: $(VENV)/has-dev
	PATH="$(abspath $(BIN)):$$PATH" bash .ci/install

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter core,$*),,[$*])"
	@touch $@
