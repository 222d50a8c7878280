"""The main job, its gradient and a batch. `make test` runs these at XLA's defaults too."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import etajax as ex

from .checks import assert_allclose

pytestmark = [pytest.mark.defaults, pytest.mark.quick]
rng = np.random.default_rng(0)
X = rng.standard_normal((40, 300))
Y = rng.standard_normal((5, 6)) @ X[:, :6].T + 0.3 * rng.standard_normal((5, 40))


def lasso(y, lam=1.0, dtype=float):
    return ex.Problem(ex.losses.Squared(X.astype(dtype), y.astype(dtype)), ex.penalties.L1(lam))


def expected(y, lams):
    return lasso_path(X, y, alphas=lams, tol=1e-14, max_iter=10**6)[1].T


def test_a_path():
    fits = ex.path(lasso(Y[0]), num=30)
    assert_allclose(fits.x, expected(Y[0], np.asarray(fits.lams)), atol=1e-7)


def test_a_gradient_in_float32():
    x = expected(Y[0], [0.1])[0]
    on = X[:, x != 0]
    slope = -len(X) * np.linalg.solve(on.T @ on, np.sign(x[x != 0])).sum()
    with jax.enable_x64(False):
        found = jax.jit(jax.grad(lambda lam: ex.solve(lasso(Y[0], lam, np.float32)).x.sum()))(0.1)
    assert_allclose(found, slope, rtol=1e-3)


def test_a_batch():
    fits = jax.jit(jax.vmap(lambda y: ex.solve(lasso(y, 0.1))))(Y)
    assert fits.converged.all()
    assert_allclose(fits.x, [expected(y, [0.1])[0] for y in Y], atol=1e-7)
