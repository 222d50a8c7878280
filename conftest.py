"""Settings for the tests and the doctests."""

import os
from importlib.metadata import version

# Tests compile much and run little, so they trade XLA's optimisations for compile time.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
# BLAS threads spin while they wait, which starves parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Thousands of live executables exhaust a process's memory mappings.
    yield
    jax.clear_caches()
