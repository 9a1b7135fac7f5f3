PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# One thread a process: the tests run in parallel, on small matrices.
SERIAL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test lint docs tutorials benchmark

demo: .venv/.demo
	$(BIN)/python -m gps_torch.demo $(ARGS)

test: lint docs
	$(SERIAL) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

tutorials: .venv/.dev
	$(BIN)/jupyter execute --inplace tutorials/*.ipynb

benchmark: .venv/.dev
	$(PIP) --editable '.[benchmark]'
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --editable '.[plot,data]'
	touch $@

.venv/.dev: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --editable '.[plot,data,pymor,dask,tutorials,dev]'
	touch $@
