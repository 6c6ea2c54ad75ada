PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-long lint benchmark integrity captures

demo: $(VENV)/installed
	$(BIN)/sdr-jpve demo

# One short run first, so that the workers do not each compile the kernels.
test: $(VENV)/dev-installed
	$(BIN)/sdr-jpve demo --duration 0.6 > /dev/null
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m 'not long'

test-long: $(VENV)/dev-installed
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 -m long

lint: $(VENV)/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark integrity: $(VENV)/dev-installed
	$(BIN)/python -m tools.$@

captures: $(VENV)/installed
	$(BIN)/sdr-jpve simulate hw_configs/loopback.toml captures/roadside.toml \
		--to captures/roadside.sigmf-meta --overwrite

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/installed
