"""Settings for the tests and the doctests."""

import collections
import gc
import os
import random
import time
from importlib.metadata import version

# Tests compile much and run little, so they trade XLA's optimisations for compile time.
# `XLA_DEFAULTS=1` runs them as users run, and `make test` does that for those marked `defaults`.
if not os.environ.get("XLA_DEFAULTS"):
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    if version("jaxlib").startswith("0.10."):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)
# BLAS threads spin while they wait, which starves parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects that live long, so frequent collections gain nothing.
gc.set_threshold(200_000, 20, 100)
START = time.monotonic()


def pytest_addoption(parser):
    parser.addoption("--seconds", type=float, help="skip the tests that would start after this")
    parser.addoption("--shuffle", metavar="SEED", help="run the files in a seeded order")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """`sampled(fast, slow)` draws that many cases of a test for each set. The rest are `rare`."""
    cases = collections.defaultdict(list)
    for item in items:
        if mark := item.get_closest_marker("sampled"):
            cases[item.function, mark.args].append(item)
    for (_, (fast, slow)), group in cases.items():
        random.Random(0).shuffle(group)
        for rank, item in enumerate(group[fast:]):
            item.add_marker("slow" if rank < slow else "rare")
    for item in items:
        if item.path.suffix == ".md":
            item.add_marker("slow")
    if seed := config.getoption("--shuffle"):
        items.sort(key=lambda item: random.Random(seed + item.path.name).random())


def pytest_runtest_setup(item):
    seconds = item.config.getoption("--seconds")
    if seconds is not None and time.monotonic() - START > seconds:
        pytest.skip("out of time")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Thousands of live executables exhaust a process's memory mappings.
    yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def accelerator():
    """For a whole module, the CPU runs the programs that an accelerator would."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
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
