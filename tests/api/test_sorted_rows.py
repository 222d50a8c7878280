"""Rows in order of their label, whose sums lose the most digits."""

import numpy as np
import pytest

import etajax as ex


@pytest.mark.fast
def test_a_path_with_an_intercept_is_certified():
    """Near λmax most rows share one slope, so that their rounding errors do not cancel."""
    rng = np.random.default_rng(0)
    y = np.arange(20_000) < 7_777
    X = 1.0 * (rng.random((20_000, 5)) < np.where(y, 0.1, 0.03)[:, None])
    problem = ex.Problem(ex.losses.Logistic(X, y, intercept=True), ex.penalties.L1())
    path = ex.path(problem)
    assert path.converged.all() and path.gap.max() <= 1e-8
    slopes = 1 / (1 + np.exp(-X @ path.x.T - path.intercept[None])) - y[:, None]
    assert (np.abs(X.T @ slopes / len(y)) <= path.lams[None] * (1 + 1e-4)).all()
