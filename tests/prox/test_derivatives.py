"""Derivatives of proxes at zeros and ties."""

import jax
import numpy as np
import pytest

from etajax import penalties as P
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (P.Lp(0.3, 1.5), 0),
        (P.Lp(0.0, 1.5), 1),
        (P.Lp(0.3, 2, groups=2), 1 / 1.6),
        (P.MCP(0.3), 0),
        (P.MCP(0.0), 1),
        (P.MCP(0.0, groups=2), 1),
        (P.SLOPE(0.0), 1),
    ],
)
def test_the_slope_of_a_prox_at_zero_and_where_squares_underflow(penalty, slope):
    v = np.float32([0, 0, 5e-20, -5e-20, -1e-30, 1e-30])
    with jax.enable_x64(False):
        both = jax.jit(lambda v: (jax.jacfwd(penalty.prox)(v), jax.jacrev(penalty.prox)(v)))
        for jacobian in both(v):
            assert_allclose(jacobian, slope * np.eye(6), atol=1e-6)


@pytest.mark.parametrize("step", [1.0, np.array([0.5, 1, 1, 1])], ids=["one step", "several"])
def test_slope_has_a_kink_at_a_tie_or_a_zero_only_if_its_weights_make_one(step):
    jacobian = jax.jit(jax.jacfwd(lambda v, weights: P.SLOPE(1.0, weights).prox(v, step)))
    tied = np.array([[1, 0, 0, 0], [0, 0.5, -0.5, 0], [0, -0.5, 0.5, 0], [0, 0, 0, 1]])
    for v, weights, expected in [
        ([9, 5, -5, 2], [3, 1, 1, 1], np.eye(4)),
        ([9, 5, -5, 2], [3, 2, 1, 1], tied),
        ([9, 5, 0, 0], [3, 2, 0, 0], np.eye(4)),
        ([9, 5, 0, 0], [3, 2, 1, 0], np.diag([1, 1, 0, 0])),
        ([9, 5, 0.5, 0], [3, 2, 1, 0], np.diag([1, 1, 0, 0])),
    ]:
        assert_allclose(jacobian(np.float64(v), np.float64(weights)), expected, atol=1e-12)
