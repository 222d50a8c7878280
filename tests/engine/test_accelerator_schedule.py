"""The programs for accelerators, run on the CPU against the oracles."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso, LassoCV, lasso_path
from sklearn.model_selection import KFold

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from etajax._core import chunks
from etajax._linalg import spectral
from etajax.solvers._eta_newton import at_once, screening
from tests.catalogue import CASES, assert_solves, minimise
from tests.checks import assert_allclose, assert_array_equal
from tests.oracles import assert_differentiable, error, reference, slope_of
from tests.problems import beside_the_knots, denoising, signal, wide_data

pytestmark = pytest.mark.usefixtures("accelerator")


def design(support, n=150, p=1200):
    rng = np.random.default_rng(support)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    return X, X[:, :support] @ rng.choice([-1.0, 1.0], support) + 0.01 * rng.standard_normal(n)


def lasso(X, y, lam=1.0, **options):
    return ex.Problem(L.Squared(X, y, **options), P.L1(lam))


def objective(X, y, lam, x):
    return (
        np.mean((X @ np.asarray(x, float) - y) ** 2) / 2 + lam * np.abs(np.asarray(x, float)).sum()
    )


def test_the_steps_of_a_path_do_not_grow_with_the_support():
    sizes, dtype = [], np.float32
    for support in (8, 100):
        X, y = design(support)
        fits = ex.path(lasso(X.astype(dtype), y.astype(dtype)), num=8)
        lams = np.asarray(fits.lams, float)
        expected = lasso_path(X, y, alphas=lams, tol=1e-12, max_iter=10**6)[1].T
        for lam, x, best, gap in zip(lams, fits.x, expected, fits.gap, strict=True):
            assert objective(X, y, lam, x) - objective(X, y, lam, best) <= float(gap)
        assert fits.converged.all() and fits.steps.max() <= 40
        assert np.count_nonzero(fits.x[-1]) <= np.count_nonzero(expected[-1]) + 5
        sizes.append(np.count_nonzero(expected[-1]))
    assert sizes[1] >= 10 * sizes[0]


@pytest.mark.parametrize(
    "name", ["positive sparse groups", "multinomial", "quantile", "trend", "completion", "l1 ball"]
)
def test_default_solves(name):
    solution = ex.solve(CASES[name].build(1.0))
    assert solution.converged
    assert_solves(solution, name, 1e-7)


@pytest.mark.parametrize(
    "solver",
    [
        S.FISTA(),
        S.ProximalGradient(rule="bb1"),
        S.ADMM(),
        S.IRLS(),
        S.EtaInteriorPoint(),
        S.ChambollePock(),
        S.EtaLBFGS(),
    ],
    ids=repr,
)
def test_other_solvers(solver):
    X, y = design(3, 30, 12)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-13).fit(X, y).coef_
    assert_allclose(ex.solve(lasso(X, y, 0.1), solver).x, expected, atol=1e-4)


@pytest.mark.parametrize("solver", [S.LBFGS(), S.NonlinearCG(), S.FrankWolfe()], ids=repr)
def test_line_searches_that_pause(solver):
    X, y = design(3, 30, 6)
    counts, x, b = np.round(np.exp(y / 2)), cp.Variable(6), cp.Variable()
    loss = cp.sum(cp.exp(X @ x + b) - cp.multiply(counts, X @ x + b)) / 30
    if isinstance(solver, S.FrankWolfe):
        terms, twin = (None, ex.constraints.L1Ball(1.0)), (loss, [cp.norm1(x) <= 1])
    else:
        terms, twin = (P.Ridge(0.1),), (loss + 0.05 * cp.sum_squares(x),)
    solution = ex.solve(ex.Problem(L.Poisson(X, counts, intercept=True), *terms), solver)
    assert solution.converged
    best = minimise(*twin)
    assert_allclose(best.at(solution), best, rtol=1e-6)


@pytest.mark.parametrize("kind", ["weights", "logistic", "poisson"])
def test_screening_alone_reaches_double_precision_on_raw_columns(kind):
    rng, x, b = np.random.default_rng(0), cp.Variable(13), cp.Variable()
    X, weights = rng.standard_normal((203, 13)), rng.integers(0, 3, 203)
    z, X = X[:, :3].sum(1) + rng.standard_normal(203), (X + 50) * np.geomspace(1e-2, 1e3, 13)
    fitted, counts = (X - X.mean(0)) @ x + b, np.round(np.exp(z))
    loss, twin = {
        "weights": (L.Squared(X, z, weights=weights), weights @ (fitted - z) ** 2 / 2),
        "logistic": (
            L.Logistic(X, np.sign(z)),
            cp.sum(cp.logistic(-cp.multiply(np.sign(z), fitted))),
        ),
        "poisson": (L.Poisson(X, counts), cp.sum(cp.exp(fitted)) - counts @ fitted),
    }[kind]
    fits = ex.path(ex.Problem(loss.replace(intercept=True), P.L1()), np.array([0.1, 0.01]))
    assert fits.converged.all() and fits.steps.max() == 1
    minimise(twin / (weights.sum() if kind == "weights" else 203) + 0.01 * cp.norm1(x))
    assert_allclose(fits.x[1] * X.std(0), x.value * X.std(0), atol=1e-5)


def test_a_solution_is_a_start_that_takes_no_step():
    problem = lasso(*design(5, 40, 400), 0.1)
    assert ex.solve(problem, start=ex.solve(problem).x).steps == 0


def test_a_concave_path_ends_at_stationary_points():
    (X, y), lams = design(5, 60, 400), np.array([1.0, 0.2, 0.02])
    fits = ex.path(ex.Problem(L.Squared(X, y), P.MCP(1.0, 3.0)), lams)
    assert fits.converged.all() and np.count_nonzero(fits.x[-1]) >= 5
    for lam, x in zip(lams, np.asarray(fits.x), strict=True):
        pull, slope = (y - X @ x) @ X / 60, np.maximum(lam - np.abs(x) / 3, 0)
        assert_allclose(pull[x != 0], (slope * np.sign(x))[x != 0], atol=1e-6)
        assert np.abs(pull[x == 0]).max() <= lam + 1e-6


@pytest.mark.parametrize(("columns", "routine"), [(32, "gesvdj_ffi"), (33, "gesvd_ffi")])
def test_a_gpu_takes_only_small_svds_by_jacobi_rotations(columns, routine):
    traced = jax.jit(spectral.svd).trace(np.ones((50, columns)))
    assert f"cusolver_{routine}" in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_projection_that_sorts():
    problem = ex.Problem(L.Squared(None, [0.9, 0.5, -1.0, 0.5]), None, ex.constraints.Simplex())
    assert_allclose(ex.solve(problem, S.FISTA()).x, [0.6, 0.2, 0, 0.2], atol=1e-7)


def test_the_gradient_of_a_path():
    (X, y), lams = design(5, 40, 400), np.array([0.5, 0.1, 0.02])
    slopes = jax.jit(jax.grad(lambda lams: ex.path(lasso(X, y), lams).x.sum()))(lams)
    for lam, slope in zip(lams, slopes, strict=True):
        x = Lasso(lam, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(X, y).coef_
        active = X[:, x != 0]
        assert_allclose(slope, -np.linalg.solve(active.T @ active / 40, np.sign(x[x != 0])).sum())


def test_folds_on_raw_columns():
    X, y = design(5, 60, 90)
    X, splitter = X * np.geomspace(1e-2, 1e2, 90) + 3, KFold(3)
    cv = ex.cross_validate(lasso(X, y, intercept=True), folds=splitter, num=6, ratio=1e-3)
    peer = LassoCV(alphas=np.array(cv.lams), cv=splitter, tol=1e-13, max_iter=10**6).fit(X, y)
    assert_allclose(2 * cv.losses.T, peer.mse_path_, rtol=1e-3)


def test_a_batch_in_chunks_keeps_its_bad_lane_apart(monkeypatch):
    monkeypatch.setattr(chunks, "device_memory", lambda: 3_200_000)
    (X, y), lams = design(5, 31, 350), np.array([0.5, 0.3, -1.0, 0.2, 0.1, 0.05, 0.03])
    batch = jax.vmap(lambda lam: ex.solve(lasso(X, y, lam)))(lams)
    assert_array_equal(batch.status, np.where(lams < 0, ex.Status.INVALID, 0))
    for lam, x in zip(lams[lams > 0], batch.x[lams > 0], strict=True):
        assert_allclose(x, Lasso(lam, fit_intercept=False, tol=1e-13).fit(X, y).coef_, atol=1e-5)


def test_what_outgrows_the_working_sets_is_solved_all_the_same(monkeypatch):
    monkeypatch.setattr(at_once, "_capacities", lambda model: [4])
    monkeypatch.setattr(screening, "BLOCK", 1)
    (X, y), lams = design(10, 33, 340), np.array([1.0, 0.1, 0.01])
    expected = lasso_path(X, y, alphas=lams, tol=1e-13, max_iter=10**6)[1].T
    assert_allclose(ex.path(lasso(X, y), lams).x, expected, atol=1e-6)


@pytest.mark.parametrize(
    "stored", [True, False], ids=["a narrow matrix", "an operator on the host"]
)
def test_lassos_that_take_no_working_set(stored):
    X, y = design(10, 220, 200)
    held = X if stored else ex.operators.as_operator(aslinearoperator(X))
    solution = ex.solve(lasso(held, y, 0.05), S.EtaNewton())
    assert_allclose(solution.x, reference(X, y, 0.05), atol=1e-5)


@pytest.mark.fast
def test_total_variation_by_minimum_cuts():
    rng, x, k = np.random.default_rng(0), cp.Variable(200), np.arange(200)
    prox = jax.jit(lambda y, weights: P.TotalVariation(weights=weights).prox(y))
    for y in (rng.normal(size=200).cumsum(), (-1.0) ** k * k / 50, rng.integers(0, 3, 200) * 1.0):
        for lam in (0.01, 0.5, 30):
            weights = lam * (rng.random(200) < 0.98)
            minimise(cp.sum_squares(x - y) / 2 + weights[:-1] @ cp.abs(cp.diff(x)))
            assert_allclose(prox(y, weights), x.value, atol=2e-5)


def test_the_derivative_of_a_lasso_beside_its_knots():
    problem, cases = beside_the_knots(3e-5, least=0.3)
    slope = slope_of(problem)
    for lam, expected in cases:
        assert error(slope(np.float32(lam))[0], expected) < 0.005


@pytest.mark.parametrize("kind", ["line", "root", "slope", "cox"])
def test_what_stands_in_for_a_scalar_loop_has_the_right_derivative(kind):
    X, y = wide_data(30, 60)
    problems = {
        "line": lambda lam: denoising(signal(60), P.TotalVariation(lam)),
        "root": lambda lam: ex.Problem(L.SquareRoot(X, y), P.L1(lam)),
        "slope": lambda lam: ex.Problem(L.Squared(X, y), P.SLOPE(lam)),
        "cox": lambda lam: ex.Problem(L.Cox(X, np.round(y), X[:, 5] < 1), P.L1(lam / 4)),
    }
    assert_differentiable(lambda lam: ex.solve(problems[kind](lam)).x, 0.4, 1.0, rtol=1e-3)
