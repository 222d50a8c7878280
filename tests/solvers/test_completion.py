"""Matrix completion by its default solver, against soft-impute in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from skimage.data import camera

import etajax as ex
from etajax import penalties as P
from tests.catalogue import cp
from tests.checks import assert_allclose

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


@pytest.mark.fast
@pytest.mark.parametrize(("lam", "scale"), [(100.0, 1.0), (3.0, 1e6), (0.3, 1e-6)])
def test_any_strength_and_scale(lam, scale):
    assert_allclose(ex.solve(problem(lam, scale)).x / scale, soft_impute(lam), atol=1e-4)


def test_a_warm_start_saves_steps():
    cold, near = ex.solve(problem(1.0)), ex.solve(problem(1.001))
    warm = ex.solve(problem(1.0), start=near.x)
    assert warm.steps < cold.steps
    assert_allclose(warm.x, soft_impute(1.0), atol=1e-4)


def test_a_fixed_step():
    solution = ex.solve(problem(1.0), ex.solvers.DouglasRachford(2.0))
    assert_allclose(solution.x, soft_impute(1.0), atol=1e-4)


def test_a_path_in_float32():
    with jax.enable_x64(False):
        fits = ex.path(problem(1.0), [3.0, 1.0])
    assert fits.x.dtype == np.float32
    assert_allclose(fits.x, [soft_impute(3.0), soft_impute(1.0)], atol=2e-2)


def ratings(seed):
    rng = np.random.default_rng(seed)
    scores = 3 + rng.normal(size=(32, 2)) @ rng.normal(size=(2, 32)) + rng.normal(0, 0.3, (32, 32))
    return np.clip(scores.round(), 1, 5), rng.random((32, 32)) < 0.5


def photograph():
    return camera()[100:132, 200:232] / 255, np.random.default_rng(0).random((32, 32)) < 0.5


@pytest.mark.parametrize(
    ("table", "lams"), [(photograph(), [0.02, 0.1, 100]), (ratings(11), [0.02, 0.05, 1])]
)
def test_the_gradient_in_float32(table, lams):
    """The weak strengths are under a thousandth of the top singular value, and 100 gives x = 0."""
    M, seen = table

    def oracle(lam):
        x = ahead = np.zeros_like(M)
        for k in range(6000):
            u, s, vt = np.linalg.svd(np.where(seen, M, ahead))
            old, x = x, u * np.maximum(s - lam, 0) @ vt
            ahead = x + k % 1000 / (k % 1000 + 3) * (x - old)
        return (~seen * (x - M) ** 2).sum()

    def held_out(lam, M, seen):
        loss = ex.losses.Squared(None, M, weights=seen, reduction="sum")
        solution = ex.solve(ex.Problem(loss, ex.penalties.Nuclear(lam)))
        return jnp.sum(jnp.where(seen, 0, solution.x - M) ** 2), solution.converged

    with jax.enable_x64(False):
        gradient = jax.jit(jax.vmap(jax.grad(held_out, has_aux=True), (0, None, None)))
        slopes, converged = gradient(np.array(lams), M, seen)
    assert converged.all()
    expected = [(oracle(1.002 * t) - oracle(0.998 * t)) / (0.004 * t) for t in lams]
    assert_allclose(slopes, expected, rtol=1e-2, atol=1e-4)


def test_a_robust_loss_at_a_weak_strength_in_float32():
    M, seen = ratings(0)
    x = cp.Variable(M.shape)
    fit = cp.sum(cp.huber(cp.multiply(seen, x - M), 0.5)) / 2
    objective = fit + 0.02 * cp.normNuc(x)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-8)
    with jax.enable_x64(False):
        loss = ex.losses.Huber(None, M, 0.5, weights=seen, reduction="sum")
        solution = ex.solve(ex.Problem(loss, ex.penalties.Nuclear(0.02)))
    assert solution.converged
    x.value = np.asarray(solution.x, float)
    assert -1e-5 * best <= objective.value - best <= float(solution.gap)


@pytest.mark.parametrize("p", [1.0, 0.5])
def test_the_derivative_of_a_spectral_prox_in_any_units(p):
    x, dx = np.random.default_rng(0).standard_normal((2, 7, 4))

    def oracle(a):
        left, values, right = np.linalg.svd(a, full_matrices=False)
        new = values
        for _ in range(200):
            new = np.maximum(values - 1.5 * p * new ** (p - 1), 1e-30)
        return (
            left * np.where((new - values) ** 2 / 2 + 1.5 * new**p < values**2 / 2, new, 0) @ right
        )

    @jax.jit
    def slope(lam, x, dx):
        return jax.jvp((P.Nuclear(lam) if p == 1 else P.Schatten(lam, p)).prox, (x,), (dx,))[1]

    expected = (oracle(x + 1e-6 * dx) - oracle(x - 1e-6 * dx)) / 2e-6
    for unit in (1e-12, 1, 1e12):
        found = slope(*(np.float32(a) for a in (1.5 * unit ** (2 - p), unit * x, unit * dx)))
        assert_allclose(found / unit, expected, atol=1e-4)
