# Needs only make and Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint notebooks docs pictures bench gpu gpu-check

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each set of extras.
.venv/with-%: pyproject.toml etajax/__init__.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(subst +,$(comma),$*)]"
	touch $@
comma := ,

demo: .venv/with-sklearn+plot
	$(BIN)/python examples/diabetes.py

PYTEST = $(BIN)/python -m pytest -n auto --dist worksteal

test: .venv/with-test
	$(PYTEST) -m fast $(ARGS)
	AS_USERS=1 $(PYTEST) -m fast tests/test_as_users.py

test-slow: .venv/with-test
	$(PYTEST) -m "not fast" $(ARGS)
	AS_USERS=1 $(PYTEST) -m "not fast" tests/test_as_users.py

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/with-dev
	mkdir -p build/notebooks
	cp notebooks/*.ipynb build/notebooks
	ls build/notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter-execute --inplace

docs: .venv/with-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: .venv/with-sklearn+plot
	$(BIN)/python docs/pictures.py

.venv/peers: $(wildcard benchmarks/requirements*.txt) .venv/with-test
	$(BIN)/python -m pip install --quiet -r benchmarks/requirements.txt
	if command -v nvidia-smi > /dev/null; then $(BIN)/python -m pip install --quiet "jax[cuda13]"; fi
	for name in adelie imaging; do \
		$(PYTHON) -m venv .venv-$$name && \
		.venv-$$name/bin/python -m pip install --quiet -r benchmarks/requirements-$$name.txt || exit; \
	done
	touch $@

bench: .venv/peers
	$(BIN)/python -m benchmarks $(ARGS)

# JAX's CUDA plugin takes over 4 GB, so it has an environment of its own.
.venv-cuda/ready:
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable ".[sklearn]" scikit-image "jax[cuda13]"
	touch $@

gpu: .venv-cuda/ready
	.venv-cuda/bin/python -m benchmarks.device $(ARGS)

gpu-check: .venv-cuda/ready
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.device --compile-only $(ARGS)
