# Needs only make and Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all lint notebooks docs bench gpu-check

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each set of extras.
.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(subst +,$(comma),$*)]"
	touch $@
comma := ,

demo: .venv/with-sklearn+plot
	$(BIN)/python examples/diabetes.py

test: .venv/with-test
	$(BIN)/python -m pytest -n auto --dist loadfile -m "not (slow or rare or defaults)" $(ARGS)
	XLA_DEFAULTS=1 $(BIN)/python -m pytest -n auto -m defaults tests

test-slow: .venv/with-test
	$(BIN)/python -m pytest -n auto -m "slow and not rare" $(ARGS)

# Every pairing of terms and solvers. CI runs a sample of them.
test-all: .venv/with-test
	$(BIN)/python -m pytest -n auto $(ARGS)

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/with-dev
	mkdir -p build/notebooks
	cp notebooks/*.ipynb build/notebooks
	ls build/notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter-execute --inplace

docs: .venv/with-dev
	$(BIN)/pdoc --docformat google --output-directory build/api etajax etajax.sklearn etajax.plot

.venv/peers: benchmarks/requirements.txt benchmarks/requirements-adelie.txt .venv/with-test
	$(BIN)/python -m pip install --quiet -r benchmarks/requirements.txt
	if command -v nvidia-smi > /dev/null; then $(BIN)/python -m pip install --quiet "jax[cuda13]"; fi
	$(PYTHON) -m venv .venv-adelie
	.venv-adelie/bin/python -m pip install --quiet -r benchmarks/requirements-adelie.txt
	touch $@

bench: .venv/peers
	$(BIN)/python -m benchmarks $(ARGS)

# JAX's CUDA plugin takes over 4 GB, so it has an environment of its own. No device is needed.
.venv-cuda/ready:
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet "jax[cuda13]==0.10.1"
	touch $@

gpu-check: .venv-cuda/ready
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.gpu_check $(ARGS)
