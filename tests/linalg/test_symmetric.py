"""Symmetric systems that may be singular."""

import jax
import numpy as np
import pytest

from etajax._linalg.minres import solve_matrix_free
from etajax._linalg.symmetric import solve_dense
from tests.checks import assert_allclose
from tests.problems import gaussian

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("solve", [solve_dense, solve_matrix_free])
def test_a_system_that_cannot_be_solved_gives_nan(solve):
    Q = np.linalg.qr(gaussian(40, 40)[0])[0]
    solve = jax.jit(lambda values, rhs, solve=solve: solve(lambda v: Q @ (values * (Q.T @ v)), rhs))
    values = np.r_[np.linspace(-1, 1, 38), 0, 0]
    assert_allclose(solve(values, Q @ values), Q @ (values != 0), atol=1e-8)
    assert np.isnan(solve(values * np.nan, np.ones(40))).all()
    assert np.isnan(solve(np.logspace(0, -14, 40), Q.sum(1))).all()
