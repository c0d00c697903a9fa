PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n auto --dist worksteal
BIN = $(VENV)/bin
PARTICLES_VENV = .venv-particles
CUDA ?= 13
GPU_VENV = .venv-cuda$(CUDA)
PLAN_VENV ?= .venv-gpu-plan

.PHONY: demo test test-slow lint docs bench gpu gpu-plan test-gpu-plan
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-jaxpf
	@$(BIN)/jaxpf demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(PYTEST_ARGS)

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -m slow $(PYTEST_ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site

bench: $(VENV)/has-bench $(PARTICLES_VENV)/has-particles
	$(BIN)/python benchmarks/speed.py --particles-python $(PARTICLES_VENV)/bin/python $(BENCH_ARGS)

gpu: $(GPU_VENV)/has-cuda
	$(GPU_VENV)/bin/python benchmarks/gpu.py $(GPU_ARGS)

gpu-plan: $(PLAN_VENV)/has-compiler
	$(PLAN_VENV)/bin/python benchmarks/gpu_plan.py

test-gpu-plan: $(PLAN_VENV)/has-compiler
	$(PLAN_VENV)/bin/python -m pytest -m slow --noconftest tests/test_gpu_plan.py $(PLAN_ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxpf needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-jaxpf: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@

# The particles package pins NumPy 1, which JAX does not accept.
$(PARTICLES_VENV)/has-particles:
	$(PYTHON) -m venv $(PARTICLES_VENV)
	$(PARTICLES_VENV)/bin/python -m pip install --quiet particles
	touch $@

$(GPU_VENV)/has-cuda: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet -e . 'jax[cuda$(CUDA)]'
	touch $@

# XLA's CUDA compiler, without the gigabytes of libraries that only a run needs.
$(PLAN_VENV)/has-compiler: pyproject.toml
	$(PYTHON) -m venv $(PLAN_VENV)
	$(PLAN_VENV)/bin/python -m pip install --quiet --no-compile -e . pytest 'jax[cuda12-local]' \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-nvrtc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12
	touch $@
