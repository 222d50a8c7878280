"""The main jobs, as users run them. With `AS_USERS=1`, XLA optimises and x64 is off.

CI also runs this file on the lowest declared versions, so it imports no more than the extras.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import linear_model

import etajax as ex
import etajax.sklearn
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
X = rng.standard_normal((40, 300))
Y = rng.standard_normal((5, 6)) @ X[:, :6].T + 0.3 * rng.standard_normal((5, 40))


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


def lasso(y, lam=1.0, design=X):
    return ex.Problem(ex.losses.Squared(design, y), ex.penalties.L1(lam))


def expected(y, lams):
    return linear_model.lasso_path(X, y, alphas=lams, tol=1e-14, max_iter=10**6)[1].T


@pytest.mark.fast
def test_a_path_in_float64():
    with jax.enable_x64(True):
        fits = ex.path(lasso(Y[0]), num=30)
    assert_allclose(fits.x, expected(Y[0], np.asarray(fits.lams)), atol=1e-7)


@pytest.mark.fast
def test_a_gradient():
    x = expected(Y[0], [0.1])[0]
    on = X[:, x != 0]
    slope = -len(X) * np.linalg.solve(on.T @ on, np.sign(x[x != 0])).sum()
    found = jax.jit(jax.grad(lambda lam: ex.solve(lasso(Y[0], lam)).x.sum()))(0.1)
    assert found.dtype == np.float32
    assert_allclose(found, slope, rtol=1e-3)


@pytest.mark.fast
def test_a_batch_in_float64():
    with jax.enable_x64(True):
        fits = jax.jit(jax.vmap(lambda y: ex.solve(lasso(y, 0.1))))(Y)
    assert np.all(fits.converged)
    assert_allclose(fits.x, [expected(y, [0.1])[0] for y in Y], atol=1e-7)


def test_threads_solve_side_by_side():
    def fit(y):
        with jax.enable_x64(False):
            return ex.solve(lasso(y, 0.1), tol=1e-5).x

    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(fit, Y))
    assert_allclose(found, [expected(y, [0.1])[0] for y in Y], atol=1e-3)


@pytest.mark.fast
def test_a_sparse_design():
    fit = ex.solve(lasso(Y[0], 0.1, scipy.sparse.csr_array(X)), tol=1e-5)
    assert_allclose(fit.x, expected(Y[0], [0.1])[0], atol=1e-3)


@pytest.mark.fast
def test_a_layer_of_quadratic_programs():
    G, h, w = X[:8, :4], np.ones(8), np.arange(1.0, 5)

    def layer(c):
        limits = ex.constraints.Inequality(G, h)
        return ex.solve(ex.Problem(ex.losses.Quadratic(np.eye(4), c), None, limits)).x @ w

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(layer)))(3 * X[8:11, :4])
    for c, value, slope in zip(3 * X[8:11, :4], values, slopes, strict=True):
        # The dual is a non-negative least-squares problem.
        dual = scipy.optimize.minimize(
            lambda u, c=c: (np.sum((c + G.T @ u) ** 2) / 2 + h @ u, G @ (c + G.T @ u) + h),
            np.zeros(8),
            jac=True,
            bounds=[(0, None)] * 8,
            tol=1e-15,
        ).x
        active = G[dual > 1e-7]
        assert_allclose(value, -(c + G.T @ dual) @ w, atol=2e-3)
        assert_allclose(slope, np.linalg.pinv(active) @ active @ w - w, atol=2e-3)


def test_an_estimator():
    peer = linear_model.LassoCV(alphas=[0.3, 0.1, 0.03], cv=3, tol=1e-12, max_iter=10**6)
    ours = etajax.sklearn.LassoCV(alphas=peer.alphas, cv=3).fit(X, Y[0])
    assert_allclose(ours.alpha_, peer.fit(X, Y[0]).alpha_, rtol=1e-6)
    assert_allclose(ours.coef_, peer.coef_, atol=5e-3)


def test_a_loss_and_an_optimiser_of_ones_own():
    loss = ex.losses.Smooth(lambda x: jnp.sum(jnp.cosh(x - Y[0, :3] / 4)))
    fit = ex.solve(ex.Problem(loss), ex.solvers.Optax(optax.sgd(0.3)), start=np.zeros(3))
    assert_allclose(fit.x, Y[0, :3] / 4, atol=1e-3)


def test_a_colour_image():
    """With a sum over the channels in its loop, jaxlib 0.10.1 crashed from about this size on."""
    y = np.zeros((128, 128, 3)) + np.array([1.0, 2.0, 2.0]) * (np.arange(128) < 64)[:, None]
    penalty = ex.penalties.TotalVariation(1.92, True, axes=(0, 1))
    x = ex.solve(ex.Problem(ex.losses.Squared(None, y, reduction="sum"), penalty)).x
    assert_allclose(x, 0.99 * y + 0.01 * y[:, ::-1], atol=3e-3)
