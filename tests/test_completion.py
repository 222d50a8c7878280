"""Matrix completion by its default solver, against soft-impute in NumPy."""

import jax
import numpy as np
import pytest

import etajax as ex

from .checks import assert_allclose

rng = np.random.default_rng(0)
Y = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 12)) + rng.normal(0, 0.1, (60, 12))
SEEN = rng.uniform(size=Y.shape) < 0.6
SEEN[0], SEEN[:, 0] = False, False


def problem(lam, scale=1.0):
    loss = ex.losses.Squared(None, scale * Y * SEEN, weights=SEEN, reduction="sum")
    return ex.Problem(loss, ex.penalties.Nuclear(scale * lam))


def soft_impute(lam):
    x = np.zeros_like(Y)
    for _ in range(5000):
        u, s, vt = np.linalg.svd(np.where(SEEN, Y, x), full_matrices=False)
        x = u * np.maximum(s - lam, 0) @ vt
    return x


@pytest.mark.parametrize(("lam", "scale"), [(100.0, 1.0), (3.0, 1e6), (0.3, 1e-6)])
def test_any_strength_and_scale(lam, scale):
    assert_allclose(ex.solve(problem(lam, scale)).x / scale, soft_impute(lam), atol=1e-4)


@pytest.mark.slow
def test_a_warm_start_saves_steps():
    cold, near = ex.solve(problem(1.0)), ex.solve(problem(1.001))
    warm = ex.solve(problem(1.0), start=near.x)
    assert warm.steps < cold.steps
    assert_allclose(warm.x, soft_impute(1.0), atol=1e-4)


@pytest.mark.slow
def test_a_fixed_step():
    solution = ex.solve(problem(1.0), ex.solvers.DouglasRachford(2.0))
    assert_allclose(solution.x, soft_impute(1.0), atol=1e-4)


@pytest.mark.slow
def test_a_path_in_float32():
    with jax.enable_x64(False):
        fits = ex.path(problem(1.0), [3.0, 1.0])
    assert fits.x.dtype == np.float32
    assert_allclose(fits.x, [soft_impute(3.0), soft_impute(1.0)], atol=2e-2)
