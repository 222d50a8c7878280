"""Settings for the tests and the doctests."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# Tests compile much and run little, so they trade XLA's optimisations for compile time.
# `AS_USERS=1` leaves XLA's and JAX's settings as users have them.
if not os.environ.get("AS_USERS") and version("jaxlib").startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
import scipy.linalg  # noqa: F401  # loads the BLAS that JAX's LAPACK calls use
from threadpoolctl import threadpool_limits

from etajax._core.platforms import programs_for

# A plugin may have imported JAX and NumPy by now, so the environment would come too late for these.
if not os.environ.get("AS_USERS"):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    # BLAS threads spin while they wait, which starves parallel test workers.
    threadpool_limits(1, "blas")
    # Tracing makes millions of objects that live long, so frequent collections gain nothing.
    gc.set_threshold(200_000, 20, 100)


# That file is run apart, with the settings that users have.
collect_ignore_glob = [] if os.environ.get("AS_USERS") else ["tests/test_as_users.py"]


def pytest_collection_finish():
    gc.freeze()  # the modules and the cases live to the end


@pytest.fixture(autouse=True, scope="module")
def _forget_traces():
    # A module may have patched what they were traced from.
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _stay_within_memory_maps():
    # Live executables take memory maps. Linux allows 65,530, and beyond that XLA aborts.
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture(scope="module")
def accelerator():
    """For a whole module, the CPU runs the programs that an accelerator would."""
    with programs_for("gpu"):
        yield


@pytest.fixture
def compiles():
    """A list that grows whenever JAX compiles."""
    events = []

    def listen(event, seconds, **_):
        events.extend([event] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
