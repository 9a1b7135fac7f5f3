PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# One thread a process: the tests run in parallel, on small matrices.
SERIAL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST := $(SERIAL) $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
# What `make quick` runs. Keep it under a minute on two cores.
QUICK := gps_torch tests/released tests/distributions/test_macg.py \
	$(addprefix tests/models/test_,theorem.py protocol.py inputs.py from_snapshots.py) \
	$(addprefix tests/rom/test_,parametric.py system.py reduced.py) \
	$(addprefix tests/fitting/test_,fitting.py criteria.py) tests/test_grassmann.py
OLDEST := $(shell sed -n 's/^ *\(gpytorch\|pyro-ppl\|numpy\|scipy\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg)
PRIVATE := tests/saving tests/released tests/boundary/test_kernels_and_priors.py distributions/reparam.py

.PHONY: demo test pytest quick oldest lint docs tutorials benchmark

demo: .venv/.demo
	$(BIN)/python -m gps_torch.demo $(ARGS)

test: .venv/.dev
	$(MAKE) --no-print-directory --jobs 3 lint docs pytest

pytest: .venv/.dev
	$(PYTEST) $(ARGS)

quick: .venv/.dev
	$(PYTEST) $(QUICK) $(ARGS)

# The first versions that setup.cfg allows, laid over the pinned ones. These tests meet their private names.
oldest: .venv/.dev
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/oldest $(OLDEST)
	$(BIN)/python -m pip install --quiet --upgrade --target build/oldest jaxtyping  # GPyTorch 1.15.0 imports it.
	PYTHONPATH=build/oldest $(SERIAL) $(BIN)/python -m pytest -p no:cacheprovider $(or $(ARGS),$(PRIVATE))

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

tutorials: .venv/.dev
	$(SERIAL) $(BIN)/python tutorials/execute.py tutorials/*.ipynb

benchmark: .venv/.dev
	$(PIP) --editable '.[benchmark]'
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(BIN)/python -m benchmarks.frozen $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --editable '.[plot,data]'
	touch $@

.venv/.dev: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --editable '.[plot,data,pymor,dask,tutorials,dev]'
	touch $@
