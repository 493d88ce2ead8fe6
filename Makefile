# Every target sets up what it needs, from Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN := $(VENV)/bin

# The benchmarks and the validation share the tests' helpers.
STUDY := PYTHONPATH=tests:benchmarks $(BIN)/python

.PHONY: demo test test-slow test-long test-install lint notebooks benchmarks validation

demo: $(VENV)/.installed
	$(BIN)/python docs/run_readme.py

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n $(WORKERS) --dist loadfile

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n $(WORKERS) -m slow

test-long: $(VENV)/.installed-dev
	$(BIN)/pytest -n $(WORKERS) -m long

test-install:
	$(PYTHON) tests/release/install.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py

benchmarks: $(VENV)/.installed-dev
	$(STUDY) benchmarks/speed.py
	$(STUDY) benchmarks/posteriors.py
	$(STUDY) benchmarks/cluster.py
	$(STUDY) benchmarks/decisions.py
	$(STUDY) benchmarks/incomplete_cohorts.py
	$(STUDY) benchmarks/workloads.py
	$(STUDY) benchmarks/any_graph.py

validation: $(VENV)/.installed-dev
	$(STUDY) validation/peers.py
	$(STUDY) validation/aastveit.py
	$(STUDY) validation/calibration.py
	$(STUDY) validation/priors.py
	$(STUDY) validation/prompted_visits.py
	$(STUDY) validation/markov_test.py
	$(STUDY) validation/incomplete_cohorts.py
	$(STUDY) validation/checks.py
	$(STUDY) validation/random_studies.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
