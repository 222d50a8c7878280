"""Settings for the tests and the doctests."""

import os

# Tests compile much and run little, so they trade XLA's optimisations for compile time.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Thousands of live executables exhaust a process's memory mappings.
    yield
    jax.clear_caches()
