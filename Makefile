PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --no-compile
# Where NVIDIA's driver sees a card, JAX comes with CUDA. For a driver older than 580: CUDA=cuda12
CUDA ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo cuda)
WITH_CUDA = $(CUDA:%=,%)
# Installing makes no bytecode, so the first import has to keep it for the next.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test test-gpu test-slow lint docs bench

# Flags go in ARGS: make train ARGS="--algorithm marginal"
train: $(VENV)/.base
	$(BIN)/python -m ttosc_jax.train --num-envs 256 $(ARGS)

test: $(VENV)/.dev
	JAX_PLATFORMS=cpu $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# What a GPU can fail, compiled as for users. It fails where JAX finds no GPU.
test-gpu: $(VENV)/.gpu
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 XLA_PYTHON_CLIENT_PREALLOCATE=false \
		$(BIN)/python -m pytest --gpu -n 4 -m on_gpu tests/accelerator $(ARGS)

# One at a time, since some put real servers under load.
test-slow: $(VENV)/.dev
	JAX_PLATFORMS=cpu $(BIN)/python -m pytest -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build

bench: $(VENV)/.bench
	$(BIN)/python -m ttosc_jax.bench $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.$(CUDA:%=[%])'
	touch $@

$(VENV)/.gpu: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[test$(WITH_CUDA)]'
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[$*$(WITH_CUDA)]'
	touch $@
