"""The blocked Cholesky factorisation, against NumPy's."""

import jax
import numpy as np
import pytest

from etajax._linalg.cholesky import factorise
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("size", [1, 24, 61, 400])
def test_the_factor_of_an_ill_conditioned_matrix(size):
    rng = np.random.default_rng(size)
    A = rng.standard_normal((size + 5, size)) * np.geomspace(1, 1e-4, size)
    matrix, beside = A.T @ A, rng.standard_normal((size, 3))
    upper, solved = jax.jit(factorise)(matrix, beside)
    lower = np.linalg.cholesky(matrix)
    assert_allclose(upper, lower.T, atol=1e-12)
    assert_allclose(solved, np.linalg.solve(lower, beside), rtol=1e-7)


def test_an_indefinite_matrix_gives_nan():
    upper, _ = factorise(np.diag(np.r_[np.ones(30), -1.0]), np.ones((31, 1)))
    assert np.isnan(upper[-1, -1])
