"""`Quadratic` of a Gram matrix, on working sets, against fits to the data behind it and CVXPY."""

import jax
import numpy as np
import pytest
import scipy.optimize
from sklearn import linear_model
from sklearn.datasets import load_breast_cancer

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose

RAW, LABELS = load_breast_cancer(return_X_y=True)


def gram(X, y):
    return L.Quadratic(X.T @ X / len(X), -X.T @ y / len(X))


@pytest.mark.fast
@pytest.mark.parametrize("rows", [569, 20], ids=["tall", "singular"])
def test_a_path_on_raw_columns(rows):
    X, y = RAW[-rows:], LABELS[-rows:] - 0.5
    problem = ex.Problem(gram(X, y), P.L1())
    fits = ex.path(problem, num=12, ratio=1e-5)
    assert isinstance(ex.default_solver(problem), ex.solvers.EtaNewton)
    assert_allclose(fits.lams[0], np.abs(y @ X).max() / rows)
    for lam, x, objective, gap in zip(fits.lams, fits.x, fits.objective, fits.gap, strict=True):
        best = linear_model.lars_path(X, y, method="lasso", alpha_min=float(lam))[2][:, -1]
        least = np.mean((X @ best - y) ** 2 - y**2) / 2 + lam * np.abs(best).sum()
        assert_allclose(X @ x, X @ best, atol=1e-5)
        assert -1e-10 <= objective - least <= gap + 1e-14


def test_signs_alone_and_their_multipliers():
    problem = ex.Problem(gram(RAW, LABELS), None, C.NonNegative())
    solution, best = ex.solve(problem), scipy.optimize.nnls(RAW, LABELS)[0]
    assert isinstance(ex.default_solver(problem), ex.solvers.EtaNewton)
    assert_allclose(solution.x, best, rtol=1e-6)
    slopes = RAW.T @ (RAW @ best - LABELS) / len(RAW)
    assert_allclose(ex.multipliers(problem, solution)[0], slopes, rtol=1e-5, atol=1e-8)
    assert_allclose(ex.solve(problem, smoothing=1e-3).x, best, rtol=1e-5, atol=1e-8)


def test_groups_of_outputs_and_a_singular_matrix_that_was_rounded():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(30, 50)), rng.normal(size=(30, 12))
    W = cp.Variable((50, 12))
    minimise(cp.sum_squares(X @ W - Y) / 60 + 0.3 * cp.sum(cp.norm(W, axis=1)))
    with jax.enable_x64(False):
        solution = ex.solve(ex.Problem(gram(X.astype("f4"), Y.astype("f4")), P.GroupL2(0.3)))
    assert solution.converged
    assert_allclose(solution.x, W.value, atol=1e-4)


def test_statistics_of_other_data_than_the_matrix():
    """c lies outside Q's range, so the problem is bounded only from some strength on."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(25, 40))
    c, x = X.T @ rng.normal(size=25) / 25 + 0.02 * rng.normal(size=40), cp.Variable(40)
    minimise(cp.sum_squares(X @ x) / 50 + c @ x + 0.06 * cp.norm1(x))
    loss = L.Quadratic(X.T @ X / 25, c)
    fits = jax.vmap(lambda lam: ex.solve(ex.Problem(loss, P.L1(lam))))(np.array([0.06, 1e-3]))
    assert fits.status.tolist() == [ex.Status.CONVERGED, ex.Status.UNBOUNDED]
    assert_allclose(fits.x[0], x.value, atol=1e-7)


def test_derivatives_in_the_matrix():
    X, y = RAW[:, :8] / RAW[:, :8].std(0), LABELS - 0.5
    Q, c = X.T @ X / len(X), -X.T @ y / len(X)

    def total(Q, lam):
        return ex.solve(ex.Problem(L.Quadratic(Q, c), P.L1(lam))).x.sum()

    lams = np.array([0.01, 0.1])
    found = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(Q, lams)
    for lam, slopes in zip(lams, found, strict=True):
        x = linear_model.lars_path(X, y, method="lasso", alpha_min=lam)[2][:, -1]
        on, adjoint = np.abs(x) > 1e-12, np.zeros(8)
        adjoint[on] = np.linalg.solve(Q[np.ix_(on, on)], np.ones(on.sum()))
        assert_allclose(slopes, -(np.outer(adjoint, x) + np.outer(x, adjoint)) / 2, atol=1e-7)


def test_a_ridge_holds_a_direction_of_no_curvature():
    solution = ex.solve(ex.Problem(L.Quadratic(np.diag([1.0, 0]), [0, -3]), P.ElasticNet(2, 0.5)))
    assert_allclose(solution.x, [0, 2])
