"""Peers for `images`. Those that have no test of their own take 1/tol steps."""

from typing import Any

import numpy as np

from benchmarks.contenders.base import Contender, Run, decades, start_jax
from benchmarks.images import ATOMS, BATCH, sampled_lines
from benchmarks.task import Task

STEPS = tuple(1 / round(50 * 1.15**k) for k in range(36))
# Tuned by hand for the workload's λ: the primal step, and ADMM's ρ over λ.
TAU, RHO = 5.0, 25.0


def plain_loop(task: Task) -> Run:
    """Chambolle and Pock's method in JAX, with the loss's prox by FFT, for a task in float32."""
    import jax

    jnp, shape, lam = jax.numpy, task.y.shape, task.lam

    def gradient(x: Any) -> Any:
        return jnp.stack([jnp.diff(x, axis=a, append=x.take(np.array([-1]), a)) for a in (0, 1)])

    @jax.jit
    def loop(kernel: Any, y: Any, steps: Any) -> Any:
        centred = jnp.roll(
            jnp.zeros_like(y).at[: len(kernel), : len(kernel)].set(kernel),
            -(len(kernel) // 2),
            (0, 1),
        )
        blur, transpose = jnp.fft.rfft2(centred), jax.linear_transpose(gradient, y)
        target, gains = TAU * blur.conj() * jnp.fft.rfft2(y), 1 + TAU * jnp.abs(blur) ** 2

        def step(_: int, carry: Any) -> Any:
            old, field = carry
            x = jnp.fft.irfft2(
                (jnp.fft.rfft2(old - TAU * transpose(field)[0]) + target) / gains, shape
            )
            field += gradient(2 * x - old) / (8 * TAU)
            return x, field / jnp.maximum(1, jnp.sqrt(field[0] ** 2 + field[1] ** 2) / lam)[None]

        return jax.lax.fori_loop(0, steps, step, (y, jnp.zeros((2, *shape), y.dtype)))[0]

    data = jax.device_put((task.X, task.y))
    return lambda tol: loop(*data, round(1 / tol)).block_until_ready()


def scico(task: Task) -> Run:
    """Its ADMM with the solver for circulant systems. Differences that wrap around cost nothing."""
    jax = start_jax(task)
    from scico import functional, linop, loss
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    y, inside = jax.device_put(task.y), np.ones((2, *task.y.shape), task.dtype)
    inside[0, -1] = inside[1, :, -1] = 0

    class Inside(functional.L21Norm):
        @staticmethod
        @jax.jit
        def prox(v: Any, lam: Any = 1.0, **_: Any) -> Any:
            return (1 - inside) * v + functional.L21Norm().prox(inside * v, lam)

    centre = [n // 2 for n in task.X.shape]
    blur = linop.CircularConvolve(
        jax.device_put(task.X), y.shape, input_dtype=y.dtype, h_center=centre
    )
    parts = (
        loss.SquaredL2Loss(y=y, A=blur),
        [task.lam * Inside()],
        [linop.FiniteDifference(y.shape, input_dtype=y.dtype, circular=True)],
    )

    def run(tol: float) -> Any:
        solver = ADMM(*parts, [RHO * task.lam], x0=y, subproblem_solver=CircularConvolveSolver())
        for _ in range(round(1 / tol)):  # `solve` would spend as long again on statistics
            solver.step()
        return solver.x.block_until_ready()

    return run


def sigpy(task: Task) -> Run:
    """What its `TotalVariationRecon` runs, without the differences that wrap around."""
    import sigpy as sp

    shape, inside = task.y.shape[1:], np.ones((2, *task.y.shape[1:]), task.dtype)
    inside[0, 0] = inside[1, :, 0] = 0
    coils = sp.linop.Multiply(shape, task.X)
    transform = sp.linop.FFT(coils.oshape, axes=(-2, -1), center=False)
    A = sp.linop.Multiply(coils.oshape, sampled_lines(task).astype(task.dtype)) * transform * coils
    G = sp.linop.Multiply(inside.shape, inside) * sp.linop.FiniteDifference(shape)
    options = {"proxg": sp.prox.L1Reg(G.oshape, task.lam), "G": G, "show_pbar": False}
    return lambda tol: sp.app.LinearLeastSquares(
        A, task.y, max_iter=round(1 / tol), **options
    ).run()


def inexact_alm(task: Task) -> Run:
    """Lin, Chen and Ma (2010), in NumPy. A tighter `tol` lets μ grow more slowly too."""
    M, weight = task.y, 1 / task.lam

    def run(tol: float) -> np.ndarray:
        top, growth = np.linalg.norm(M, 2), 1.5 if tol >= 1e-5 else 1.2 if tol >= 1e-6 else 1.1
        dual, mu, low = M / max(top, np.abs(M).max() / weight), 1.25 / top, np.zeros_like(M)
        for _ in range(1000):
            rest = M - low + dual / mu
            outliers = rest - np.clip(rest, -weight / mu, weight / mu)
            left, values, right = np.linalg.svd(M - outliers + dual / mu, full_matrices=False)
            rank = np.count_nonzero(values > 1 / mu)
            low = left[:, :rank] * (values[:rank] - 1 / mu) @ right[:rank]
            dual += mu * (miss := M - low - outliers)
            mu *= growth
            if np.linalg.norm(miss) <= max(tol, 1e-5) * np.linalg.norm(M):
                break
        return low

    return run


def spams_dictionary(task: Task) -> Run:
    import spams

    signals = np.asfortranarray(task.X.T)
    options = {"K": ATOMS, "lambda1": task.lam, "batchsize": BATCH, "verbose": False}
    return lambda tol: spams.trainDL(signals, iter=round(1 / tol), **options).T


def sklearn_dictionary(task: Task) -> Run:
    from sklearn.decomposition import MiniBatchDictionaryLearning

    def run(tol: float) -> np.ndarray:
        model = MiniBatchDictionaryLearning(ATOMS, alpha=task.lam, batch_size=BATCH, random_state=0)
        for batch in np.random.default_rng(0).integers(len(task.X), size=(round(1 / tol), BATCH)):
            model.partial_fit(task.X[batch])
        return model.components_

    return run


CONTENDERS = [
    Contender("SPAMS trainDL", "spams-bin", "SPAMS", spams_dictionary, STEPS),
    Contender("scikit-learn dictionary", "scikit-learn", "scikit-learn", sklearn_dictionary, STEPS),
    Contender("plain loop", "jax", "plain loop", plain_loop, STEPS, compiles=True),
    Contender("scico", "scico", "scico", scico, STEPS, compiles=True),
    Contender("sigpy", "sigpy", "sigpy", sigpy, STEPS, compiles=True),
    Contender("inexact ALM", "numpy", "inexact ALM", inexact_alm, decades(-3, -7)),
]
