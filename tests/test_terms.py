"""The contracts of penalties, constraints, losses and operators. A new one joins a list."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import scipy.special

from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax.operators._design import read_operator

from . import catalogue as data
from .checks import assert_allclose

rng = np.random.default_rng(0)
V = rng.standard_normal((6, 3)) * 1.5
weights = rng.uniform(0.5, 2, 6)
A, b = rng.standard_normal((2, 6)), rng.standard_normal((2, 3))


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


@pytest.mark.quick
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


X, Y = rng.standard_normal((20, 6)), 3 * rng.standard_normal((20, 3))
R = X @ V - Y
LOSSES = [
    (L.Squared(X, Y), R**2 / 2),
    (L.Huber(X, Y, 2.0), scipy.special.huber(2.0, R)),
    (L.Absolute(X, Y), np.abs(R)),
    (L.Quantile(X, Y, 0.3), np.where(R < 0, -0.3 * R, 0.7 * R)),
    (L.Lp(X, Y, 0.7), np.abs(R) ** 0.7),
    (L.Cauchy(X, Y, 2.0), 2 * np.log1p(R**2 / 4)),
    (L.GemanMcClure(X, Y, 2.0), 2 * R**2 / (4 + R**2)),
    (L.Tukey(X, Y, 6.0), 6 * (1 - np.clip(1 - R**2 / 36, 0, None) ** 3)),
    (L.Welsch(X, Y, 2.0), 2 * (1 - np.exp(-(R**2) / 4))),
    (L.Logistic(X, Y > 0), np.logaddexp(0, -np.sign(Y) * (X @ V))),
    (L.Logistic(X, Y > 0, curvature="uniform"), np.logaddexp(0, -np.sign(Y) * (X @ V))),
]


@pytest.mark.parametrize(("loss", "entries"), LOSSES, ids=lambda v: type(v).__name__)
def test_a_loss_lies_below_its_quadratic(loss, entries):
    assert jax.jit(loss.value)(V) == pytest.approx(entries.sum(1).mean())
    assert_bound(loss.value, loss.upper_bound, V)


def test_the_logistic_curvatures_are_ordered():
    newton, bound, uniform = (
        L.Logistic(X, Y > 0, curvature=c).irls_weights(V) for c in ("newton", "bound", "uniform")
    )
    assert np.all(newton < bound) and np.all(bound < uniform) and np.all(uniform == 0.25)


kernel = rng.standard_normal((3, 2))
sparse = scipy.sparse.random_array((5, 6), density=0.4, rng=0)
OPERATORS = [
    (ops.Dense(A), lambda x: A @ x),
    (read_operator(sparse, "X"), lambda x: sparse @ x),
    (ops.Identity(), lambda x: x),
    (
        ops.Differences((6, 3)),
        lambda x: np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in (0, 1)]),
    ),
    (
        ops.Differences((6, 3), axes=0, order=2),
        lambda x: np.pad(np.diff(x, 2, axis=0), ((0, 2), (0, 0)))[None],
    ),
    (ops.Incidence([[0, 1], [4, 1], [2, 2]], 6), lambda x: x[[1, 1, 2]] - x[[0, 4, 2]]),
    (ops.Linear(jnp.cumsum, 6), lambda x: np.cumsum(x, 0)),
    (ops.PerTask(X, np.arange(20) % 3, 3), lambda x: (X @ x)[np.arange(20), np.arange(20) % 3]),
    (
        ops.Convolution(kernel, (6, 3), "circular"),
        lambda x: scipy.signal.convolve2d(x, kernel, "same", "wrap"),
    ),
    *(
        (
            ops.Convolution(kernel, (6, 3), mode),
            lambda x, mode=mode: scipy.signal.convolve(x, kernel, mode),
        )
        for mode in ("same", "full", "valid")
    ),
]


@pytest.mark.parametrize(("operator", "oracle"), OPERATORS, ids=name)
def test_operators(operator, oracle):
    matrix = np.array([oracle(e.reshape(V.shape)).ravel() for e in np.eye(V.size)]).T
    u = rng.standard_normal(oracle(V).shape)
    image, back, norm = jax.jit(lambda K: (K(V), K.adjoint(u), K.norm()))(operator)
    assert_allclose(image, oracle(V), atol=1e-12)
    assert_allclose(back.ravel(), matrix.T @ u.ravel(), atol=1e-12)
    assert 1 - 1e-12 <= norm / np.linalg.norm(matrix, 2) <= 1.05
