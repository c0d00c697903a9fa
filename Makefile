PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n auto --dist worksteal
BIN = $(VENV)/bin
PARTICLES_VENV = .venv-particles

.PHONY: demo test test-slow lint docs bench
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
