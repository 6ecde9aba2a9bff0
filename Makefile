# Every target installs what it needs into .venv, MPICH included. `make EXTRAS=test,lint ...` uses your own MPI.
PYTHON ?= python3
VENV ?= .venv
OLDEST ?= $(VENV)/oldest
EXTRAS ?= mpich,test,lint
RANKS ?= 2
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: demo test test-slow test-oldest lint validate soak test-docs test-hosts test-slurm
.PHONY: paper transition bench bench-quick bench-accuracy bench-peers

QUICK = not slow and not long and not slurm and not hosts and not soak and not docs

demo: $(VENV)/installed
	mkdir -p out
	mpirun -n 2 mpisync run run/demo.toml -o out/demo.h5 --overwrite
	mpisync plot out/demo.h5 -o out/demo.png

# Tests that start ranks need the cores to themselves.
test: $(VENV)/installed
	pytest -q -n 2 --dist loadfile -m "not ranks and $(QUICK)"
	pytest -q -m "ranks and $(QUICK)"

test-slow: $(VENV)/installed
	pytest -q -n 2 --dist loadfile -m "not ranks and slow and not long"
	pytest -q -m "ranks and slow and not long"

# The quick tests, with every dependency at the lowest version that setup.cfg allows.
test-oldest: $(OLDEST)/installed-oldest
	$(MAKE) test VENV=$(OLDEST)

lint: $(VENV)/installed
	ruff check .
	ruff format --check .
	mypy

validate: $(VENV)/installed
	pytest -q -n 2 -m "long and not ranks"
	pytest -q -m "long and ranks"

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

# Nothing else may run during a benchmark. `make bench ONLY="kernel replicas"` runs some groups only.
bench: $(VENV)/installed $(VENV)/brian/installed
	python benchmarks/suite.py $(ONLY)

bench-quick: $(VENV)/installed $(VENV)/brian/installed
	python benchmarks/suite.py --quick $(ONLY)

bench-accuracy: $(VENV)/installed
	python benchmarks/accuracy.py $(ONLY)

bench-peers: $(VENV)/installed-peers $(VENV)/brian/installed $(VENV)/tvb/installed $(VENV)/jitcode/installed
	python benchmarks/peers.py --brian $(VENV)/brian/bin/python --virtual-brain $(VENV)/tvb/bin/python
	python benchmarks/lyapunov.py $(VENV)/jitcode/bin/python
	python benchmarks/limits.py
	python benchmarks/theory.py

$(VENV)/installed: setup.cfg
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

$(OLDEST)/installed-oldest: setup.cfg | $(VENV)/installed
	$(PYTHON) -m venv --clear $(@D)
	sed -n 's/^ \+\([A-Za-z0-9_.-]\+\)>=/\1==/p' setup.cfg >$(@D)/constraints.txt
	$(@D)/bin/pip install --quiet --constraint $(@D)/constraints.txt --editable ".[$(EXTRAS)]"
	touch $(@D)/installed $@

$(VENV)/installed-peers: $(VENV)/installed
	$(VENV)/bin/pip install --quiet --editable ".[peers]"
	touch $@

$(VENV)/brian/installed: | $(VENV)/installed
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet brian2 "numpy<2.3"
	touch $@

$(VENV)/jitcode/installed: | $(VENV)/installed
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet jitcode setuptools
	touch $@

$(VENV)/tvb/installed: | $(VENV)/installed
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet tvb-library
	touch $@
