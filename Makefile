PYTHON ?= python3
MAMBA ?= micromamba
ENVS ?= .envs
BIN := .venv/bin
PARALLEL ?= --numprocesses=2 --dist=loadfile

.PHONY: run test test-oldest test-newest paper bench periods real-size churn auto-period soak

run: .venv/examples.installed
	$(BIN)/torchrun --nproc_per_node=10 train/spambase.py $(ARGS)

test: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL) $(ARGS)

# An environment is built again only when the text of its file changes.
test-oldest test-newest: ENV = $(abspath $(ENVS))/$*
test-oldest test-newest: test-%: .ci/%.yml
	cmp -s $< $(ENV)/built.yml || { $(MAMBA) create --yes --quiet --prefix $(ENV) --file $< && cp $< $(ENV)/built.yml; }
	rm -f torch_dcdgd/kernels/*.so
	$(ENV)/bin/python -m pip install --quiet --no-deps --editable .
	OMP_NUM_THREADS=1 $(ENV)/bin/python -m pytest $(PARALLEL) $(ARGS)

paper: .venv/examples.installed
	PYTHONPATH=train $(BIN)/python -m paper $(ARGS)

bench: .venv/bench.installed
	PYTHONPATH=train $(BIN)/python -m bench $(ARGS)

periods: .venv/bench.installed
	PYTHONPATH=train $(BIN)/python -m bench.periods $(ARGS)

real-size: .venv/bench.installed
	PYTHONPATH=train $(BIN)/python -m bench.real_size $(ARGS)

churn: .venv/bench.installed
	PYTHONPATH=train $(BIN)/python -m bench.churn $(ARGS)

auto-period: .venv/bench.installed
	PYTHONPATH=train $(BIN)/python -m bench.auto_period $(ARGS)

soak: .venv/dev.installed
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.soak $(ARGS)

.venv/%.installed: pyproject.toml $(wildcard torch_dcdgd/kernels/*.[ch])
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	rm -f torch_dcdgd/kernels/*.so  # a failed build must not leave the old one in use
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
