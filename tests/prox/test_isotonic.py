"""Sorting and pooling."""

import jax
import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

from etajax import penalties as P
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("size", [1, 2, 3, 200])
def test_the_prox_and_the_dual_norm_of_slope(size):
    rng = np.random.default_rng(size)
    v, weights = rng.integers(-30, 30, size) / 10 + 0.05, np.sort(rng.random(size))[::-1] + 0.5
    order, expected = np.argsort(-np.abs(v)), np.zeros(size)
    expected[order] = isotonic_regression(np.abs(v)[order] - weights, y_min=0, increasing=False)
    penalty, sums = P.SLOPE(1.0, weights), np.cumsum(np.abs(v)[order])
    found = jax.jit(lambda v: (penalty.prox(v), penalty.dual_norm(v)))(v)
    assert_allclose(found[0], np.sign(v) * expected, atol=1e-12)
    assert_allclose(found[1], np.max(sums / np.cumsum(weights)))
