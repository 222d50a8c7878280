"""Multiple kernel learning, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

import etajax as ex
from tests.catalogue import X, minimise, n, y
from tests.checks import assert_allclose, assert_array_equal


def slope_of(fun, t, h=1e-3):
    return (fun(t + h) - fun(t - h)) / (2 * h)


def test_multiple_kernel_learning():
    features = [X[:, :2], X[:, 2:4], X[:, 4:6], X[:, 6:8]]
    between = np.stack([rbf_kernel(a, a[:24], gamma=0.2) for a in features])
    kernels, target = between[:, :24], y[:24] - y[:24].mean()
    roots = [vectors * np.sqrt(values.clip(0)) for values, vectors in map(np.linalg.eigh, kernels)]

    def oracle(lam):
        w = cp.Variable((4, 24))
        z = sum(root @ w[k] for k, root in enumerate(roots))
        best = minimise(cp.sum_squares(z - target) / 48 + lam * cp.sum(cp.norm(w, axis=1)))
        norms = np.linalg.norm(w.value, axis=1)
        return best, norms / norms.sum(), norms.sum()

    def fit(lam):
        return ex.models.multiple_kernel_learning(kernels, target, lam)

    (best, eta, size), found = oracle(0.15), fit(0.15)
    assert found.solution.converged
    assert -1e-7 < found.solution.objective - best < found.solution.gap + 1e-7
    assert_allclose(found.eta, eta, atol=1e-4)
    assert_array_equal(found.eta == 0, eta < 1e-6)
    assert (found.eta == 0).any()
    # It predicts as kernel ridge regression does, with the one kernel that it has learnt.
    mixed = np.tensordot(eta, between, 1)
    expected = mixed @ np.linalg.solve(mixed[:24] + 24 * 0.15 / size * np.eye(24), target)
    assert_allclose(found.predict(between), expected, atol=1e-3)
    slopes = jax.jacfwd(lambda lam: fit(lam).eta)(0.15)
    assert_allclose(slopes, slope_of(lambda lam: oracle(lam)[1], 0.15), atol=0.03)
    fits = ex.models.multiple_kernel_learning(kernels, target, num=3)
    assert_allclose(fits.solution.lams[0], np.sqrt(target @ kernels @ target).max() / 24)
    assert fits.predict(between).shape == (3, n)
