"""Ordinary imaging problems in float32, against CVXPY and a primal-dual method in NumPy."""

import jax
import numpy as np
import pytest
from skimage.data import camera

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose
from tests.images import KERNEL, blurred, deblurred, differences


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("n", "lam", "isotropic", "options", "solver"),
    [
        (48, 2e-3, True, {}, None),
        (48, 2e-3, True, {}, S.ChambollePock()),
        (96, 2e-2, False, {}, None),
        (96, 2e-3, False, {"box": (0, 1)}, None),
        (96, 2e-3, False, {"delta": 0.01}, None),
        (48, 2e-3, True, {}, S.ADMM()),
    ],
    ids=str,
)
def test_deblurring_is_certified(n, lam, isotropic, options, solver):
    y, blur = blurred(n), ex.operators.Convolution(KERNEL, (n, n), "circular")
    loss = L.Squared(blur, y, reduction="sum")
    if "delta" in options:
        loss = L.Huber(blur, y, options["delta"], reduction="sum")
    box = C.Box(*options["box"]) if "box" in options else None
    solution = ex.solve(ex.Problem(loss, P.TotalVariation(lam, isotropic), box), solver)
    objective, best = deblurred(y, lam, isotropic, **options)
    excess = objective(np.asarray(solution.x, float)) - best
    assert solution.converged
    assert -1e-4 * best <= excess <= float(solution.gap) <= 1.01e-4 * best


def test_denoising_by_the_absolute_loss_is_certified():
    y = camera()[200:328:2, 200:328:2] / 255 + np.random.default_rng(0).normal(0, 0.05, (64, 64))
    loss = L.Absolute(None, y, reduction="sum")
    x, lams = cp.Variable(y.size), np.array([0.27, 0.31])
    fits = jax.vmap(lambda lam: ex.solve(ex.Problem(loss, P.TotalVariation(lam))))(lams)
    assert fits.converged.all()
    best = [minimise(cp.norm1(x - y.ravel()) + lam * cp.norm1(differences(64) @ x)) for lam in lams]
    found = [least.at(fits.replace(x=x)) for least, x in zip(best, fits.x, strict=True)]
    assert_allclose(found, best, rtol=1e-4)


def test_the_gradient_of_isotropic_denoising():
    """Flat regions leave their duals degenerate, and steps past the tolerance then go astray."""
    rng, D = np.random.default_rng(0), differences(14)
    y, direction = camera()[200:256:4, 200:256:4] / 255, rng.normal(size=196)
    y += rng.normal(0, 0.05, y.shape)

    def oracle(lam):
        x = cp.Variable(196)
        lengths = cp.norm(cp.reshape(D @ x, (2, 196), order="C"), axis=0)
        minimise(cp.sum_squares(x - y.ravel()) / 2 + lam * cp.sum(lengths))
        return direction @ x.value

    def fit(lam):
        loss = L.Squared(None, y, reduction="sum")
        solution = ex.solve(ex.Problem(loss, P.TotalVariation(lam, isotropic=True)))
        return direction @ solution.x.ravel(), solution.converged

    lams = np.geomspace(0.01, 0.3, 8)
    slopes, converged = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(lams)
    assert converged.all()
    expected = [(oracle(1.001 * lam) - oracle(0.999 * lam)) / (0.002 * lam) for lam in lams]
    assert_allclose(slopes, expected, rtol=0.03, atol=0.05)


@jax.enable_x64(True)
def test_the_default_tolerance_of_float64_is_reached_soon():
    y = np.random.default_rng(0).random((48, 48)).cumsum(0) / 10
    problem = ex.Problem(ex.losses.Squared(None, y, reduction="sum"), P.TotalVariation(0.3, True))
    solution = ex.solve(problem)
    assert solution.converged and solution.error <= 1e-5 and solution.steps < 2000
    with pytest.warns(ex.ConvergenceWarning, match="tolerance 1.00e-05"):
        ex.solve(problem, max_steps=3)
