"""The contracts of constraints. A new one joins the list."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from etajax import constraints as C
from etajax import operators as ops
from tests import catalogue as data
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast

rng = np.random.default_rng(0)
V = rng.standard_normal((6, 3)) * 1.5
weights = rng.uniform(0.5, 2, 6)
A, b = rng.standard_normal((2, 6)), rng.standard_normal((2, 3))


def l1(x):
    return cp.sum(cp.abs(x))


SETS = [
    (C.NonNegative(), lambda x: [x >= 0]),
    (C.Box(-weights, 0.5), lambda x: [x >= -weights[:, None], x <= 0.5]),
    (C.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    (C.L1Ball(3.0), lambda x: [l1(x) <= 3]),
    (C.L2Ball(3.0), lambda x: [cp.norm(x, "fro") <= 3]),
    (C.L2Ball(1.0, b[0]), lambda x: [cp.norm(x - b[:1], "fro") <= 1]),
    (C.L2Ball(2.0, axis=1), lambda x: [cp.norm(x, axis=1) <= 2]),
    (C.L1Ball(2.0, axis=0), lambda x: [cp.sum(cp.abs(x), axis=0) <= 2]),
    (C.Simplex(axis=-1), lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
    (C.NonNegative() & C.L2Ball(2.0), lambda x: [x >= 0, cp.norm(x, "fro") <= 2]),
    (C.NuclearBall(3.0), lambda x: [cp.normNuc(x) <= 3]),
    (C.Affine(np.r_[A, A], np.r_[b, b]), lambda x: [A @ x == b]),
]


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
