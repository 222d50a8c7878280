"""`EtaNewton` at every capacity, and paths, against scikit-learn and gaps computed in NumPy."""

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import MultiTaskLasso, enet_path

import etajax as ex
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from tests.checks import assert_allclose


def correlated(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X[:, 1:] += 0.7 * X[:, :-1]
    X[:, -5:] = X[:, :5]
    return X, X[:, :20] @ rng.standard_normal(20) + rng.standard_normal(n)


def relative_gaps(X, y, xs, lams, size=1):
    """Of the Lasso, or the group Lasso with consecutive groups, from the rescaled residual."""
    xs, lams, n = np.asarray(xs, float), np.asarray(lams, float), len(y)
    y = np.asarray(y)
    r = y - (X @ xs.T).T

    def norms(a):
        return np.linalg.norm(a.reshape(len(lams), -1, size), axis=2)

    primal = (r**2).sum(1) / (2 * n) + lams * norms(xs).sum(1)
    theta = r * np.minimum(1, lams / norms((X.T @ r.T).T / n).max(1))[:, None]
    return 1 - (y @ y - ((y - theta) ** 2).sum(1)) / (2 * n) / primal


@pytest.mark.parametrize(
    ("shape", "size", "lanes"),
    [
        ((40, 600), 1, 1),
        ((40, 600), 1, 16),
        ((40, 600), 5, 1),
        ((2000, 60), 1, 40),
        ((200, 1500), 1, 3),
        ((300, 400), 4, 1),
    ],
)
def test_paths_with_duplicate_columns(shape, size, lanes):
    X, y = correlated(*shape)
    problem = ex.Problem(L.Squared(X, y), P.L1() if size == 1 else P.GroupL2(1.0, size))
    fits = ex.path(problem, num=40, ratio=1e-3, lanes=lanes)
    assert not fits.x[0].any() and fits.x[1].any()
    assert relative_gaps(X, y, fits.x, fits.lams, size).max() < 2e-8


def test_tall_data_with_an_intercept_down_to_a_perfect_fit():
    X = np.random.default_rng(0).standard_normal((400, 8)) + 5
    X[:, 7] = 0
    y, lams = X[:, :3] @ [1.0, -2, 3] + 7, [1.0, 1e-2, 1e-4, 0.0]
    fits = ex.path(ex.Problem(L.Squared(X, y, intercept=True), P.L1()), lams)
    expected = enet_path(X - X.mean(0), y - y.mean(), l1_ratio=1, alphas=lams[:3], tol=1e-14)[1]
    assert_allclose(fits.x, [*expected.T, [1, -2, 3, 0, 0, 0, 0, 0]], atol=1e-9)
    assert fits.intercept[3] == pytest.approx(7)


@pytest.mark.parametrize("n", [8300, 8192])
def test_weighted_tall_data_whose_gram_matrix_is_summed_in_blocks(n):
    X, y = correlated(n, 64)
    weights = np.random.default_rng(1).uniform(0, 2, n)
    fits = ex.path(ex.Problem(L.Squared(X, y, weights=weights), P.L1()), num=10)
    roots = np.sqrt(weights / weights.mean())
    assert relative_gaps(X * roots[:, None], y * roots, fits.x, fits.lams).max() < 2e-8


def test_a_support_larger_than_every_capacity():
    X, y = correlated(15, 3000)
    lams, expected, _ = enet_path(
        X, y, l1_ratio=0.001, alphas=[30.0, 3.0], tol=1e-13, max_iter=10**5
    )
    fits = ex.path(ex.Problem(L.Squared(X, y), P.ElasticNet(1.0, 0.001)), lams)
    assert np.count_nonzero(fits.x[1]) > 1000
    assert_allclose(fits.x, expected.T, atol=1e-6)


@pytest.mark.fast
def test_a_dense_start_and_a_warm_one():
    X, y = correlated(40, 600)
    problem = ex.Problem(L.Squared(X, y), P.L1(0.1))
    solution = ex.solve(problem, start=np.ones(600))
    assert relative_gaps(X, y, solution.x[None], [0.1]) < 2e-8
    assert ex.solve(problem, start=solution.x).steps == 0


@pytest.mark.fast
def test_multi_task():
    X, _ = correlated(30, 300)
    Y = X[:, 10:15] @ np.random.default_rng(1).standard_normal((5, 4)) + 2
    solution = ex.solve(ex.Problem(L.Squared(X, Y, intercept=True), P.GroupL2(0.2)))
    expected = MultiTaskLasso(0.2, tol=1e-14, max_iter=10**5).fit(X, Y)
    assert_allclose(solution.x, expected.coef_.T, atol=1e-6)
    assert_allclose(solution.intercept, expected.intercept_, atol=1e-6)


@pytest.mark.parametrize("load", [load_breast_cancer, load_digits])
def test_float32_alone_is_enough(load):
    X, y = load(return_X_y=True)
    X, y = (((a - a.mean(0)) / (a.std(0) + 1e-12)).astype(np.float32) for a in (X, y))
    with jax.enable_x64(False):
        fits = ex.path(ex.Problem(L.Squared(X, y), P.L1()))
    recomputed = relative_gaps(X.astype(float), y.astype(float), fits.x, fits.lams)
    assert fits.converged.all() and recomputed.max() < 1e-4


@pytest.mark.parametrize("ratio", [0.3, 0.003])
def test_sparse_data_with_an_intercept_and_a_few_dense_columns(ratio):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((3000, 40_000), density=1e-3, rng=rng)
    X = scipy.sparse.hstack([X, rng.uniform(size=(3000, 3)) / 20]).tocsc()
    y = X[:, -300:] @ rng.standard_normal(300) + 0.1 * rng.standard_normal(3000) + 5
    problem = ex.Problem(
        L.Squared(X, y, intercept=True), P.L1(ratio * np.abs(X.T @ (y - y.mean())).max() / 3000)
    )
    compiled = jax.jit(ex.solve).lower(problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3000 * 40_000 * 8 / 3
    solution = compiled(problem)
    assert abs(np.mean(y - X @ solution.x - solution.intercept)) < 1e-9
    assert relative_gaps(X, y - solution.intercept, solution.x[None], [problem.penalty.lam]) < 1e-7


def test_compressed_sensing_with_an_operator():
    rng, p = np.random.default_rng(0), 4096
    kept, signal = rng.permutation(p)[:1024], rng.standard_normal(p) * (rng.uniform(size=p) < 0.02)
    X = ops.Linear(lambda x, kept: jax.scipy.fft.dct(x, norm="ortho")[kept], p, kept)
    y = scipy.fft.dct(signal, norm="ortho")[kept]
    solution = ex.solve(ex.Problem(L.Squared(X, y, reduction="sum"), P.L1(1e-4)))
    assert_allclose(solution.x, signal, atol=2e-3)


@pytest.mark.fast
def test_a_batch_of_targets_keeps_its_order_and_survives_a_bad_lane():
    """131 lanes fill their groups unevenly, and their supports need both sizes of tableau."""
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((220, 200)), rng.standard_normal((131, 220))
    lams = np.abs(Y @ X).max(1) / 220 * rng.uniform(0.02, 1.1, 131)
    Y[70, 3] = np.nan
    fits = jax.vmap(lambda y, lam: ex.solve(ex.Problem(L.Squared(X, y), P.L1(lam))))(Y, lams)
    assert fits.status[70] == ex.Status.INVALID and fits.converged.sum() == 130
    x = np.asarray(fits.x)
    sizes = np.count_nonzero(np.delete(x, 70, 0), 1)
    assert sizes.min() == 0 and sizes.max() > 150
    assert max(relative_gaps(X, Y[i], x[i, None], lams[i, None]) for i in np.r_[:70, 71:131]) < 2e-8


def test_a_long_stride_that_fills_the_tableau():
    """Columns come and go many times between λmax and λmax/10⁴."""
    X, y = correlated(60, 70)
    fits = ex.path(ex.Problem(L.Squared(X, y), P.L1()), num=2, ratio=1e-4)
    assert fits.steps[1] > 60 + 32
    assert relative_gaps(X, y, fits.x, fits.lams).max() < 2e-8
