# make demo    solve the bundled SVM example on 5 ranks, in runs/demo
# make test    run the tests; `make test MPI=openmpi` runs them under Open MPI
# make lint    check style and types
# make bench   compare with other solvers; options go in BENCH, as in BENCH="--only races qps"
#
# Each installs what it needs into a virtual environment, and again only when setup.cfg changes.

PYTHON ?= python3
MPI ?= mpich
VENV ?= .venv$(if $(filter mpich,$(MPI)),,-$(MPI))
BIN := $(VENV)/bin

EXTRAS_demo := $(MPI),plot
EXTRAS_test := $(MPI),test
EXTRAS_lint := plot,lint
EXTRAS_bench := $(MPI),peers

.PHONY: demo test lint bench
.NOTPARALLEL:
.PRECIOUS: $(VENV)/installed-%

# Open MPI starts more ranks than cores only when told to.
demo: export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
demo: $(VENV)/installed-demo
	$(BIN)/python -m mpidyk example svm runs/demo
	$(BIN)/mpirun -n 5 $(BIN)/python -m mpidyk runs/demo/config.toml --output runs/demo/svm.h5 --overwrite

# Ranks that wait for each other crawl on busy cores, so tests that start them run on their own.
test: export OPENBLAS_NUM_THREADS = 1
test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m 'not launches'
	$(BIN)/python -m pytest -q -m launches

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-bench $(VENV)/tried-prox-tv
	$(BIN)/python benchmarks/run.py $(BENCH)

# This peer is built from source, which needs LAPACKE's headers (Debian's liblapacke-dev).
$(VENV)/tried-prox-tv: $(VENV)/installed-bench
	$(BIN)/python -m pip install --quiet --disable-pip-version-check prox-tv >$@ 2>&1 || \
		echo "prox-tv did not build, so its race is skipped: see $@, and remove it to try again"

$(VENV)/installed-%: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$(EXTRAS_$*)]'
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
