"""What the η-trick is for: recovery, robustness, and penalties that are not convex."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests import catalogue as data
from tests.catalogue import cp, minimise, optimum
from tests.checks import assert_allclose, assert_array_equal
from tests.covering import in_turn


def measured(nonzeros, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 120))
    signal = rng.permutation(np.r_[rng.standard_normal(nonzeros), np.zeros(120 - nonzeros)])
    return C.Affine(A, A @ signal), signal


@pytest.mark.parametrize("solver", [None, S.IRLS()], ids=str)
def test_basis_pursuit_recovers_a_sparse_signal(solver):
    equations, signal = measured(6, 0)
    solution = ex.solve(ex.Problem(None, P.L1(), equations), solver)
    assert_allclose(solution.x, signal, atol=1e-7)
    assert_array_equal(solution.x != 0, signal != 0)


def test_square_roots_recover_what_l1_cannot():
    recovered = np.zeros(2)
    for seed in range(8):
        equations, signal = measured(14, seed)
        x = cp.Variable(120)
        minimise(cp.norm1(x), [np.asarray(equations.A.matrix) @ x == np.asarray(equations.b)])
        concave = ex.solve(ex.Problem(None, P.Lp(1.0, 0.5), equations)).x
        recovered += [np.abs(v - signal).max() < 1e-6 for v in (x.value, concave)]
    assert recovered[0] <= 2 and recovered[1] >= 6


@pytest.mark.parametrize(
    ("penalty", "solver"), [(P.Nuclear(1e-3), None), (P.Schatten(1e-2, 0.5), S.IRLS())], ids=str
)
def test_a_low_rank_matrix_is_completed(penalty, solver):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 25))
    seen = rng.uniform(size=matrix.shape) < 0.75
    loss = data.denoise(np.where(seen, matrix, np.nan), weights=seen)
    x = ex.solve(ex.Problem(loss, penalty), solver, tol=1e-6).x
    assert np.abs(x - matrix).max() < 1e-2 and np.linalg.matrix_rank(x, 1e-3) == 2


@pytest.mark.parametrize("kind", [L.Cauchy, L.GemanMcClure, L.Tukey, L.Welsch])
def test_robust_regression_survives_a_fifth_of_outliers(kind):
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((200, 4)), np.array([1.0, -2, 0, 3])
    outlier = np.arange(200) < 40
    y = X @ truth + 0.1 * rng.standard_normal(200) + outlier * rng.uniform(10, 50, 200)
    assert np.abs(np.linalg.lstsq(np.c_[X, np.ones(200)], y)[0] - np.r_[truth, 0]).max() > 1
    loss = kind(X, y, 0.5, intercept=True)
    solution = ex.solve(ex.Problem(loss))
    assert_allclose(np.r_[solution.x, solution.intercept], np.r_[truth, 0], atol=0.04)
    assert_array_equal(loss.irls_weights(solution.x, solution.intercept) < 0.01, outlier)


SLOPES = {
    "lp": (P.Lp(0.1, 0.5), lambda m: 0.05 / np.sqrt(m + 1e-300)),
    "log": (P.LogSum(0.2, 0.5), lambda m: 0.1 / (0.5 + m)),
    "mcp": (P.MCP(0.2, 4.0), lambda m: np.maximum(0.2 - m / 4, 0)),
    "scad": (P.SCAD(0.2, 5.0), lambda m: np.clip((1 - m) / 4, 0, 0.2)),
    "group mcp": (P.MCP(0.4, 4.0, groups=2), lambda m: np.maximum(0.4 - m / 4, 0)),
    "subquadratic": (P.Subquadratic(0.2, jnp.log1p), lambda m: 0.2 / (1 + m)),
}


@in_turn(name=SLOPES, solver=["FISTA", "ReweightedL1", "IRLS"])
def test_descent_to_a_stationary_point_with_exact_zeros(name, solver):
    (penalty, slope), size = SLOPES[name], 2 if "group" in name else 1
    problem = ex.Problem(L.Squared(data.X, data.y, intercept=True), penalty)
    solution = ex.solve(problem, getattr(S, solver)(), history=True, max_steps=3000)
    assert solution.gap == np.inf
    assert np.all(np.diff(solution.history.objective[: solution.steps + 1]) <= 1e-13)
    x = np.asarray(solution.x).reshape(-1, size)
    pull = data.X.T @ (data.y - data.X @ solution.x - solution.intercept) / data.n
    pull, sizes = np.reshape(pull, x.shape), np.linalg.norm(x, axis=1, keepdims=True)
    on = sizes[:, 0] > 0
    assert 0 < on.sum() < len(on)
    assert_allclose(pull[on], slope(sizes[on]) * x[on] / sizes[on], atol=1e-6)
    assert np.all(np.linalg.norm(pull[~on], axis=1) <= slope(0.0))


def test_a_path_that_is_not_convex_does_not_stick_at_zero():
    z = np.array([3.0, -1.5, 0.1])
    fits = ex.path(ex.Problem(data.denoise(z), P.Lp(1.0, 0.5)), [5.0, 0.3])
    roots = [scipy.optimize.brentq(lambda m, v=v: m + 0.15 / m**0.5 - v, 0.5, 3) for v in (3, 1.5)]
    assert_allclose(fits.x, [[0, 0, 0], [roots[0], -roots[1], 0]], atol=1e-6)


def test_a_convex_subquadratic_matches_its_built_in_twin():
    def pairs(x):
        return jnp.sqrt(jax.ops.segment_sum(x**2, data.labels, 5))

    problem = ex.Problem(L.Logistic(data.X, data.signs), P.Subquadratic(0.05, pairs))
    assert_allclose(ex.solve(problem).x, optimum("logistic groups").x, atol=1e-5)


def test_the_logistic_curvatures_reach_one_optimum_at_their_own_pace():
    steps = []
    for curvature in ("newton", "bound", "uniform"):
        loss = L.Logistic(data.X, data.signs, curvature=curvature)
        solution = ex.solve(ex.Problem(loss, P.Ridge(0.01)), S.IRLS())
        x = cp.Variable(data.p)
        best = minimise(data.logistic(x) + 0.005 * cp.sum_squares(x))
        assert best.at(solution) == pytest.approx(best, 1e-7)
        steps.append(solution.steps)
    assert steps[0] < steps[1] < steps[2]


@pytest.mark.parametrize("preconditioner", ["multilevel", "approx_chol"])
def test_laplacian_systems_stay_easy_as_the_weights_spread(preconditioner):
    y = np.random.default_rng(0).normal(0, 0.1, (32, 32)) + np.kron(np.eye(2), np.ones((16, 16)))
    problem = ex.Problem(data.denoise(y), P.TotalVariation(0.3))
    solution = ex.solve(problem, S.IRLS(preconditioner), tol=1e-6)
    x = cp.Variable(y.shape)
    best = minimise(data.near(x, y) + 0.3 * sum(cp.sum(cp.abs(cp.diff(x, axis=a))) for a in (0, 1)))
    assert best.at(solution) == pytest.approx(best, 2e-6)
    assert solution.info["cg_steps"] < 100
