"""The projection on a simplex within a box, against a root that SciPy finds."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from etajax import constraints as C
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("scale", [1e-3, 1, 1e5])
def test_a_soft_top_k_and_its_derivatives(scale):
    scores, weights = scale * np.random.default_rng(0).normal(size=(4, 50)), np.arange(50.0)
    scores[0, :5], scores[1, :9] = -np.inf, scores[1].max()

    def weighted(v, k):
        x = (C.Simplex(k) & C.Box(0, 1)).project(v)
        return x @ weights, x

    run = jax.vmap(jax.grad(weighted, (0, 1), has_aux=True), (0, None))
    (slopes, in_k), xs = jax.jit(run)(scores, 7.5)
    for v, x, slope, last in zip(scores, xs, slopes, in_k, strict=True):
        tau = brentq(lambda t, v=v: (v - t).clip(0, 1).sum() - 7.5, -1e7, 1e7, xtol=1e-14)
        inside = (v > tau) & (v < tau + 1)
        assert_allclose(x, (v - tau).clip(0, 1), atol=1e-9)
        assert_allclose(slope, inside * (weights - weights[inside].mean()), atol=1e-9)
        assert_allclose(last, weights[inside].mean())
    by_rows = (C.Box(0, 1) & C.Simplex(7.5, axis=1)).project(scores)
    assert_allclose(by_rows, xs, atol=1e-9)


def test_a_vertex_and_a_total_that_is_out_of_reach():
    scores = np.array([9.0, -3, 5, 0])
    assert (C.Simplex(2) & C.Box(0, 1)).project(scores).tolist() == [1, 0, 1, 0]
    assert (C.Simplex(4) & C.Box(0, 1)).project(scores).tolist() == [1, 1, 1, 1]
    with pytest.raises(ValueError, match="infeasible"):
        (C.Simplex(5) & C.Box(0, 1)).project(scores)
