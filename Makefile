# Every target makes the environment that it needs. `make test DEVICE=cuda` tests on a GPU.
PYTHON ?= python3
DEVICE ?= $(or $(device),cpu)
ARGS ?=

BIN := .venv/bin
READY := .venv/ready
PEERS := .venv-peers

.PHONY: run test lint docs paper scores bench

run: $(READY)
	$(BIN)/python -m torch_engsf.run $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --device=$(DEVICE) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

paper: $(READY)
	$(BIN)/python -m torch_engsf.paper device=$(DEVICE) $(ARGS)

scores: $(READY)
	$(BIN)/python benchmarks/scores.py $(ARGS)

bench: $(READY) $(PEERS)/ready-$(DEVICE)
	$(BIN)/python benchmarks/speed/main.py --peers $(PEERS)/bin/python --device $(DEVICE) $(ARGS)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

$(PEERS)/ready-$(DEVICE): benchmarks/speed/peers.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet --requirement $< $(if $(findstring cuda,$(DEVICE)),"jax[cuda12]")
	touch "$@"
