"""Derivatives of solutions, against closed forms and central differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etajax as ex
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax import solvers as S
from tests import catalogue as data
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import assert_matches_differences, outputs
from tests.problems import T, gaussian


@in_turn(kind=["lasso", "elastic net", "groups", "logistic"], intercept=[True, False])
def test_derivatives_in_every_array(kind, intercept):
    def fun(a):
        options = {"weights": a["rows"], "intercept": intercept}
        loss = L.Squared(a["X"], a["y"], **options)
        penalty = P.L1(a["lam"], a["weights"])
        if kind == "logistic":
            loss = L.Logistic(a["X"], data.signs, **options)
        elif kind == "groups":
            penalty = P.GroupL2(3 * a["lam"], data.labels, a["weights"][:5])
        elif kind == "elastic net":
            penalty = P.ElasticNet(a["lam"], a["weights"][0] / 2)
        return outputs(ex.solve(ex.Problem(loss, penalty), tol=1e-13))

    weights = np.linspace(1, 1.5, data.p)
    point = {
        "X": data.X,
        "y": data.y,
        "rows": data.rows,
        "lam": np.float64(0.05),
        "weights": weights,
    }
    assert_matches_differences(fun, point, 1e-5)


@pytest.mark.parametrize("solver", [S.FISTA(), S.IRLS(), S.ChambollePock()], ids=str)
def test_the_rule_serves_any_solver(solver):
    slope = jax.jacfwd(lambda lam: ex.solve(T(P.L1(lam)), solver).x)(0.75)
    assert_allclose(slope, [-1, 1, 0, 0], atol=1e-7)


@pytest.mark.fast
@pytest.mark.parametrize(
    ("outer", "inner"), list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2))
)
def test_first_and_second_derivatives_in_every_order(outer, inner):
    def f(lam):
        solution = ex.solve(T(P.L1(lam)))
        return jnp.array([jnp.sum(solution.x**2) / 2, solution.objective])

    def first(lam):
        return (slope := inner(f)(lam)), slope

    second, slope = jax.jit(jax.vmap(outer(first, has_aux=True)))(jnp.array([0.75, 4.0]))
    assert_allclose(slope, [[-2.5, 2.5], [0, 0]], atol=1e-12)
    assert_allclose(second, [[2, -2], [0, 0]], atol=1e-12)


@pytest.mark.parametrize("name", ["logistic groups", "completion"])
def test_hessians(name):
    def slope(t):
        return jax.jacfwd(
            lambda t: outputs(ex.solve(data.CASES[name].build(t), tol=1e-13)), has_aux=True
        )(t)

    assert_matches_differences(slope, np.float64(1.0), 1e-4, 1e-5)


def test_on_the_support_whatever_its_size():
    @jax.jit
    def both(X, y, lam):
        return jax.jvp(
            lambda lam: ex.solve(ex.Problem(L.Squared(X, y), P.L1(lam))).x, (lam,), (1.0,)
        )

    X, y = gaussian(100, 1000)
    sizes = []
    for lam in (0.5, 0.02):
        x, slope = both(X, y, lam)
        on = np.asarray(x != 0)
        expected = -100 * np.linalg.solve(X[:, on].T @ X[:, on], np.sign(x[on]))
        assert_allclose(slope[on], expected, rtol=1e-8)
        assert not slope[~on].any()
        sizes.append(on.sum())
    assert sizes[0] < 64 < sizes[1]


def test_matrix_free_route():
    y = np.random.default_rng(0).standard_normal(2000)
    X = ops.Linear(lambda x: 2 * x[::-1], 2000)
    slope = jax.jacfwd(
        lambda lam: ex.solve(ex.Problem(L.Squared(X, y, reduction="sum"), P.L1(lam))).x
    )
    assert_allclose(slope(1.0), np.where(np.abs(y) > 0.5, -np.sign(y) / 4, 0)[::-1], atol=1e-10)


def test_nearly_equal_and_equal_columns():
    @jax.jit
    def jacobian(X, y):
        def x(lam):
            return ex.solve(ex.Problem(L.Squared(X, y), P.L1(lam)), start=np.ones(2)).x

        return jax.jacrev(x)(1e-3)

    u, v = np.linalg.qr(gaussian(50, 2)[0])[0].T * 50**0.5
    X = np.c_[u, 0.9999 * u + (1 - 0.9999**2) ** 0.5 * v]
    expected = -50 * np.linalg.solve(X.T @ X, np.ones(2))
    assert_allclose(jacobian(X, X.sum(1)), expected, rtol=1e-8)
    assert jacobian(np.c_[u, u], 2 * u).sum() == pytest.approx(-1)


def test_the_objective_needs_no_linear_solve():
    gradient = jax.jit(jax.grad(lambda lam: ex.solve(T(P.L1(lam)), S.FISTA()).objective))
    assert gradient(0.75) == pytest.approx(2.5)
    assert "lapack" not in gradient.lower(0.75).compile().as_text()


def test_through_a_path_and_its_grid():
    def fun(y):
        problem = ex.Problem(L.Squared(data.X, y, intercept=True), P.L1())
        return outputs(ex.path(problem, num=6, tol=1e-13))

    assert_matches_differences(fun, data.y, 1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        lambda t: ex.Problem(L.Squared(data.X, data.y, intercept=True), P.MCP(0.3 * t, 6.0)),
        lambda t: ex.Problem(L.Cauchy(data.X, data.y, t), P.Lp(0.02, 0.5)),
        lambda t: ex.Problem(L.Squared(data.X, data.Y), P.Schatten(0.3 * t, 0.5)),
    ],
    ids=["mcp", "cauchy", "schatten"],
)
def test_problems_that_are_not_convex(problem):
    assert_matches_differences(
        lambda t: outputs(ex.solve(problem(t), tol=1e-11)), np.float64(1.0), 1e-3, 2e-5
    )


def test_arguments_of_a_users_loss():
    def x(centre):
        loss = L.Smooth(lambda x, c: jnp.sum(jnp.cosh(x["a"] - c)), centre)
        return ex.solve(ex.Problem(loss, P.L1(0.5)), start={"a": np.zeros(3)}).x["a"]

    assert_allclose(jax.jacrev(x)(jnp.array([2.0, 0.1, -1.0])), np.diag([1, 0, 1]), atol=1e-7)


def test_total_variation_of_an_image():
    """Large enough for the matrix-free route, with a dual that is not unique."""
    y = np.random.default_rng(0).normal(0, 0.2, (20, 20)) + np.tri(20)

    def fun(lam):
        return outputs(ex.solve(ex.Problem(data.denoise(y), P.TotalVariation(lam)), tol=1e-13))

    assert_matches_differences(fun, np.float64(0.2), 1e-5, 1e-4)


@pytest.mark.parametrize("groups", [None, 2])
def test_an_intercept_of_exactly_zero_follows_the_targets(groups):
    X, y = np.array([[1.0, 2], [-1, -2], [2, -1], [-2, 1]]), np.array([1.0, -1, 3, -3])

    def intercept(shift):
        loss = L.Squared(X, y + shift, intercept=True)
        return ex.solve(ex.Problem(loss, P.Lp(0.1, 1.5, groups=groups))).intercept

    assert_allclose(jax.jit(jax.value_and_grad(intercept))(0.0), [0, 1], atol=1e-8)


@pytest.mark.parametrize(("p", "weight", "slope"), [(1.5, 0.0, 1.0), (2, 1.0, 0.8)])
def test_a_row_that_is_fitted_exactly_does_not_pin_a_smooth_loss(p, weight, slope):
    X, y = np.array([[1.0, 2], [-1, -2], [2, -1], [-2, 1], [0, 0]]), np.array([1.0, -1, 3, -3, 0])
    moves, weights = np.array([1.0, 1, 1, 1, 0]), np.array([1, 1, 1, 1, weight])

    def intercept(shift):
        loss = L.Lp(X, y + shift * moves, p, intercept=True, weights=weights)
        return ex.solve(ex.Problem(loss, P.Ridge(0.5))).intercept

    assert_allclose(jax.jit(jax.value_and_grad(intercept))(0.0), [0, slope], atol=1e-6)
