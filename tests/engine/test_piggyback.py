"""Derivatives of large first-order solves, against differences of long runs of plain loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from skimage.data import camera

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as O
from etajax import penalties as P
from etajax import solvers as S
from tests.checks import assert_allclose

BLUR = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256


def crop(seed, n=32):
    rng = np.random.default_rng(seed)
    i, j = rng.integers(0, 512 - 2 * n, 2)
    image = camera()[i : i + 2 * n, j : j + 2 * n].reshape(n, 2, n, 2).mean((1, 3)) / 255
    return image, 10 ** rng.uniform(-2.7, -1.5), rng.standard_normal((n, n))


def gradients(x):
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])


def into_discs(u, lam):
    return u / jnp.maximum(jnp.hypot(*u) / lam, 1)[None]


def chambolle_pock(prox, K, project, x, tau, squared_norm=8):
    def step(_, state):
        x, u = state
        new = prox(x - tau * jax.linear_transpose(K, x)(u)[0], tau)
        return new, project(u + K(2 * new - x) / (squared_norm * tau))

    return jax.lax.fori_loop(0, 6000, step, (jnp.asarray(x), 0 * K(x)))[0]


def slope(fun, at, step=2e-3):
    return (fun(at * (1 + step)) - fun(at * (1 - step))) / (2 * step * at)


def distance(x, truth):
    return ((x - truth) ** 2).sum() / 2


def in_float32(fun, *args):
    with jax.enable_x64(False):
        return np.asarray(jax.jit(fun)(*args))


def deblurring(lam, y, truth):
    loss = L.Squared(O.Convolution(BLUR, y.shape, "circular"), y, reduction="sum")
    return distance(ex.solve(ex.Problem(loss, P.TotalVariation(lam, True))).x, truth)


def test_twenty_deblurrings():
    truths, lams, noise = map(np.array, zip(*map(crop, range(20)), strict=True))
    ys = ndimage.convolve(truths, BLUR[None], mode="wrap") + 0.02 * noise
    H = np.fft.rfft2(np.roll(np.pad(BLUR, (0, 27)), (-2, -2), (0, 1)))

    @jax.jit
    @jax.vmap
    def oracle(lam, y, truth):
        def prox(v, tau):
            return jnp.fft.irfft2(jnp.fft.rfft2(v + tau * pull) / (1 + tau.astype(complex) * H**2))

        pull = jnp.fft.irfft2(H * jnp.fft.rfft2(y))
        x = chambolle_pock(prox, gradients, lambda u: into_discs(u, lam), y, 0.002 / lam)
        return distance(x, truth)

    values = np.array([oracle(lams * t, ys, truths) for t in (0.998, 1, 1.002)])
    low, high = np.sort(np.diff(values, axis=0) / (0.002 * lams), 0)  # a kink may lie between
    found = in_float32(jax.vmap(jax.grad(deblurring)), lams, ys, truths)
    # Two of the crops are at their best strength, where the slope is next to nothing.
    typical = np.maximum(np.abs(low), 0.05 * values[1] / lams)
    assert_allclose((found - found.clip(low, high)) / typical, 0, atol=0.015)


@pytest.mark.parametrize("solver", [None, S.ADMM(), S.VuCondat()], ids=str)
def test_inpainting_whose_solution_is_not_unique(solver):
    truth, _, noise = crop(1, 64)
    y, seen = truth + 0.08 * noise, np.random.default_rng(0).random(truth.shape) < 0.5

    @jax.jit
    def oracle(lam):
        def prox(v, tau):
            return jnp.where(seen, (v + tau * y) / (1 + tau), v)

        x = chambolle_pock(prox, gradients, lambda u: into_discs(u, lam), y, 0.03)
        return distance(x, truth)

    def error(lam):
        loss = L.Squared(None, y, weights=seen, reduction="sum")
        return distance(ex.solve(ex.Problem(loss, P.TotalVariation(lam, True)), solver).x, truth)

    assert_allclose(in_float32(jax.grad(error), 0.1), slope(oracle, 0.1), rtol=0.02)


def test_a_learned_filter():
    truth, _, noise = crop(1, 72)
    y, (first, turn) = truth + 0.08 * noise, np.random.default_rng(0).normal(size=(2, 3, 3))
    first -= first.mean()

    @jax.jit
    def oracle(t):
        def K(x):
            return jax.scipy.signal.convolve2d(x, first + (t - 1) * turn, "valid")

        def prox(v, tau):
            return (v + tau * y) / (1 + tau)

        bound = 1.1 * np.abs(first).sum() ** 2
        return distance(
            chambolle_pock(prox, K, lambda u: u.clip(-0.02, 0.02), y, 0.1, bound), truth
        )

    def error(kernel):
        penalty = P.Composed(P.L1(0.02), O.Convolution(kernel, y.shape, "valid"))
        return distance(ex.solve(ex.Problem(L.Squared(None, y, reduction="sum"), penalty)).x, truth)

    found = np.sum(in_float32(jax.grad(error), first) * turn)
    assert_allclose(found, slope(oracle, 1.0, 1e-4), rtol=0.02)


@pytest.mark.fast
def test_completion_in_both_modes_and_to_second_order():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 25))
    Y, seen = truth + 0.3 * rng.normal(size=truth.shape), rng.random(truth.shape) < 0.5

    def soft_impute(lam):
        X = np.zeros_like(Y)
        for _ in range(500):
            U, s, Vt = np.linalg.svd(np.where(seen, Y, X), full_matrices=False)
            X = U * np.maximum(s - lam, 0) @ Vt
        return distance(X, truth)

    def error(lam):
        loss = L.Squared(None, Y, weights=seen, reduction="sum")
        return distance(ex.solve(ex.Problem(loss, P.Nuclear(lam))).x, truth)

    first, second = jax.jit(lambda lam: jax.jvp(jax.grad(error), (lam,), (1.0,)))(3.0)
    assert_allclose([first, jax.jacfwd(error)(3.0)], slope(soft_impute, 3.0, 1e-4), rtol=1e-3)
    assert_allclose(second, slope(lambda lam: slope(soft_impute, lam, 1e-4), 3.0, 1e-3), rtol=1e-2)


def test_a_vertex_does_not_move_and_a_masked_lane_does_no_harm():
    """Below a strength of ¼, the absolute loss keeps y itself."""
    y = crop(2, 72)[0] + 0.01 * crop(2, 72)[2]

    def total(lam, scale):
        loss = L.Absolute(None, scale * y, reduction="sum")
        fits = jax.vmap(lambda t: ex.solve(ex.Problem(loss, P.TotalVariation(t * lam))))(
            np.array([1.0, -1.0])
        )
        return jnp.where(fits.converged[:, None, None], fits.x, 0).sum()

    assert_allclose(jax.grad(total, (0, 1))(0.1, 1.0), [0, y.sum()], rtol=1e-2, atol=1e-2)


def test_a_loss_with_no_prox_and_a_bound():
    truth, _, noise = crop(1, 40)
    y = truth - truth.mean() + 0.08 * noise

    @jax.jit
    def oracle(lam):
        def prox(v, tau):
            return jnp.maximum((v + tau * y) / (1 + tau), 0)

        return chambolle_pock(prox, gradients, lambda u: into_discs(u, lam), y, 0.02).var()

    def spread(lam):
        loss = L.Smooth(lambda x: distance(x, y), convex=True)
        problem = ex.Problem(loss, P.TotalVariation(lam, True), C.NonNegative())
        return ex.solve(problem, S.VuCondat(), start=y).x.var()

    assert_allclose(jax.grad(spread)(0.05), slope(oracle, 0.05), rtol=0.02)


def test_a_small_image_is_handed_over_for_the_last_digits():
    truth, lam, noise = crop(3, 24)
    loss = L.Squared(
        O.Convolution(BLUR, truth.shape, "circular"), truth + 0.02 * noise, reduction="sum"
    )
    problem = ex.Problem(loss, P.TotalVariation(lam, True))
    assert isinstance(ex.default_solver(problem), S.ChambollePock)
    assert ex.solve(problem, tol=1e-9).error <= 1e-9
