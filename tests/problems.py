"""Data and problems that several files use."""

import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import lars_path

import etajax as ex
from etajax import losses as L
from etajax import penalties as P

Z = np.array([3, -1, 0.5, 0])
ANSWER = [2.25, -0.25, 0, 0]


def T(penalty=None, z=Z, constraint=None):
    return ex.Problem(
        L.Squared(2 * np.eye(4), 2 * jnp.asarray(z, float)), penalty or P.L1(0.75), constraint
    )


def gaussian(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, X[:, :5] @ np.array([3, -2, 1.5, 1, -1])[:p] + rng.standard_normal(n)


def signal(*shape):
    rng = np.random.default_rng(0)
    return np.cumsum(rng.standard_normal(shape) * (rng.random(shape) < 0.1), 0) + rng.random(shape)


def denoising(y, penalty, constraint=None):
    return ex.Problem(L.Squared(None, y, reduction="sum"), penalty, constraint)


def sparse_data(n=280, p=320):
    """Columns in unlike units, with two copies, an empty one and a full one."""
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(n, p)) * (rng.random((n, p)) < 0.03) * 10 ** rng.uniform(-1, 1, p)
    X[:, 1], X[:, 2], X[:, 3] = X[:, 0], 0, 50 + rng.standard_normal(n)
    z = X[:, :30] @ (rng.standard_normal(30) / np.maximum(X[:, :30].std(0), 0.01))
    return X, (z - z.mean()) / z.std() + 0.3 * rng.standard_normal(n)


def wide_data(n=30, p=400, noise=0.5):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    return X, X[:, :3] @ [2.0, -2.0, 1.0] + noise * rng.standard_normal(n)


def beside_the_knots(distance, least=0.005, count=30):
    """A wide Lasso, and strengths on both sides of the last knots of LARS, with its slopes."""
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((60, 150)) + rng.standard_normal((60, 1))).astype("f4")
    y = (X[:, :10] @ rng.standard_normal(10) + rng.standard_normal(60)).astype("f4")
    knots, _, xs = lars_path(X.astype(float), y.astype(float), method="lasso", alpha_min=least)
    slopes, cases = np.diff(xs) / np.diff(knots)[None], []
    for k in range(max(len(knots) - 1 - count, 1), len(knots) - 1):
        if min(knots[k - 1] / knots[k], knots[k] / knots[k + 1]) > 1 + 2 * distance:
            cases += [(knots[k] * (1 + distance), slopes[:, k - 1])]
            cases += [(knots[k] * (1 - distance), slopes[:, k])]
    assert len(cases) > count / 2
    return lambda lam: ex.Problem(L.Squared(X, y), P.L1(lam)), cases
