# Every target installs what it needs into .venv, MPICH included. `make EXTRAS=test,lint ...` uses your own MPI.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= mpich,test,lint
RANKS ?= 2
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: demo test lint validate soak test-docs test-hosts test-slurm paper transition bench

QUICK = not long and not slurm and not hosts and not soak and not docs

demo: $(VENV)/installed
	mkdir -p out
	mpirun -n 2 mpisync run run/demo.toml -o out/demo.h5 --overwrite
	mpisync plot out/demo.h5 -o out/demo.png

# Tests that start ranks need the cores to themselves.
test: $(VENV)/installed
	pytest -q -n 2 --dist loadfile -m "not ranks and $(QUICK)"
	pytest -q -m "ranks and $(QUICK)"

lint: $(VENV)/installed
	ruff check .
	ruff format --check .
	mypy

validate: $(VENV)/installed
	pytest -q -m long

# `make soak SEED=2` draws other faults.
soak: $(VENV)/installed
	pytest -q -s -m soak

test-docs: $(VENV)/installed
	pytest -q -m docs

test-hosts: $(VENV)/installed
	pytest -q -rs -m hosts

test-slurm: $(VENV)/installed
	pytest -q -m slurm

paper: $(VENV)/installed
	python run/paper/reproduce.py

transition: $(VENV)/installed
	mpirun -n $(RANKS) python run/rare/transition.py

bench: $(VENV)/installed $(VENV)/installed-peers
	mkdir -p out/bench
	status=0; \
	for script in targets.py "accuracy.py out/bench/work-precision.png" peers.py limits.py theory.py; do \
		python benchmarks/$$script || status=1; \
	done; \
	exit $$status

$(VENV)/installed: setup.cfg
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

$(VENV)/installed-peers: $(VENV)/installed
	$(VENV)/bin/pip install --quiet --editable ".[peers]"
	touch $@
