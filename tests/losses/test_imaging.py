"""Photon counts, weights for the leaves of a pytree, and large images."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as O
from etajax import penalties as P
from etajax._core.arrays import inner
from tests.catalogue import minimise
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.images import KERNEL, blurred, deblurred, differences
from tests.oracles import assert_differentiable

rng = np.random.default_rng(0)
RAYS = rng.random((50, 36)) * (rng.random((50, 36)) < 0.2)
SCENE = np.kron([[0, 3], [0.2, 0]], np.ones((3, 3)))
DETECTED, PHOTONS = rng.poisson(RAYS @ SCENE.ravel()), rng.poisson(SCENE)
COUNTS = {
    "tomography": (RAYS, DETECTED, 0.1, C.NonNegative()),
    "no background": (RAYS, DETECTED, None, C.NonNegative()),
    "any sign": (RAYS, DETECTED, 0.1, None),
    "denoising": (None, PHOTONS, None, None),
}


@in_turn(name=COUNTS, x64=[True, False])
def test_photon_counts(name, x64):
    (rays, y, background, constraint), x = COUNTS[name], cp.Variable(36)
    z = (x if rays is None else rays @ x) + (background or 0)
    objective = cp.sum(cp.kl_div(y.ravel(), z)) + 0.2 * cp.norm1(differences(6) @ x)
    best, tol = minimise(objective, [x >= 0] if constraint else []), 1e-7 if x64 else 2e-4
    with jax.enable_x64(x64):
        A = None if rays is None else O.as_operator(rays, (6, 6))
        loss = L.KullbackLeibler(A, y, offset=background, reduction="sum")
        solution = ex.solve(ex.Problem(loss, P.TotalVariation(0.2), constraint))
    assert (y == 0).any() and solution.converged
    assert_allclose(solution.objective, best, tol)
    assert float(solution.objective) - best <= float(solution.gap) + 1e-8 * best
    optimum, x.value = z.value, np.float64(solution.x).ravel()
    assert z.value.min() >= -tol * z.value.max()
    assert_allclose(z.value[y.ravel() > 0], optimum[y.ravel() > 0], 10 * tol**0.5)


def test_the_derivatives_of_a_fit_to_photon_counts():
    def fit(a):
        loss = L.KullbackLeibler(
            RAYS[:, :9] + a[3], 1.0 * DETECTED * a[2], offset=a[0], reduction="sum"
        )
        solution = ex.solve(ex.Problem(loss, P.L1(a[1]), C.NonNegative()), tol=1e-12)
        return jnp.append(solution.x, solution.objective)

    assert_differentiable(fit, np.array([0.3, 0.5, 1.0, 0.1]), np.array([1.0, -2.0, 0.5, 1]), 1e-4)


def test_weights_for_the_bands_of_a_pytree():
    bands = [rng.standard_normal((2, 2)), (rng.standard_normal(3), rng.standard_normal((3, 1)))]

    def distance(x):
        return sum(jnp.sum(a**2) for a in jax.tree.leaves(jax.tree.map(jnp.subtract, x, bands))) / 2

    for weights, each in (
        ([0.0, (np.array([1, 2, np.inf]), 0.5)], [0, np.array([1, 2, np.inf]), 0.5]),
        ([0.2, 3.0], [0.2, 3, 3]),
    ):
        x = ex.solve(ex.Problem(L.Smooth(distance), P.L1(0.3, weights)), start=bands).x
        for found, band, w in zip(*map(jax.tree.leaves, (x, bands)), each, strict=True):
            assert_allclose(found, np.sign(band) * np.maximum(abs(band) - 0.3 * w, 0), atol=1e-7)
    with pytest.raises(ValueError, match="structure of x"):
        ex.solve(ex.Problem(L.Smooth(distance), P.L1(0.3, [1.0, 2.0, 3.0])), start=bands)


@pytest.mark.parametrize("box", [None, (0, 0.7)])
def test_a_large_image_stops_by_its_residuals_within_the_tolerance(box):
    y = blurred(132)
    with jax.enable_x64(False):
        loss = L.Squared(O.Convolution(KERNEL, y.shape, "circular"), y, reduction="sum")
        solution = ex.solve(ex.Problem(loss, P.TotalVariation(2e-3, True), box and C.Box(*box)))
    objective, best = deblurred(y, 2e-3, True, **{"box": box} if box else {})
    excess = objective(np.float64(solution.x)) - best
    assert solution.converged and abs(excess) <= 2e-4 * best and excess <= float(solution.gap)
    assert box is None or 0 <= solution.x.min() <= solution.x.max() <= 0.7


def test_the_prox_of_a_masked_fourier_transform():
    mask, x = rng.random((6, 6)) < 0.5, cp.Variable(36, complex=True)
    y, F = (
        mask * np.fft.fft2(SCENE * 1j, norm="ortho"),
        scipy.fft.fft2(np.eye(36).reshape(36, 6, 6), norm="ortho"),
    )
    residual = (mask * F).reshape(36, 36).T @ x - y.ravel()
    best = minimise(
        cp.sum_squares(residual) / 2 + 0.1 * cp.norm1(differences(6) @ x) + cp.norm1(x) / 9
    )
    loss = L.Squared(O.Fourier((6, 6), mask), y, reduction="sum")
    problem = ex.Problem(loss, P.TotalVariation(0.1) + P.L1(1 / 9))
    assert_allclose(ex.solve(problem, ex.solvers.ChambollePock()).objective, best)


def test_robust_pca_recovers_a_matrix_of_low_rank():
    low = 100 * rng.standard_normal((400, 2)) @ rng.standard_normal((2, 60))
    y = (low + (rng.random(low.shape) < 0.03) * 30).astype("f4")
    solution = ex.solve(ex.Problem(L.Absolute(None, y, reduction="sum"), P.Nuclear(20.0)))
    best = np.abs(y - low).sum() + 20 * np.linalg.norm(low, "nuc")
    assert_allclose(solution.objective, best, 1e-4)
    assert np.linalg.norm(np.array(solution.x) - low) < 1e-3 * np.linalg.norm(low)


def test_a_long_inner_product_keeps_its_digits_in_float32():
    """A megapixel image stalled, since its gap is the difference of two such sums."""
    a = np.random.default_rng(0).exponential(size=(2, 1024, 1024)).astype("f4") ** 2
    assert_allclose(jax.jit(inner)(a, a), np.sum(np.float64(a) ** 2), 5e-6)
