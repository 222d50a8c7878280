"""The contracts of constraints."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from etajax import constraints as C
from etajax import operators as ops
from tests import catalogue as data
from tests.checks import assert_allclose
from tests.sets import SETS

pytestmark = pytest.mark.fast

rng = np.random.default_rng(0)
V = rng.standard_normal((6, 3)) * 1.5


def name(value):
    return "" if callable(value) and not isinstance(value, ops.Operator) else repr(value)[:40]


@pytest.mark.parametrize(("term", "oracle"), SETS, ids=name)
def test_projection_and_oracle(term, oracle):
    x = cp.Variable(V.shape)
    data.minimise(data.near(x, V), oracle(x))
    p, inside, outside = jax.jit(lambda t: (p := t.project(V), t.value(p), t.value(V)))(term)
    assert_allclose(p, x.value, atol=1e-5)
    assert inside == 0 and outside == np.inf
    if term.supports("lmo"):
        least = data.minimise(cp.sum(cp.multiply(V, x)), oracle(x))
        assert np.sum(V * jax.jit(lambda t: t.lmo(V))(term)) == pytest.approx(least, 1e-7)
        if not isinstance(term, C.Box):
            assert jax.jit(lambda t: t.conjugate(-V))(term) == pytest.approx(-least, 1e-7)
