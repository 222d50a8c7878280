"""EtaLBFGS against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import etajax as ex
from etajax import constraints, losses, penalties
from etajax.solvers import EtaLBFGS
from tests.checks import assert_allclose


def data(n, p, outputs=()):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    return X, X[:, :4] @ rng.normal(size=(4, *outputs)) + 0.3 * rng.normal(size=(n, *outputs)) + 1


WEIGHTS = np.r_[0, np.inf, np.linspace(0.5, 2, 38)]
CASES = {
    "weighted, wide": (
        data(20, 40),
        penalties.L1(0.05, WEIGHTS),
        lambda x: 0.05 * WEIGHTS[2:] @ cp.abs(x[2:]) + 1e3 * cp.abs(x[1]),
    ),
    "rows and a ridge": (
        data(30, 12, (3,)),
        penalties.GroupL2(0.2) + penalties.Ridge(0.1),
        lambda x: 0.2 * cp.sum(cp.norm(x, axis=1)) + 0.05 * cp.sum_squares(x),
    ),
    "weighted groups": (
        data(30, 12),
        penalties.GroupL2(0.3, 3, weights=[0, np.inf, 1, 2]),
        lambda x: 1e3 * cp.norm(x[3:6]) + 0.3 * cp.norm(x[6:9]) + 0.6 * cp.norm(x[9:]),
    ),
    "ridge": (data(50, 10), penalties.Ridge(0.2), lambda x: 0.1 * cp.sum_squares(x)),
    "by CG": (data(25, 220, (3,)), penalties.L1(0.1), lambda x: 0.1 * cp.sum(cp.abs(x))),
}


@pytest.mark.parametrize("case", CASES)
def test_matches_cvxpy_with_exact_zeros_and_a_true_gap(case):
    (X, y), penalty, stated = CASES[case]
    x, b = cp.Variable(X.shape[1:] + y.shape[1:]), cp.Variable((1, *y.shape[1:]))
    misfit = cp.sum_squares(X @ x + np.ones((len(X), 1)) @ b - y) / (2 * len(X))
    best = cp.Problem(cp.Minimize(misfit + stated(x))).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )
    problem = ex.Problem(losses.Squared(X, y, intercept=True), penalty)
    sol = ex.solve(problem, EtaLBFGS())
    assert_allclose(sol.x, x.value, atol=1e-4)
    assert np.array_equal(sol.x == 0, np.abs(x.value) < 1e-6)
    assert sol.objective - best <= sol.gap + 1e-10 <= 2e-8 * best


def test_float32_under_jit_and_vmap():
    dtype = np.float32
    X, y = (a.astype(dtype) for a in data(30, 60))

    def fit(lam):
        return ex.solve(ex.Problem(losses.Squared(X, y), penalties.L1(lam)), EtaLBFGS())

    lams = np.array([100, 0.5, 0.03, -1], dtype)
    sols = jax.jit(jax.vmap(fit))(lams)
    assert sols.x.dtype == dtype and sols.status.tolist() == [0, 0, 0, ex.Status.INVALID]
    for lam, x in zip(lams[:3], sols.x, strict=False):
        lasso = Lasso(lam, fit_intercept=False, tol=1e-12, max_iter=10**5)
        assert_allclose(x, lasso.fit(X.astype(float), y.astype(float)).coef_, atol=2e-3)


def test_a_path_brings_in_features_that_were_zero():
    X, y = data(30, 60)
    problem = ex.Problem(losses.Squared(X, y, intercept=True), penalties.L1())
    fits = ex.path(problem, solver=EtaLBFGS(), num=20)
    for lam, x in zip(fits.lams.tolist(), fits.x, strict=True):
        assert_allclose(x, Lasso(lam, tol=1e-13, max_iter=10**6).fit(X, y).coef_, atol=1e-5)


def test_stays_put_at_an_exact_solution_and_is_differentiable():
    def fit(lam):
        loss = losses.Squared(None, jnp.array([3.0, -2.0, 0.5, 0.0]), reduction="sum")
        return ex.solve(ex.Problem(loss, penalties.L1(lam)), EtaLBFGS(), tol=0.0).x

    x, slope = jax.jit(lambda lam: jax.jvp(fit, (lam,), (1.0,)))(1.0)
    assert_allclose(x, [2, -1, 0, 0], rtol=1e-7)
    assert_allclose(slope, [-1, 1, 0, 0], rtol=1e-7)


def test_says_what_it_lacks():
    X, y = data(10, 4)
    with pytest.raises(TypeError, match="needs the Squared loss"):
        ex.solve(ex.Problem(losses.Huber(X, y), penalties.L1()), EtaLBFGS())
    with pytest.raises(TypeError, match="needs no terms but"):
        ex.solve(ex.Problem(losses.Squared(X, y), None, constraints.NonNegative()), EtaLBFGS())
