"""An accelerator's banded solver, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from etajax._core.platforms import written_for
from etajax._linalg.banded import banded_solver
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


@pytest.mark.parametrize(("size", "width"), [(1, 1), (37, 1), (20, 3)])
def test_cyclic_reduction(size, width):
    rng = np.random.default_rng(0)
    root = np.triu(np.tril(rng.standard_normal((size, size))), -width) + 3 * np.eye(size)
    matrix, rhs = root @ root.T, rng.standard_normal(size)
    bands = [jnp.asarray(np.r_[np.zeros(k), np.diag(matrix, k)][:size]) for k in range(width + 1)]
    solve = jax.jit(written_for("gpu", lambda bands: banded_solver(bands)(rhs)))
    assert_allclose(solve(bands), scipy.linalg.solve(matrix, rhs), rtol=1e-9)
