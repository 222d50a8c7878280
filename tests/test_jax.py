"""Faults of JAX itself that the package's requirements rule out."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.fast

PROGRAM = """
import jax, numpy as np
rng = np.random.default_rng(0)
A, V = rng.standard_normal((3, 3), np.float32), rng.standard_normal((16385, 3), np.float32)
batched = jax.jit(jax.vmap(lambda v: jax.numpy.sum((A @ v) ** 2)))
np.testing.assert_allclose(batched(V), ((V @ A.T) ** 2).sum(1), rtol=1e-3, atol=1e-4)
"""


def test_batched_products_are_right():
    """jaxlib 0.10.2 gets this wrong on CPU. It runs with XLA's defaults, as users have them."""
    tuned = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    env = {name: value for name, value in os.environ.items() if name not in tuned}
    env["JAX_PLATFORMS"] = "cpu"
    subprocess.run([sys.executable, "-c", PROGRAM], env=env, check=True, timeout=120)
