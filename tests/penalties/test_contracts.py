"""The contracts of penalties. A new one joins a list."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from etajax import operators as ops
from etajax import penalties as P
from tests import catalogue as data
from tests.checks import assert_allclose
from tests.sets import SETS

pytestmark = pytest.mark.fast

rng = np.random.default_rng(0)
V = rng.standard_normal((6, 3)) * 1.5
weights = rng.uniform(0.5, 2, 6)


def pairs(x):
    return sum(cp.norm(x[i : i + 2], "fro") for i in (0, 2, 4))


def l1(x):
    return cp.sum(cp.abs(x))


CONVEX = [
    (P.L1(0.8, weights), lambda x: 0.8 * cp.sum(weights @ cp.abs(x))),
    (P.Ridge(0.8), lambda x: 0.4 * cp.sum_squares(x)),
    (P.ElasticNet(0.8, 0.25), lambda x: 0.2 * l1(x) + 0.3 * cp.sum_squares(x)),
    (P.GroupL2(3.0), lambda x: 3 * cp.sum(cp.norm(x, axis=1))),
    (P.GroupL2(2.0, 2) + P.L1(0.5), lambda x: 2 * pairs(x) + 0.5 * l1(x)),
    (P.SquaredL1(0.2), lambda x: 0.1 * l1(x) ** 2),
    (P.LInf(3.0), lambda x: 3 * cp.max(cp.abs(x))),
    (P.Lp(0.8, 1.5), lambda x: 0.8 * cp.sum(cp.abs(x) ** 1.5)),
    (P.Nuclear(3.0), lambda x: 3 * cp.normNuc(x)),
    (P.Schatten(0.8, 2), lambda x: 0.8 * cp.sum_squares(x)),
]
CONCAVE = [
    (P.Lp(0.8, 0.5), lambda m: 0.8 * m**0.5),
    (P.Lp(0.8, 0.3), lambda m: 0.8 * m**0.3),
    (P.LogSum(2.0, 0.5), lambda m: np.log1p(2 * m)),
    (P.MCP(1.0, 2.0), lambda m: np.where(m < 2, m - m**2 / 4, 1)),
    (
        P.SCAD(0.5, 4.0),
        lambda m: np.select([m < 0.5, m < 2], [m / 2, (4 * m - m**2 - 0.25) / 6], 0.625),
    ),
]
WITH_ETA = [term for term, _ in CONVEX + CONCAVE] + [
    P.TotalVariation(0.5),
    P.TotalVariation(0.5, isotropic=True),
    P.GraphTV(0.5, [[0, 1], [1, 4], [2, 5]]),
    P.GroupL2(0.5, [[0, 1, 2], [2, 3], [3, 4, 5]]),
    P.Schatten(0.8, 0.5),
    P.MCP(2.0, 3.0, groups="rows"),
    P.Subquadratic(0.7, jnp.log1p),
]


def name(value):
    return "" if callable(value) and not isinstance(value, ops.Operator) else repr(value)[:40]


@pytest.mark.parametrize(("term", "oracle"), CONVEX, ids=name)
def test_prox_and_value(term, oracle):
    x = cp.Variable(V.shape)
    data.minimise(0.7 * oracle(x) + data.near(x, V))

    @jax.jit
    def results(term):
        p = term.prox(V, 0.7)
        single = term.prox(V.astype(np.float32), 0.7)
        return p, term.value(p), term.conjugate_prox(V / 0.7, 1 / 0.7), single

    p, value, dual, single = results(term)
    assert_allclose(p, x.value, atol=1e-5)
    assert value == pytest.approx(oracle(x).value, abs=1e-4)
    assert_allclose(dual, (V - x.value) / 0.7, atol=1e-5)
    assert single.dtype == np.float32 and np.allclose(single, p, atol=1e-4)


@pytest.mark.parametrize(("term", "oracle"), CONVEX, ids=name)
def test_conjugate(term, oracle):
    """For a norm it is 0 up to the dual norm, which CVXPY finds, and infinite just beyond."""
    x = cp.Variable(V.shape)
    along = cp.sum(cp.multiply(V, x))
    if term.value(2 * V) != pytest.approx(2 * term.value(V)):
        assert term.conjugate(V) == pytest.approx(-data.minimise(oracle(x) - along), 1e-7)
        return
    size = -data.minimise(-along, [oracle(x) <= 1])
    if term.supports("dual_norm"):
        assert term.dual_norm(V) == pytest.approx(size, 1e-7)
    else:
        assert term.conjugate(V / size * (1 - 1e-6)) == 0
        assert term.conjugate(V / size * (1 + 1e-6)) == np.inf


@pytest.mark.parametrize(("term", "profile"), CONCAVE, ids=name)
def test_prox_finds_the_global_minimiser(term, profile):
    v, grid = np.linspace(0, 5, 41) + 0.013, np.linspace(0, 6, 60_001)[:, None]
    prox = jax.jit(lambda step: term.prox(-v, step))
    for step in (0.3, 5.0):
        best = grid[np.argmin(step * profile(grid) + (grid - v) ** 2 / 2, 0), 0]
        assert_allclose(prox(step), -best, atol=1e-4)
    assert term.value(-v) == pytest.approx(profile(v).sum())


@pytest.mark.parametrize(
    "term", [t for t, _ in CONVEX + SETS + CONCAVE] + [P.Schatten(2.0, 0.5)], ids=name
)
def test_prox_is_differentiable(term):
    direction = rng.standard_normal(V.shape)
    along = jax.jit(
        lambda h: jax.jvp(lambda h: term.prox(V + h * direction, 0.7 + h), (h,), (1.0,))
    )
    assert_allclose(along(0.0)[1], (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, atol=1e-6)


def assert_bound(value, bound, at):
    """It lies above the function, near and far, and touches it."""
    scales = np.r_[0, np.logspace(-3, 1, 60)][:, None, None]
    points = at + scales * rng.standard_normal((61, *at.shape))
    excess = jax.jit(jax.vmap(lambda x: bound(x, at) - value(x)))(points)
    assert abs(excess[0]) < 1e-12 and excess.min() > -1e-9


@pytest.mark.parametrize("term", WITH_ETA, ids=name)
def test_a_penalty_lies_below_its_quadratic(term):
    assert_bound(term.value, term.upper_bound, V)


def test_eta_has_the_textbook_form():
    x = np.array([3.0, -1.0, 0.0])
    assert_allclose(P.L1().eta(x), [3, 1, 0])
    assert_allclose(P.SquaredL1().eta(x), [0.75, 0.25, 0])
    assert_allclose(P.LInf().eta(x), np.outer(x, x) / 3 + np.diag(3 - x**2 / 3))
    assert_allclose(np.linalg.matrix_power(P.Nuclear().eta(V), 2), V.T @ V, atol=1e-10)
